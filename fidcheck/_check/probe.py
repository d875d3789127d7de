"""Call the model at one fixed design of points, and turn its outputs into derivatives by one product.

In σ, the design has the sigma points, one point between each two axes, and two far points, which show what no
derivative at the mean does: a kink, a saturation or a wrap. `Ensemble` has the far points alone.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, norm, zeros
from .._math.square_root import SquareRoot
from .._measures.ensemble import Ensemble
from .._measures.methods import Plan
from .._probing.propagation import Propagation
from .._probing.stencil import SLOPE_STEP, SPREAD, left_over, quadratic_term, sigma_offsets, sigma_parts, stencil

# A far point moves every state by this many σ, and by a Gaussian draw on top.
_CORNER = 2.0
# Where P is thin, that can be very far in whitened terms. It is held to this many σ for each dimension.
_FARTHEST = 4.0
# The far points that a design takes in turn.
_TURNS = 16
# Without the filter's Jacobian, a second ring of points gives it. It lies at this many σ, or is a UKF's own if that is
# this factor away from the first ring.
_INNER, _APART = 0.05, 1.3
#: The matrix of a design with a Hessian grows as the fourth power of the rank.
MOST_STATES = 16
_BOTH_SIDES, EVEN_AND_ODD = np.array([[1.0, -1.0]]), np.array([[0.5, 0.5], [0.5, -0.5]])


class Blocks(NamedTuple):
    """Of columns. A design has those that its method needs, and the others are empty."""

    # What the expansion misses at the far points: the even part and the odd one.
    misses: slice = slice(0, 2)
    # Through the sigma points: the slope, that less the Jacobian, and the second differences. Each is (m, r).
    slope: slice = slice(0)
    slope_gap: slice = slice(0)
    curvature: slice = slice(0)
    H: slice = slice(0)  # (m, r²)


class Design(NamedTuple):
    """``weights`` turns the changes of the output at the filter's own points, and then at these, into ``blocks``."""

    points: Array  # in rows; the last is the mean
    weights: Array
    blocks: Blocks


class Probed(NamedTuple):
    """In the output's units, along the columns of the prior's root."""

    value: Array
    # The filter's own Jacobian, if it has one.
    J: Array
    terms: Array
    blocks: Blocks
    # What the expansion misses at any members, (m, N).
    remainders: Array | None
    # Where the far points are all that there is: how far out they lie.
    reach: float | None = None


_FAR_POINTS_ALONE = Blocks()


def probe(
    propagation: Propagation, plan: Plan, turn: int, generator: np.random.Generator, members: Array | None
) -> Probed:
    """``turn`` counts the model's steps. ``members`` are further points, in columns along the prior's root."""
    if isinstance(plan.method, Ensemble):
        return _at_far_points(propagation, far_points(propagation.prior, generator), members)
    spread, own, J = plan.spread or SPREAD, propagation.filter_points, propagation.claimed_J
    if own is not None and own.spread != spread and 1 / _APART < own.spread / spread < _APART:
        own = None
    points, weights, blocks = design(
        propagation.prior.rank, plan.order, spread, J is None, own and own.spread, turn % _TURNS
    )
    value, changes = _changes(propagation, points if members is None else np.concatenate([members.T, points]))
    if members is not None:
        at_members, changes = np.hsplit(changes, [members.shape[1]])
    if own is not None:
        changes = np.concatenate([_at_own_points(propagation), changes], axis=1)
    terms = changes.dot(weights)
    if J is None:
        J = terms[:, blocks.slope] - terms[:, blocks.slope_gap]
    else:
        terms[:, blocks.slope_gap] = terms[:, blocks.slope] - J
    if members is None:
        return Probed(value, J, terms, blocks, None)
    H = terms[:, blocks.H] if plan.order == 2 else None
    return Probed(value, J, terms, blocks, left_over(J, H, members, at_members))


@lru_cache(maxsize=256)
def design(rank: int, order: int, spread: float, needs_J: bool, own: float | None, turn: int) -> Design:
    """``own`` is the spread of the filter's own sigma points, if it has any of use."""
    rings = [spread] if own in (None, spread) else [own, spread]
    rings += [_INNER] * (needs_J and len(rings) == 1)
    between = stencil(rank, 2).directions[rank : rank * (rank + 1) // 2 if order == 2 else rank]
    far = far_points(SquareRoot(np.eye(rank)), np.random.default_rng(turn))
    parts = [*(sigma_offsets(rank, each)[:-1] for each in rings), spread * between, far.T]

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
    even = quadratic_term(H, far) if order == 2 else curvature.dot(far * far) / 2
    misses = (at_far - slope.dot(far) - even).dot(EVEN_AND_ODD)

    blocks = [misses, slope, slope - J, curvature, H]
    ends = np.cumsum([each.shape[1] for each in blocks]).tolist()
    points = np.concatenate([*parts[own is not None :], np.zeros((1, rank))])
    return Design(points, np.concatenate(blocks, axis=1), Blocks(*map(slice, [0, *ends], ends)))


def far_points(prior: SquareRoot, generator: np.random.Generator) -> Array:
    """The columns ``y`` and ``−y``, along the prior's root."""
    y = generator.standard_normal(prior.rank)
    # With the signs of a draw, states that are correlated move together.
    corner = prior.whiten(np.copysign(prior.sigma, prior.S.dot(y)))
    reach = min(_FARTHEST * math.sqrt(prior.rank) / norm(corner), _CORNER)
    points: Array = (reach * corner + (1 + _CORNER - reach) * y)[:, None].dot(_BOTH_SIDES)
    return points


def known_slope(propagation: Propagation) -> Array | None:
    """The Jacobian along the prior's root that costs no call: the user's, the filter's, or that of its sigma points."""
    J, own = propagation.claimed_J if propagation.J is None else propagation.J, propagation.filter_points
    return J if J is not None or own is None else sigma_parts(_at_own_points(propagation), own.spread)[0]


def slope_of(propagation: Propagation) -> Array:
    """The known one, or else that by central differences."""
    if (J := known_slope(propagation)) is not None:
        return J
    return sigma_parts(_changes(propagation, sigma_offsets(propagation.prior.rank, SLOPE_STEP))[1], SLOPE_STEP)[0]


def _at_far_points(propagation: Propagation, far: Array, members: Array | None) -> Probed:
    J, Y = slope_of(propagation), far if members is None else np.concatenate([far, members], axis=1)
    value, changes = _changes(propagation, np.concatenate([Y.T, zeros(1, len(Y))]))
    left = left_over(J, None, Y, changes)
    remainders = None if members is None else left[:, 2:]
    return Probed(value, J, left[:, :2].dot(EVEN_AND_ODD), _FAR_POINTS_ALONE, remainders, norm(far) / math.sqrt(2))


def _at_own_points(propagation: Propagation) -> Array:
    model, own = propagation.model, propagation.filter_points
    assert model is not None and own is not None
    return model.subtract(own.outputs[1:], own.outputs[0]).T


def _changes(propagation: Propagation, points: Array) -> tuple[Array, Array]:
    """``g(x)``, and its change, (m, N − 1), at each of the ``points`` but the last, which is the mean."""
    model, own, offsets = propagation.model, propagation.filter_points, points.dot(propagation.prior.S.T)
    assert model is not None
    if (value := propagation.value if own is None else own.outputs[0]) is None:
        return model.around(propagation.mean, offsets)
    return value, model.subtract(model(model.points(propagation.mean, offsets[:-1])), value).T
