"""Test the identities of a Kalman step, in the order in which a filter works through them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import EPS, Array, as_square, norm, square_norm, trace
from .._math.lapack import cholesky
from .._math.square_root import SquareRoot
from .._measures.moments import Moments
from .._probing.expansion import Expansion
from .correction import Checked, Correction, check_innovation, check_move, unwrapped_hint
from .covariance import Departure, compare, describe, rounding_of, worth_comparing
from .filter_step import Fault, FilterStep
from .innovations import SUSPECT_TURN, Innovation, innovation_of
from .outcome import Outcome, find_outcome, is_rejected
from .rounding import check_rounding
from .sigma_points import audit_points, misplaced_mean

# Sigma points move a mean or a covariance by what the model's curvature is worth, to within this factor.
_CURVATURE_MARGIN = 10.0
# A predict's sigma points are only asked for once its whitened P is off by this much.
_ASK_FOR_POINTS = 1e-3


class Audit(NamedTuple):
    outcome: Outcome
    faults: tuple[Fault, ...] = ()
    # What is to blame for the outcome's gap and for its shift, if anything is.
    for_gap: Fault | None = None
    for_shift: Fault | None = None
    innovation: Innovation | None = None
    correction: Correction | None = None
    # The whitened gap in P that is no fault.
    allowance: float = 0.0
    # The root of the filter's new P, where a reset has turned it away from the outcome's.
    turned: SquareRoot | None = None


def audit(step: FilterStep, expansion: Expansion, moments: Moments, outcome: Outcome, limit: float) -> Audit:
    """``limit`` is the σ by which a slip may misplace the state in one step."""
    audited = _audit_identities(step, expansion, moments, outcome, limit)
    return audited if step.reported.coarse_type is None else _with_rounding(step, expansion, audited, limit)


def uncontrolled_x(step: FilterStep, expansion: Expansion) -> Array | None:
    """A predict's new x by its model. Of a linear one, only ``F x`` is known, and not its control input."""
    value, claim = expansion.derivatives.value, step.propagation.claim
    return claim.matrix.dot(step.before.x) if value is None and claim and step.before.space.plus is None else value


def _with_rounding(step: FilterStep, expansion: Expansion, audited: Audit, limit: float) -> Audit:
    """Rounding explains what seems to be a slip in the line for x."""
    correction, outcome, reported = audited.correction, audited.outcome, step.reported
    right = uncontrolled_x(step, expansion) if step.kind == "predict" else correction and correction.new_x()
    if not isinstance(right, np.ndarray) or reported.x is None or reported.coarse_type is None:
        return audited
    names = step.labels.states(len(right))
    found = check_rounding(step.before.x, right, reported.x, reported.coarse_type, outcome.root, names, limit)
    if found is None:
        return audited
    fault, shift = found
    others = tuple(each for each in audited.faults if each is not audited.for_shift)
    return audited._replace(outcome=outcome._replace(shift=shift), faults=(fault, *others), for_shift=fault)


def _audit_identities(
    step: FilterStep, expansion: Expansion, moments: Moments, outcome: Outcome, limit: float
) -> Audit:
    right_P = step.reported.P is not None and outcome.gap is None and not outcome.leak
    if step.kind == "predict" and right_P and (outcome.shift is None or norm(outcome.shift) < _least_shift(limit)):
        return Audit(outcome)
    of_mean, of_P = _allowances(step, expansion, moments, outcome)
    points = _check_points(step, outcome, limit)
    mean = _check_mean(step, expansion, outcome, of_mean, limit)
    departure, covariance = _check_covariance(step, expansion, outcome, of_P, limit)
    turned = None
    if departure is Departure.RESET:
        expected = find_outcome(step._replace(reported=step.reported._replace(P=None)), expansion)
        if expected is not None and expected.root.rank == outcome.root.rank:
            outcome, turned = expected, outcome.root

    correction, checked, innovation = None, None, None
    if step.kind == "update":
        # Without the filter's gain, a P that is not Kalman's says that the gain is not either.
        gain_known = step.reported.K is not None or departure in (
            Departure.ROUNDING,
            Departure.CURVATURE,
            Departure.RESET,
        )
        correction = _correction(step, expansion, outcome, of_mean)
        checked = _check_correction(step, correction, gain_known, limit)
        innovation = _innovation(step, expansion, moments, checked)
    if checked is not None and checked.shift is not None:
        outcome = outcome._replace(shift=checked.shift if outcome.shift is None else outcome.shift + checked.shift)

    moved = None if checked is None else checked.fault
    # Wrong sigma points explain whatever follows from them.
    faults = (points, moved) if points is not None else (mean, moved, None if mean and mean.flagged else covariance)
    for_gap = points or (mean if mean and mean.flagged and step.sigma_point else covariance)
    found = tuple(fault for fault in faults if fault is not None)
    return Audit(outcome, found, for_gap, moved or mean, innovation, correction, of_P, turned)


def _least_shift(limit: float) -> float:
    """A mean that is off by fewer σ than this is not looked into."""
    return min(limit, 1.0) / 100


def _allowances(step: FilterStep, expansion: Expansion, moments: Moments, outcome: Outcome) -> tuple[float, float]:
    """How far the new mean and covariance may be from LinCov's, in σ, without a fault."""
    unsure = expansion.jacobian_error
    if not step.sigma_point and not unsure:
        return 0.0, 0.0
    # An update magnifies what is wrong in the measurement, by its gain over the new σ.
    gain = 1.0 if outcome.K is None else norm(outcome.to_state(expansion.root.S))
    if not step.sigma_point:
        return 0.0, _CURVATURE_MARGIN * gain * unsure
    slope = unsure + (moments.slope_error or 0.0) + norm(expansion.slope_gap())
    scatter = abs(trace(moments.C) - trace(expansion.linear_covariance)) + square_norm(moments.d)
    bend = math.sqrt(scatter) + norm(expansion.bend_gap()) + slope
    margin = _CURVATURE_MARGIN + step.propagation.prior.rank
    return _CURVATURE_MARGIN * bend, margin * gain * (2 * slope + gain * bend**2)


def _check_points(step: FilterStep, outcome: Outcome, limit: float) -> Fault | None:
    points = step.reported.sigma_points
    if points is None or (step.kind == "predict" and not worth_comparing(outcome.gap, _ASK_FOR_POINTS)):
        return None
    return audit_points(step.before, step.prior, points(), limit)


def _check_mean(
    step: FilterStep, expansion: Expansion, outcome: Outcome, allowance: float, limit: float
) -> Fault | None:
    """That the filter's new ``x``, or its expected measurement, is the model's."""
    if outcome.offset is not None and step.kind == "update":
        size = norm(outcome.offset)
        reason = f"the measurement that the filter expected is not hx(x): it lies {size:.2g} σ away"
        return Fault(
            "model", f"{reason}. Either hx is not the filter's model, or it gets other arguments", size > limit
        )
    point = step.reported.x if step.kind == "predict" else step.reported.expected
    model, value = step.propagation.model, expansion.derivatives.value
    if not step.sigma_point or outcome.shift is None or point is None or model is None or value is None:
        return None
    shift = model.subtract(point[None], value)[0]
    size = norm(expansion.root.whiten_vector(shift))
    return misplaced_mean(step, expansion, shift, size, limit) if size > allowance + _least_shift(limit) else None


def _check_covariance(
    step: FilterStep, expansion: Expansion, outcome: Outcome, allowance: float, limit: float
) -> tuple[Departure, Fault | None]:
    P, arithmetic = step.reported.P, outcome.arithmetic
    if P is None or step.noise != "declared" or not (outcome.leak or worth_comparing(outcome.gap)):
        return Departure.ROUNDING, None
    right = np.add(*arithmetic.terms())
    sigma = np.sqrt(right.diagonal()) if outcome.K is None else step.prior.sigma
    if outcome.K is None:
        # The terms of F P Fᵀ may be far larger than their sum.
        sigma = np.maximum(
            sigma, np.abs(step.propagation.prior.weights(arithmetic.J.T).T).dot(step.propagation.prior.sigma)
        )
    rounding = rounding_of(sigma, step.reported.eps)
    gap = np.zeros((0, 0)) if outcome.gap is None else outcome.gap
    comparison = compare(P, right, gap, rounding, arithmetic, allowance, step.kind == "update")
    if outcome.leak and not expansion.leak and comparison.departure is Departure.SMALLER:
        comparison = comparison._replace(most=math.inf)
    subject = f"the new P is not {arithmetic.identity}"
    return comparison.departure, describe(comparison, subject, P, right, step.labels.states(len(P)), limit)


def _correction(step: FilterStep, expansion: Expansion, outcome: Outcome, allowance: float) -> Correction | None:
    reported, claim, model = step.reported, step.propagation.claim, step.propagation.model
    z, expected = reported.z, reported.expected if reported.expected is not None else expansion.derivatives.value
    if expected is None and claim is not None and step.before.space.plus is None:
        expected = claim.matrix.dot(step.before.x)
    if z is None or expected is None or outcome.K is None:
        return None
    if len(z) != len(expected):
        raise ValueError(f"z has {len(z)} numbers, but the model gives {len(expected)}")
    right = step.outputs.subtract(z[None], expected, z.shape if model is None else model.output_shape)[0]
    plain = None if step.outputs.flat or len(right) != len(z) else z - expected
    root, sigma = outcome.root, np.where(expansion.root.sigma > 0, expansion.root.sigma, np.inf)
    eps = max(reported.eps, step.before.eps, EPS if model is None else model.eps)
    coarse = 0.0 if len(step.before.x) != len(root.S) else root.in_sigmas(np.abs(step.before.x))
    unseen = 0.0
    if reported.K is None or (step.sigma_point and reported.expected is None):
        # The filter's own gain, or its own mean of the measurement, is not quite the one taken here.
        gain = norm(outcome.to_state(expansion.root.S))
        unseen = (
            (allowance + _CURVATURE_MARGIN * expansion.jacobian_error) * (1 + gain) ** 2 * (1 + norm(right / sigma))
        )
    return Correction(
        step.before, outcome.K, right, plain, sigma, root, unseen + 8 * (eps * coarse + expansion.white_noise)
    )


def _check_correction(
    step: FilterStep, correction: Correction | None, gain_known: bool, limit: float
) -> Checked | None:
    used, x = step.reported.innovation, step.reported.x
    if correction is None:
        return None if used is None else Checked(used)
    checked = Checked(correction.innovation)
    if used is not None and len(used) == len(correction.innovation):
        checked = check_innovation(correction, used, limit)
        correction = correction._replace(innovation=used)
    # An error state that is zero before and after has been folded into the full state.
    if checked.fault or x is None or not gain_known or not (x.any() or step.before.x.any()):
        return checked
    return check_move(correction, x, step.labels.states(len(correction.K)), limit)


def _innovation(step: FilterStep, expansion: Expansion, moments: Moments, checked: Checked | None) -> Innovation | None:
    root = expansion.root
    if checked is None or len(checked.innovation) != len(root.S) or not root.rank:
        return None
    if step.sigma_point and not root.singular:
        root = _sigma_point_root(step, root, moments)
    innovation, z = innovation_of(checked.innovation, root, not is_rejected(step)), step.reported.z
    if innovation.nis < SUSPECT_TURN or z is None or len(z) != len(innovation.used):
        return innovation
    return innovation._replace(hint=unwrapped_hint(z, innovation.used, np.where(root.sigma > 0, root.sigma, np.inf)))


def _sigma_point_root(step: FilterStep, root: SquareRoot, moments: Moments) -> SquareRoot:
    """Of ``S``, to which sigma points add the model's curvature: the filter's own, if that is a covariance."""
    own = [] if step.reported.S is None else [as_square(step.reported.S, len(root.S), "S")]
    for S in [*own, None]:
        lower = cholesky(root.S.dot(moments.C).dot(root.S.T) if S is None else S)
        if lower is not None:
            return SquareRoot(lower)
    return root
