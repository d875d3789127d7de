"""How `Ensemble` measures a step: from the remainders that it has anyway, and in full where they show danger.

A quadratic remainder is even in the error, and a cubic one odd. So the even part at the far points estimates the shift
of the mean and ``esmdole``, and the odd part ``wussadl``. Enough probed members give the first two directly.
"""

from __future__ import annotations

import math

from .._math.arrays import norm, square_norm
from .._measures.methods import Plan
from .._probing.curvature import Remainder, quadratic_remainder
from .._probing.derivatives import differentiate, with_sigma_points
from .._probing.expansion import Expansion, expand
from .._probing.step_size import StepSize
from .far_points import EVEN_GAIN, ODD_GAIN
from .remainders import Remainders

# An estimate is good to 0.02 for as long as wussadl and esmdole are under these.
_MOST_SLOPE_ERROR, _MOST_ESMDOLE = 0.01, 0.02
# Fewer members than this say less than the far points do.
_FEWEST_SAMPLES = 8


def measure_as_needed(remainders: Remainders, plan: Plan, step_size: StepSize) -> tuple[Expansion, Remainder | None]:
    """Without a `Remainder`, the expansion has the whole Hessian."""
    expansion, far = remainders.expansion, remainders.far
    estimate, esmdole = _estimate(remainders)
    is_calm = esmdole <= _MOST_ESMDOLE and not expansion.root.reaches_null_space(far.parts)
    slope_is_in_doubt = far.undefined or (estimate.slope_error or 0.0) > _MOST_SLOPE_ERROR
    if is_calm and slope_is_in_doubt and expansion.slope is None:
        expansion = _with_sigma_points(expansion, plan, step_size)
    if is_calm and _esmdole_at_sigma_points(expansion) <= _MOST_ESMDOLE and not expansion.in_null_space:
        return expansion, estimate
    return _in_full(expansion, plan, step_size)


def _estimate(remainders: Remainders) -> tuple[Remainder, float]:
    """With its ``esmdole``."""
    root, parts, probed = remainders.expansion.root, remainders.far.parts, remainders.probed
    even, odd = root.whiten(parts).T
    # As for a square, whose variance is twice its mean squared.
    mean, esmdole = parts[:, 0] / EVEN_GAIN, 3 * square_norm(even) / EVEN_GAIN**2
    spread = math.sqrt(2) * mean[:, None]
    if probed is not None and (count := probed.indices.size) >= _FEWEST_SAMPLES:
        # A pessimistic filter's members lie nearer than its P says, and a remainder grows as the square.
        samples = probed.remainders * max(probed.errors.size / square_norm(probed.errors), 1.0)
        mean = samples.mean(axis=1)
        spread = (samples - mean[:, None]) / math.sqrt(count)
        esmdole = max(esmdole / 2, square_norm(root.whiten(samples)) / count)
    return Remainder(mean, spread, slope_error=norm(odd) / ODD_GAIN), esmdole


def _with_sigma_points(expansion: Expansion, plan: Plan, step_size: StepSize) -> Expansion:
    propagation, derivatives = expansion.propagation, expansion.derivatives
    if derivatives.gains[0]:
        # The Jacobian is only the slope through the filter's own points.
        return expand(propagation, differentiate(propagation, 1, plan.spread, step_size))
    return expand(propagation, with_sigma_points(propagation, derivatives._replace(root=expansion.root), plan.spread))


def _esmdole_at_sigma_points(expansion: Expansion) -> float:
    """That of the Hessian's diagonal."""
    bend = expansion.bend
    return 0.0 if bend is None else square_norm(bend.sum(axis=1)) / 4 + square_norm(bend) / 2


def _in_full(expansion: Expansion, plan: Plan, step_size: StepSize) -> tuple[Expansion, Remainder | None]:
    propagation = expansion.propagation
    if plan.order == 2 or expansion.slope is None:
        expansion = expand(propagation, differentiate(propagation, plan.order, plan.spread, step_size))
    return expansion, None if plan.order == 2 else quadratic_remainder(expansion)
