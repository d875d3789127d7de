"""Spare a replayed model nearly half its calls, for as long as it is as good as quadratic out to the far points.

The sigma points then give the derivatives along the axes, and one point between each two axes gives the rest.
"""

from __future__ import annotations

from .._math.arrays import Array, norm, square_norm
from .._measures.methods import Plan
from .._probing.derivatives import Derivatives
from .._probing.differences import evaluate
from .._probing.expansion import Expansion
from .._probing.propagation import Propagation
from .._probing.stencil import SPREAD, stencil
from .._probing.step_size import amplification

# The error that it may leave in a whitened derivative: a tenth of what a replay's Jacobian is allowed.
_MOST_ERROR = 1e-5
_GAINS = amplification(1, SPREAD), amplification(2, SPREAD)


def suits_a_wide_stencil(propagation: Propagation, plan: Plan) -> bool:
    """It has no checks of its own, so it needs the filter's Jacobian to be held against."""
    by_differences = propagation.J is None and propagation.H is None and plan.order == 2
    dear = propagation.model is not None and propagation.model.dear
    return dear and by_differences and plan.spread in (None, SPREAD) and propagation.claimed_J is not None


def wide_derivatives(propagation: Propagation) -> Derivatives:
    assert propagation.model is not None
    points = stencil(propagation.prior.rank, 2, True, True)
    value, blocks, noise = evaluate(propagation, propagation.model, points, SPREAD)
    J, H, bend = blocks[:, points.J], blocks[:, points.H], blocks[:, points.bend]
    return Derivatives(J, H, value, J, bend, SPREAD, noise, noise * _GAINS[0], noise * _GAINS[1], _GAINS)


def is_quadratic(expansion: Expansion, Y: Array, misses: Array) -> bool:
    """Whether it has the filter's slope at the sigma points, and hits the far points, which are the first columns."""
    if expansion.mismatch is not None or expansion.root.singular:
        return False
    in_H = norm(expansion.root.whiten(misses[:, :2])) / square_norm(Y[:, 0])
    return norm(expansion.slope_gap) + in_H < _MOST_ERROR
