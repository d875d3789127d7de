"""Take the carried error through one step, and charge what it gains to the step's faults."""

from __future__ import annotations

import math

import numpy as np

from .._audit.audit import Audit
from .._audit.filter_step import Fault, FilterStep
from .._audit.outcome import Outcome
from .._math.arrays import EPS, Array, norm, trace
from .._measures.diagnosis import describe_jacobian, describe_offset, describe_wrap
from .._probing.errors import Uncheckable
from .._probing.expansion import Expansion
from .attribution import Attribution, Share
from .error import CarriedError
from .probes import Probes
from .survey import misses
from .transition import Transition

# The model's rounding in the carried error, in σ²: what is worth following, and what spoils the check.
_FOLLOWED, _SPOILT = 1e-8, 0.1


def carry(step: FilterStep, probes: Probes, audit: Audit, generator: np.random.Generator) -> CarriedError:
    expansion, error, outcome = probes.expansion, probes.error, audit.outcome
    # Rounding may have taken a direction from the old P that the new, far smaller one needs.
    singular = step.prior.singular and len(outcome.root.S) == len(step.prior.S)
    if singular and EPS * outcome.root.in_sigmas(step.prior.sigma) ** 2 > 0.01:
        raise Uncheckable("P spans more orders of magnitude than float64 holds. Start from a smaller covariance")
    turn = None
    if probes.turn is not None:
        probed, errors, deviations = probes.turn
        turn = probed, outcome.to_state(misses(step, expansion, errors, deviations)[0])
    wrapped = outcome.offset is not None and bool(expansion.wrapping_outputs(outcome.offset))
    # Sigma points shift the mean to make up for curvature. While that curvature is not carried, neither is the shift.
    cancels = step.sigma_point and error.members is None and expansion.derivatives.H is None and audit.for_shift is None
    shift = None if wrapped or cancels else outcome.shift
    consistent = outcome.gap is None and outcome.mismatch is None
    error = error.advanced(Transition(outcome.G, outcome.N, consistent, outcome.H, shift), generator, turn)
    if error.members is not None and (members := error.members.capped(outcome.root)) is not error.members:
        error = error._replace(members=members)

    attribution = error.attribution
    if not consistent or shift is not None:
        attribution = _charged(attribution, step, expansion, audit, shift)
    if probes.wraps:
        attribution = attribution._replace(wrap=describe_wrap(list(probes.wraps), len(expansion.J), step.labels))
    rounding = _with_rounding(error, expansion, outcome)
    unchanged = attribution is error.attribution and rounding is error.rounding
    return error if unchanged else error._replace(attribution=attribution, rounding=rounding)


def charged_for_gap(attribution: Attribution, gap: Array | None, fault: Fault | None) -> Attribution:
    """A ``P`` that is larger on purpose is nobody's fault, and one that only rounding has moved is the filter's."""
    if gap is None or (fault is not None and fault.cause is None):
        return attribution
    if fault is None:
        return attribution.blamed("covariance", Share(gap, None)) if trace(gap) > 0 else attribution
    return attribution.blamed(fault.cause or "covariance", Share(gap, None, fault.reason))


def _charged(
    attribution: Attribution, step: FilterStep, expansion: Expansion, audit: Audit, shift: Array | None
) -> Attribution:
    outcome, gap = audit.outcome, audit.outcome.gap
    excess = gap if step.noise != "declared" else None
    if outcome.mismatch is not None:
        claimed = outcome.G - outcome.mismatch
        excess = outcome.G.dot(outcome.G.T) - claimed.dot(claimed.T)
    if excess is not None:
        reason = describe_jacobian(expansion, step.labels) if attribution.outdoes("jacobian", norm(excess)) else None
        attribution = attribution.blamed("jacobian", Share(excess, None, reason))
    if gap is not None and step.noise == "declared" and (audit.for_gap is not None or norm(gap) > audit.allowance):
        attribution = charged_for_gap(attribution, gap, audit.for_gap)
    if shift is not None and audit.for_shift is not None:
        return attribution.blamed(audit.for_shift.cause or "model", Share(None, -shift, audit.for_shift.reason))
    if shift is not None and outcome.offset is not None:
        return attribution.blamed("model", Share(None, -shift, describe_offset(norm(outcome.offset))))
    return attribution


def _with_rounding(error: CarriedError, expansion: Expansion, outcome: Outcome) -> Array | None:
    rank, noise, (in_J, in_H) = expansion.J.shape[1], expansion.derivatives.noise, expansion.derivatives.gains
    gain = rank * in_J**2 * (expansion.jacobian_error > 0) + (rank * in_H) ** 2 * (expansion.H is not None)
    rounding = error.rounding
    if noise is not None and gain * expansion.white_noise**2 > (_FOLLOWED if rounding is None else 0.0):
        fresh = outcome.to_state(np.diag(noise))
        rounding = gain * fresh.dot(fresh.T) + (0.0 if rounding is None else rounding)
    if rounding is None or trace(rounding) < _FOLLOWED:
        return None
    if trace(rounding) > _SPOILT * max(error.attribution.excess, 1.0):
        raise Uncheckable(
            f"the model's rounding or solver tolerance has built up to {math.sqrt(trace(rounding)):.2g} σ in the "
            "carried check. Compute in float64, tighten the solver or shift the origin"
        )
    return rounding
