"""Call the model at one fixed design of points, and turn its outputs into derivatives by one product.

In σ, the design has the sigma points, one point between each two axes, and two far points, which show what no
derivative at the mean does: a kink, a saturation or a wrap. `Ensemble` has the far points alone.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, norm
from .._math.square_root import SquareRoot
from .._measures.ensemble import Ensemble
from .._measures.methods import Plan
from .._probing.propagation import Propagation
from .._probing.stencil import SPREAD, sigma_offsets, sigma_parts, stencil

# A far point moves every state by this many σ, and by a Gaussian draw on top.
_CORNER = 2.0
# Where P is thin, that can be very far in whitened terms. It is held to this many σ for each dimension.
_FARTHEST = 4.0
# The far points that a design takes in turn.
_TURNS = 16
# Without the filter's Jacobian, a second ring of points gives it. It lies at this many σ, or is a UKF's own if that is
# this factor away from the first ring.
_INNER, _APART = 0.05, 1.3
# A Jacobian alone is taken at this many σ.
_NEAR = 0.01
#: The matrix of a design with a Hessian grows as the fourth power of the rank.
MOST_STATES = 16
BOTH_SIDES, EVEN_AND_ODD = np.array([1.0, -1.0]), np.array([[0.5, 0.5], [0.5, -0.5]])


class Design(NamedTuple):
    """``weights`` turns the changes of the output at the ``points`` into these blocks of columns."""

    # In rows. The first `own` are the filter's, and the last is the mean.
    points: Array
    own: slice
    weights: Array
    J: slice
    slope: slice
    curvature: slice
    H: slice
    misses: slice


class Probed(NamedTuple):
    """In the output's units, along the columns of the prior's root."""

    value: Array
    # The filter's own Jacobian, if it has one.
    J: Array
    # What the expansion misses at the far points: the even part and the odd one, (m, 2), and how far out they lie.
    misses: Array
    reach: float
    # The change of the output at any members, (m, N).
    at_members: Array | None
    # Through the sigma points, the first and second differences, (m, r). And the Hessian, (m, r²).
    slope: Array | None = None
    curvature: Array | None = None
    H: Array | None = None


def probe(
    propagation: Propagation, plan: Plan, turn: int, generator: np.random.Generator, members: Array | None
) -> Probed:
    """``turn`` counts the model's steps. ``members`` are further points, in columns along the prior's root."""
    model, prior = propagation.model, propagation.prior
    assert model is not None
    if isinstance(plan.method, Ensemble):
        return _at_far_points(propagation, far_points(prior, generator), members)
    spread, own, claimed = plan.spread or SPREAD, propagation.filter_points, propagation.claimed_J
    is_of_use = own is not None and (own.spread == spread or not 1 / _APART < own.spread / spread < _APART)
    layout = design(
        prior.rank, plan.order, spread, claimed is None, own.spread if own and is_of_use else None, turn % _TURNS
    )
    points = layout.points[layout.own.stop :]
    points = points if members is None else np.concatenate([members.T, points])
    value, changes = _changes(propagation, points)
    count = 0 if members is None else members.shape[1]
    of_design = changes[:, count:]
    if own is not None and is_of_use:
        of_design = np.concatenate([model.subtract(own.outputs[1:], value).T, of_design], axis=1)
    terms = of_design.dot(layout.weights)
    return Probed(
        value,
        terms[:, layout.J] if claimed is None else claimed,
        terms[:, layout.misses],
        0.0,
        changes[:, :count] if count else None,
        terms[:, layout.slope],
        terms[:, layout.curvature],
        terms[:, layout.H] if plan.order == 2 else None,
    )


@lru_cache(maxsize=256)
def design(rank: int, order: int, spread: float, needs_J: bool, own: float | None, turn: int) -> Design:
    """``own`` is the spread of the filter's own sigma points, if it has any of use."""
    rings = [spread] if own in (None, spread) else [own, spread]
    rings += [_INNER] * (needs_J and len(rings) == 1)
    between = stencil(rank, 2).directions[rank : rank * (rank + 1) // 2 if order == 2 else rank]
    draw = np.random.default_rng(turn).standard_normal(rank)
    far = draw + np.copysign(_CORNER, draw)
    parts = [*(sigma_offsets(rank, each)[:-1] for each in rings), spread * between, np.outer(BOTH_SIDES, far)]

    # Each formula is linear in the outputs, so it is applied to the identity.
    *at_rings, at_between, at_far = np.split(
        np.eye(sum(map(len, parts))), np.cumsum([len(p) for p in parts[:-1]]), axis=1
    )
    differences = {ring: sigma_parts(at_ring, ring) for ring, at_ring in zip(rings, at_rings, strict=True)}
    (slope, curvature), inner = differences[spread], next((ring for ring in rings if ring != spread), None)
    # Richardson's rule takes out the third order.
    J = slope if inner is None else (spread**2 * differences[inner][0] - inner**2 * slope) / (spread**2 - inner**2)
    one_sided = 2 * (at_between / spread - slope.dot(between.T)) / spread
    H = stencil(rank, 2).tensor(np.concatenate([curvature, one_sided], axis=1)) if order == 2 else curvature[:, :0]
    even = H.dot(np.outer(far, far).ravel()) / 2 if order == 2 else curvature.dot(far * far) / 2
    misses = at_far.dot(EVEN_AND_ODD) - np.column_stack([even, slope.dot(far)])

    blocks = [J, slope, curvature, H, misses]
    ends = np.cumsum([each.shape[1] for each in blocks]).tolist()
    points, taken = np.concatenate([*parts, np.zeros((1, rank))]), slice(0 if own is None else 2 * rank)
    return Design(points, taken, np.concatenate(blocks, axis=1), *map(slice, [0, *ends], ends))


def far_points(prior: SquareRoot, generator: np.random.Generator) -> Array:
    """The columns ``y`` and ``−y``, along the prior's root."""
    y = generator.standard_normal(prior.rank)
    # With the signs of a draw, states that are correlated move together.
    corner = prior.whiten_vector(np.copysign(prior.sigma, prior.S.dot(y)))
    reach = min(_FARTHEST * math.sqrt(prior.rank) / norm(corner), _CORNER)
    points: Array = (reach * corner + (1 + _CORNER - reach) * y)[:, None] * BOTH_SIDES
    return points


def known_slope(propagation: Propagation) -> Array | None:
    """The Jacobian along the prior's root that costs no call: the user's, the filter's, or that of its sigma points."""
    J, own = propagation.claimed_J if propagation.J is None else propagation.J, propagation.filter_points
    if J is not None or own is None or propagation.model is None:
        return J
    return sigma_parts(propagation.model.subtract(own.outputs[1:], own.outputs[0]).T, own.spread)[0]


def slope_of(propagation: Propagation) -> Array:
    """The known one, or else that by central differences."""
    if (J := known_slope(propagation)) is not None:
        return J
    return sigma_parts(_changes(propagation, sigma_offsets(propagation.prior.rank, _NEAR))[1], _NEAR)[0]


def _at_far_points(propagation: Propagation, far: Array, members: Array | None) -> Probed:
    J = slope_of(propagation)
    columns = [far, *([] if members is None else [members]), np.zeros((len(far), 1))]
    value, changes = _changes(propagation, np.concatenate(columns, axis=1).T)
    misses = (changes[:, :2] - J.dot(far)).dot(EVEN_AND_ODD)
    return Probed(value, J, misses, norm(far[:, 0]), None if members is None else changes[:, 2:])


def _changes(propagation: Propagation, points: Array) -> tuple[Array, Array]:
    """``g(x)``, and its change, (m, N − 1), at each of the ``points`` but the last, which is the mean."""
    model, x, prior = propagation[:3]
    assert model is not None
    offsets, own = points.dot(prior.S.T), propagation.filter_points
    if (value := propagation.value if own is None else own.outputs[0]) is None:
        return model.around(x, offsets)
    return value, model.subtract(model(model.points(x, offsets[:-1])), value).T
