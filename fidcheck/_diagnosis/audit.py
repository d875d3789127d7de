"""Test the identities of a Kalman step, in the order in which a filter works through them.

The sigma points must have the filter's ``x`` and ``P``. The mean must be the model's. The new ``P`` must follow from
the filter's own matrices. And an update must move ``x`` by ``K ν``. An early fault explains the later ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._check.filter_step import Fault, FilterStep, Predict, Update, linear_x
from .._check.innovations import Innovation
from .._check.tolerances import POINTS_GAP
from .._math.arrays import Array, norm
from .._math.digits import in_sigmas
from .._math.square_root import SquareRoot
from .._measures.moments import Moments
from .._probing.expansion import Expansion
from .allowance import Allowance, allowance_for
from .correction import Correction, audit_move, correction_of, innovation_for
from .covariance import Departure, compare, describe, is_only_curvature, rounding_of, worth_comparing
from .outcome import Outcome, update_outcome
from .rounding import check_rounding
from .sigma_points import audit_points, is_beyond_curvature, misplaced_mean

# A P that departs in one of these ways still comes from Kalman's gain.
_FROM_KALMANS_GAIN = (Departure.ROUNDING, Departure.CURVATURE, Departure.RESET)


class Audit(NamedTuple):
    outcome: Outcome
    faults: tuple[Fault, ...] = ()
    # What is to blame for the outcome's gap and for its shift, if anything is.
    for_gap: Fault | None = None
    for_shift: Fault | None = None
    # The whitened gap in P that is no fault.
    allowance: float = 0.0
    # Of an update. The last is the root of the filter's new P, where a reset has turned it away from the outcome's.
    innovation: Innovation | None = None
    correction: Correction | None = None
    turned: SquareRoot | None = None


def audit(step: FilterStep, expansion: Expansion, moments: Moments, outcome: Outcome, limit: float) -> Audit:
    """``limit`` is the σ by which a slip may misplace the state in one step."""
    if isinstance(step, Update):
        audited = _audit_update(step, expansion, moments, outcome, limit)
    else:
        audited = _audit_predict(step, expansion, moments, outcome, limit)
    return audited if step.after.coarse_type is None else _with_rounding(step, expansion, audited, limit)


def _uncontrolled_x(step: FilterStep, expansion: Expansion) -> Array | None:
    """A predict's new x by its model. Of a linear one, only ``F x`` is known, and not its control input."""
    return linear_x(step) if expansion.derivatives.value is None else expansion.derivatives.value


def _audit_predict(step: Predict, expansion: Expansion, moments: Moments, outcome: Outcome, limit: float) -> Audit:
    if step.after.P is not None and _is_as_linearised(outcome, limit):
        return Audit(outcome)
    allowance = allowance_for(step, expansion, moments, outcome)
    points = _check_points(step, limit) if worth_comparing(outcome.gap, POINTS_GAP) else None
    mean = _check_sigma_point_mean(step, expansion, step.after.x, allowance, limit)
    covariance = _check_covariance(step, expansion, outcome, allowance, limit)[1] if step.noise == "declared" else None
    faults, for_gap = _first_causes(step, points, mean, None, covariance)
    return Audit(outcome, faults, for_gap, mean, allowance.of_P)


def _audit_update(step: Update, expansion: Expansion, moments: Moments, outcome: Outcome, limit: float) -> Audit:
    allowance, points = allowance_for(step, expansion, moments, outcome), _check_points(step, limit)
    mean = _check_expected(outcome, limit) or _check_sigma_point_mean(step, expansion, step.expected, allowance, limit)
    departure, covariance = _check_covariance(step, expansion, outcome, allowance, limit)
    outcome, turned = _before_the_reset(step, expansion, outcome) if departure is Departure.RESET else (outcome, None)

    correction = correction_of(step, expansion, outcome, allowance)
    move = audit_move(step, correction, step.K is not None or departure in _FROM_KALMANS_GAIN, limit)
    if move is not None and move.shift is not None:
        outcome = outcome._replace(shift=move.shift if outcome.shift is None else outcome.shift + move.shift)
    moved = None if move is None else move.fault
    innovation = None if move is None else innovation_for(step, expansion, moments, move.innovation)
    faults, for_gap = _first_causes(step, points, mean, moved, covariance)
    return Audit(outcome, faults, for_gap, moved or mean, allowance.of_P, innovation, correction, turned)


def _is_as_linearised(outcome: Outcome, limit: float) -> bool:
    right_mean = outcome.shift is None or norm(outcome.shift) < _least_shift(limit)
    return right_mean and outcome.gap is None and not outcome.in_null_space


def _least_shift(limit: float) -> float:
    """A mean that is off by fewer σ than this is not looked into."""
    return min(limit, 1.0) / 100


def _first_causes(
    step: FilterStep, points: Fault | None, mean: Fault | None, move: Fault | None, covariance: Fault | None
) -> tuple[tuple[Fault, ...], Fault | None]:
    """The faults that no earlier one explains, and the one that is to blame for the new P."""
    if points is not None:
        return tuple(filter(None, (points, move))), points
    if mean is not None and mean.flagged:
        return tuple(filter(None, (mean, move))), mean if step.sigma_point else covariance
    return tuple(filter(None, (mean, move, covariance))), covariance


def _check_points(step: FilterStep, limit: float) -> Fault | None:
    return None if step.sigma_points is None else audit_points(step.before, step.prior, step.sigma_points(), limit)


def _check_expected(outcome: Outcome, limit: float) -> Fault | None:
    """That an EKF's expected measurement is the model's. A predict's mean is judged with its measures."""
    if outcome.offset is None:
        return None
    size = norm(outcome.offset)
    reason = f"the measurement that the filter expected is not hx(x): it lies {in_sigmas(size, limit)} away"
    return Fault("model", f"{reason}. Either hx is not the filter's model, or it gets other arguments", size > limit)


def _check_sigma_point_mean(
    step: FilterStep, expansion: Expansion, mean: Array | None, allowance: Allowance, limit: float
) -> Fault | None:
    model, value = step.propagation.model, expansion.derivatives.value
    if not step.sigma_point or mean is None or model is None or value is None:
        return None
    shift = model.minus(mean, value)
    size = norm(expansion.root.whiten(shift))
    is_off = size > allowance.of_mean + _least_shift(limit) or is_beyond_curvature(expansion, shift)
    return misplaced_mean(step, expansion, shift, size, limit) if is_off else None


def _check_covariance(
    step: FilterStep, expansion: Expansion, outcome: Outcome, allowance: Allowance, limit: float
) -> tuple[Departure, Fault | None]:
    P, arithmetic = step.after.P, outcome.arithmetic
    if P is None or not (outcome.in_null_space or worth_comparing(outcome.gap)):
        return Departure.ROUNDING, None
    gap = np.zeros((0, 0)) if outcome.gap is None else outcome.gap
    if is_only_curvature(gap, allowance.of_P) and not outcome.in_null_space:
        return Departure.CURVATURE, None
    right = np.add(*arithmetic.terms())
    # Matrices that a replay has recovered have fewer digits than the filter's own.
    sigma = _size_of_terms(step, outcome, right)
    rounding = rounding_of(sigma, step.after.eps) + step.propagation.least_gap * np.outer(sigma, sigma)
    updated = step.before.space if isinstance(step, Update) else None
    comparison = compare(P, right, gap, rounding, arithmetic, allowance.of_P, updated)
    if outcome.in_null_space and not expansion.in_null_space:
        comparison = comparison.without_bound()
    subject = f"the new P is not {arithmetic.identity}"
    return comparison.departure, describe(comparison, subject, P, right, step.labels.states(len(P)), limit)


def _size_of_terms(step: FilterStep, outcome: Outcome, right: Array) -> Array:
    """For each state, as a σ. The terms of the new P may be far larger than their sum."""
    if isinstance(step, Update):
        return step.prior.sigma
    inputs = step.propagation.prior
    F = inputs.weights(outcome.arithmetic.J.T).T
    sigma: Array = np.maximum(np.sqrt(right.diagonal()), np.abs(F).dot(inputs.sigma))
    return sigma


def _before_the_reset(step: Update, expansion: Expansion, outcome: Outcome) -> tuple[Outcome, SquareRoot | None]:
    """The update's outcome by Joseph's form, and the root of the P that an error-state reset has then made."""
    joseph = update_outcome(step._replace(after=step.after._replace(P=None)), expansion)
    return (joseph, outcome.root) if joseph.root.rank == outcome.root.rank else (outcome, None)


def _with_rounding(step: FilterStep, expansion: Expansion, audited: Audit, limit: float) -> Audit:
    """Rounding explains what seems to be a slip in the line for x."""
    correction, outcome, (x, _, _, dtype) = audited.correction, audited.outcome, step.after
    right = _uncontrolled_x(step, expansion) if isinstance(step, Predict) else correction and correction.new_x()
    if not isinstance(right, np.ndarray) or x is None or dtype is None:
        return audited
    found = check_rounding(step.before.x, right, x, dtype, outcome.root, step.labels.states(len(right)), limit)
    if found is None:
        return audited
    fault, shift = found
    others = tuple(each for each in audited.faults if each is not audited.for_shift)
    return audited._replace(outcome=outcome._replace(shift=shift), faults=(fault, *others), for_shift=fault)
