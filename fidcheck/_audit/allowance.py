"""How far a filter's new mean and covariance may be from LinCov's, without a fault.

Sigma points take in the model's curvature on purpose, and a Jacobian from differences has an error of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._math.arrays import norm, square_norm, trace
from .._measures.moments import Moments
from .._probing.expansion import Expansion
from .filter_step import FilterStep, Predict
from .outcome import Outcome

# Sigma points move a mean or a covariance by what the model's curvature is worth, to within this factor.
CURVATURE_MARGIN = 10.0


class Allowance(NamedTuple):
    """Whitened."""

    of_mean: float = 0.0
    of_P: float = 0.0


def allowance_for(step: FilterStep, expansion: Expansion, moments: Moments, outcome: Outcome) -> Allowance:
    unsure = expansion.jacobian_error
    if not step.sigma_point and not unsure:
        return Allowance()
    gain = 1.0 if isinstance(step, Predict) else magnification(expansion, outcome)
    if not step.sigma_point:
        return Allowance(0.0, CURVATURE_MARGIN * gain * unsure)
    slope = unsure + (moments.slope_error or 0.0) + norm(expansion.slope_gap)
    scatter = abs(trace(moments.C) - trace(expansion.linear_covariance)) + square_norm(moments.d)
    bend = math.sqrt(scatter) + norm(expansion.bend_gap) + slope
    margin = CURVATURE_MARGIN + step.propagation.prior.rank
    return Allowance(CURVATURE_MARGIN * bend, margin * gain * (2 * slope + gain * bend**2))


def magnification(expansion: Expansion, outcome: Outcome) -> float:
    """An update turns one σ of error in the measurement into this many of the new state."""
    return norm(outcome.to_state(expansion.root.S))
