"""Gather what the stages have found into a `Record`."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._audit.audit import Audit
from .._audit.filter_step import ASYMMETRY, Fault, FilterStep, Update
from .._audit.innovations import Innovation
from .._audit.rounding import ROUNDED
from .._audit.sigma_points import audit_points
from .._carried.error import CarriedError
from .._carried.probes import Probes
from .._math.arrays import Array, as_square, precision, square_norm
from .._math.lapack import identity
from .._math.square_root import CovarianceError, factor
from .._measures.diagnosis import WRAPS, Diagnosis, ordered
from .._measures.measure import Measured
from .._probing.errors import Uncheckable, describe
from .._probing.expansion import Expansion
from .._probing.space import Space
from .._records.fields import FailureFields, joined, measure_fields, unchecked
from .._records.plot_data import plot_data_for
from .._records.report import Carried, NoiseSource, Record, new_record
from .context import Context
from .locations import calling_line
from .reading import read_estimate, read_P
from .step import Step
from .track import StepStart

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_NO_NOISE = "the new P holds no process noise at all, although the filter has a Q. If that is a slip, add Q"
_WRITES = (
    "{} writes to its argument, and so spoils the filter's own x or its sigma points. "
    "Work on a copy: x = x * 3, and not x *= 3"
)
# The causes that lie in the filter's code.
SLIPS = frozenset({"jacobian", "covariance", "model"})
# Inferred noise under this many σ² is none.
_NONE = 1e-6


class Checked(NamedTuple):
    """What the full road has found in a step."""

    step: FilterStep
    probes: Probes
    measured: Measured
    # A predict's new mean less the model's, whitened, if they differ.
    offset: Array | None
    # None where a residual has fewer components than the state, which leaves nothing to audit or to carry on with.
    audit: Audit | None
    error: CarriedError | None
    remark: str | None = None


class _Slipped(Exception):
    """The cause and the reason of a fault that an adapter has seen."""


class SensorCheck(NamedTuple):
    """An update's sensor, and what is wrong with its recent innovations."""

    name: str | None = None
    fault: Fault | None = None


def judge_sensor(step: Step, checked: Checked, context: Context) -> SensorCheck:
    if step.kind == "predict":
        return SensorCheck()
    claim, track = checked.step.propagation.claim, context.track
    size, H = len(checked.probes.expansion.J), claim.matrix if claim else None
    name = context.sensors.name(step, track.origin, size, H, context.index)
    if checked.audit is None or checked.audit.innovation is None or step.tentative:
        return SensorCheck(name)
    return SensorCheck(name, track.judge(name, checked.audit.innovation, context.limits))


def checked_record(
    step: Step,
    context: Context,
    start: StepStart,
    checked: Checked,
    diagnosis: Diagnosis,
    sensor: SensorCheck,
    carried: Carried | None,
) -> Record:
    track, audit, expansion = context.track, checked.audit, checked.probes.expansion
    innovation = None if audit is None else audit.innovation
    faults = start.faults + (() if audit is None else audit.faults)
    causes, notes = _causes_and_notes(diagnosis, faults, sensor.fault, innovation, carried)
    # Spoilt sigma points show in many ways, and often only at a later step.
    spoilt = any(fault.cause for fault in faults) or (
        step.sigma_point and not diagnosis.causes and track.writer == "hx"
    )
    if track.writer and causes and spoilt:
        causes, notes = ("model",), (_WRITES.format(track.writer),)
    noise = _noise_source(step, checked.step, expansion)
    usual = _NO_NOISE if noise == "missing" else _OWN_P if noise == "inferred" and step.noise is not None else None
    usual = usual or checked.remark or step.note
    return new_record(
        **measure_fields(checked.measured),
        **context.heading(step.kind),
        sigma_point=bool(step.sigma_point),
        status="flagged" if causes else "ok",
        causes=causes,
        location=calling_line() if causes else None,
        dimension=expansion.root.rank,
        exceeded=diagnosis.exceeded,
        reason=joined(notes) or (usual if noise == "missing" or not causes else None),
        states=diagnosis.states,
        outputs=diagnosis.outputs,
        carried=carried,
        restart=start.restart,
        sensor=sensor.name,
        nis=None if innovation is None else innovation.nis,
        innovation=innovation.normalised if innovation and innovation.fused and not step.tentative else (),
        rejected=isinstance(checked.step, Update) and checked.step.rejected and _could_have_learnt(checked),
        disagreeing=track.disagreeing,
        noise=noise,
        plot_data=plot_data_for(expansion, context.labels),
    )


def _causes_and_notes(
    diagnosis: Diagnosis,
    faults: tuple[Fault, ...],
    surprise: Fault | None,
    innovation: Innovation | None,
    carried: Carried | None,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """``surprise`` is what is wrong with the sensor's innovations."""
    carried_causes = () if carried is None else carried.causes
    if not (diagnosis.causes or diagnosis.notes or faults or surprise):
        return carried_causes, ()
    causes = {*diagnosis.causes, *(fault.cause for fault in faults if fault.flagged and fault.cause)}
    unwrapped = innovation is not None and bool(innovation.hint)
    rounded = [fault.reason for fault in faults if ROUNDED in fault.reason and (fault.flagged or surprise or causes)]
    if rounded or (carried is not None and ROUNDED in (carried.reason or "")):
        return ordered({"model", *carried_causes}), tuple(rounded[:1])
    # After a slip in the step itself, a large innovation is only its symptom. A whole turn is a slip of its own.
    if surprise is not None and (causes <= {"nonlinearity"} or (unwrapped and "innovation" not in causes)):
        faults, causes = (*faults, surprise), causes | {"innovation"}
    # A remark would only distract from a fault, and a wrap is told once.
    notes = [note for note in diagnosis.notes if not (unwrapped and surprise and WRAPS in note)]
    notes += [fault.reason for fault in faults if fault.flagged or not causes]
    return ordered({*causes, *carried_causes}), tuple(notes)


def _could_have_learnt(checked: Checked) -> bool:
    """An update that leaves x and P as they were is no refusal if its measurement had nothing to tell."""
    return square_norm(checked.probes.expansion.A) > _NONE


def refuse_failed_step(step: Step) -> None:
    """Raise if the filter did, or if its adapter could not read the step."""
    if step.failure is not None:
        if step.P is not None and step.x is not None:
            P = read_P(step)
            singular = factor(P, "P", precision(step.P), asymmetry=ASYMMETRY).singular
            if isinstance(step.failure, np.linalg.LinAlgError):
                culprit = "P is singular" if singular else "a covariance of this step is singular or indefinite"
                raise CovarianceError(f"{culprit}, and the filter raised {describe(step.failure)}")
        raise Uncheckable(f"the filter raised {describe(step.failure)}")
    if step.slip is not None:
        raise _Slipped(*step.slip)
    if step.unchecked is not None:
        raise Uncheckable(step.unchecked)


def failed_record(step: Step, context: Context, error: Exception, state: Space, limit: float) -> Record:
    """The carried check is lost with the step. ``limit`` is the one on slips."""
    track, index = context.track, context.index
    if isinstance(error, _Slipped):
        fields = FailureFields(status="flagged", causes=error.args[:1], reason=error.args[1])
        track.lose(f"step {index} had a slip")
    elif isinstance(error, CovarianceError):
        reason = joined((str(error), *_wrong_sigma_points(step, state, limit))) or ""
        cause, reason = ("model", _WRITES.format(track.writer)) if track.writer else ("covariance", reason)
        fields = FailureFields(status="flagged", causes=(cause,), reason=reason)
        track.lose(f"a covariance of step {index} was not valid")
    else:
        expected = isinstance(error, Uncheckable | ValueError | OverflowError)
        fields = unchecked(error if expected else Uncheckable(f"the check failed with {describe(error)}"))
        track.lose(f"step {index} could not be checked")
    return Record(
        **fields,
        **context.heading(step.kind),
        sigma_point=bool(step.sigma_point),
        location=calling_line(),
        sensor=None if step.sensor is None else str(step.sensor),
        disagreeing=track.disagreeing,
    )


def _wrong_sigma_points(step: Step, state: Space, limit: float) -> tuple[str, ...]:
    """They are the usual reason for a sigma-point filter's P to go negative."""
    with suppress(Exception):
        if step.sigma_points is not None:
            before = read_estimate(step, state)
            prior = factor(before.P, "P", before.eps, asymmetry=ASYMMETRY)
            if (fault := audit_points(before, prior, step.sigma_points(), limit)) and fault.flagged:
                return (fault.reason,)
    return ()


def _noise_source(step: Step, filter_step: FilterStep, expansion: Expansion) -> NoiseSource:
    if isinstance(filter_step, Update) or filter_step.noise == "declared":
        return "declared"
    if step.noise is None or square_norm(expansion.root.whiten(expansion.N)) > _NONE:
        return "inferred"
    # filterpy starts Q as the identity, so that one says nothing of what the user meant.
    Q = as_square(step.noise, len(expansion.J), "Q")
    meant = square_norm(expansion.root.whiten(Q)) > 0 and not np.array_equal(Q, identity(len(Q)))
    return "missing" if meant and expansion.shortfall < _NONE else "inferred"
