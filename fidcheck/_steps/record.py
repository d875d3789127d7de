"""Judge what a step has come to, keep it for the fit, and make its `Record`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._carried.forecast import forecast, unbounded
from .._check.filter_step import Fault, FilterStep, Update
from .._check.innovations import Innovation
from .._diagnosis.found import NO_TROUBLE, Found
from .._diagnosis.rounding import ROUNDED
from .._fitting import step_log
from .._math.arrays import row_norms
from .._measures.diagnosis import WRAPS, Diagnosis, ordered
from .._records.fields import joined
from .._records.report import Carried, Record, new_record
from .locations import calling_line
from .sensors import Sensors
from .start import StepStart
from .step import Step
from .step_logger import StepLogger
from .track import Track

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_NO_NOISE = "the new P holds no process noise at all, although the filter has a Q. If that is a slip, add Q"
WRITES = (
    "{} writes to its argument, and so spoils the filter's own x or its sigma points. "
    "Work on a copy: x = x * 3, and not x *= 3"
)
# A linearisation error of so many σ² of the real R would pass for a fault of the sensor.
_NOTABLE_BESIDE_R = 0.1
# The causes that lie in the filter's code.
SLIPS = frozenset({"jacobian", "covariance", "model"})


class Context(NamedTuple):
    """Which step it is, and what the monitor keeps."""

    track: Track
    index: int  # type: ignore[assignment]
    time: float | None
    # The key of its model, which begins with the label of its track.
    model: tuple[Hashable, ...]
    # As a record shows them, in a dict, and those of the carried check.
    shown_limits: Mapping[str, float]
    limits: dict[str, float]
    carried_limits: dict[str, float]
    sensors: Sensors
    logger: StepLogger


def record_step(step: Step, read: FilterStep, start: StepStart, found: Found, context: Context) -> Record:
    """It also leaves the track ready for the next step."""
    track, index, result, fields = context.track, context.index, found.result, dict(found.fields)
    carried, innovation, surprise = _carry_on(read, start, found, context), result and result.innovation, None
    if step.kind == "update":
        claim = read.propagation.claim
        sensor = fields["sensor"] = context.sensors.name(
            step, track.origin, found.outputs, claim and claim.matrix, index
        )
        if innovation is not None:
            fields["nis"] = innovation.nis
        if innovation is not None and not step.tentative:
            surprise = track.judge(sensor, innovation, context.limits)
            fields["innovation"] = innovation.normalised if innovation.fused else ()
    fields["status"], fields["reason"] = "ok", step.note
    if found.trouble is not NO_TROUBLE or start.faults or surprise or (carried and carried.causes and found.fields):
        fields |= _judged(step, start, found, surprise, innovation, carried, track.writer)
    record = new_record(fields | which_step(step, context), carried=carried, restart=start.restart)
    if record.status == "flagged":
        context.logger.note(track, record, _has_slipped(start, found, record))
    _log(read, start._replace(merged=True) if step.tentative else start, found, record, context)
    return record


def which_step(step: Step, context: Context) -> dict[str, Any]:
    return {
        "index": context.index,
        "kind": step.kind,
        "time": context.time,
        "limits": context.shown_limits,
        "track": context.track.label,
        "origin": context.track.origin,
        "sigma_point": bool(step.sigma_point),
        "disagreeing": context.track.disagreeing,
    }


def _carry_on(step: FilterStep, start: StepStart, found: Found, context: Context) -> Carried | None:
    """Judge the carried error."""
    track, index, limits, result = context.track, context.index, context.carried_limits, found.result
    if result is None:
        track.lose(f"the residual at step {index} was not of the state's size", start.stretch)
        return None
    if not found.fields:
        track.leave(start, result.end, result.error)
        return track.latest[1]
    try:
        if not found.trouble.is_unbounded:
            error, carried = forecast(step, result.error, result.root, found.curvature, index, start.stretch, limits)
            track.leave(start, result.end, error)
            return carried
    except OverflowError:
        pass
    track.lose(f"the error outgrew the filter's P without bound at step {index}", start.stretch)
    return unbounded(result.root.rank, index, start.stretch, found.trouble.unbounded_by, limits)


def _judged(
    step: Step,
    start: StepStart,
    found: Found,
    surprise: Fault | None,
    innovation: Innovation | None,
    carried: Carried | None,
    writer: str | None,
) -> dict[str, object]:
    """The fields that say what is wrong. ``writer`` is a model of this filter that writes to its argument."""
    diagnosis, faults, noise = found.trouble.diagnosis, start.faults + found.trouble.faults, found.fields.get("noise")
    causes, notes = _causes_and_notes(diagnosis, faults, surprise, innovation, carried if found.fields else None)
    # Spoilt sigma points show in many ways, and often only at a later step.
    spoilt = any(fault.cause for fault in faults) or (step.sigma_point and not diagnosis.causes and writer == "hx")
    if writer and causes and spoilt:
        causes, notes = ("model",), (WRITES.format(writer),)
    usual = _NO_NOISE if noise == "missing" else _OWN_P if noise == "inferred" and step.noise is not None else None
    usual = usual or found.trouble.remark or step.note
    return {
        "status": "flagged" if causes else "ok",
        "causes": causes,
        "location": calling_line() if causes else None,
        "exceeded": diagnosis.exceeded,
        "reason": joined(notes) or (usual if noise == "missing" or not causes else None),
        "states": diagnosis.states,
        "outputs": diagnosis.outputs,
    }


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


def _has_slipped(start: StepStart, found: Found, record: Record) -> bool:
    innovation = found.result and found.result.innovation
    is_flagged = any(fault.flagged for fault in start.faults + found.trouble.faults)
    return is_flagged or bool(innovation and innovation.hint) or not SLIPS.isdisjoint(record.causes)


def _log(step: FilterStep, start: StepStart, found: Found, record: Record, context: Context) -> None:
    """Keep the step for the fit and the remedies. They go by the real noise."""
    track, index, carried, noise = context.track, context.index, record.carried, step.propagation.noise
    if found.result is None or record.rejected or carried is None:
        return
    end, _, root, matrix, N, change, innovation, right, _, relinearised = found.result
    risk = carried.risk if "risk" in carried.exceeded else None
    model = None if step.propagation.model is None else context.model[1:]
    expansion = context.logger.keep_expansion(step, found.expanded, found.curvature)
    how = step_log.Linearisation(model, found.curvature, risk, expansion, None, relinearised > _NOTABLE_BESIDE_R)
    if noise.real is not None:
        real = noise.real.root(len(matrix))
        # Together, these two are the linearisation error in σ² of the padded R.
        error = ((record.esmdole or 0.0) + found.curvature**2) * float((row_norms(N) / real.scale).max()) ** 2
        how, N = how._replace(padded=N, outweighs_R=type(step) is Update and error > _NOTABLE_BESIDE_R), real.S
    entry: step_log.LoggedPredict | step_log.LoggedUpdate
    move, sensor = np.zeros(end.root.sigma.shape) if change is None else change, record.sensor or ""
    if type(step) is not Update:
        entry = step_log.LoggedPredict(matrix, N, move, end.x, root, record.time, index, how)
    elif step.z is not None and innovation is not None and right is not None and change is not None:
        # A rotation has no value that a scale could apply to, so its innovation stands for the reading.
        z = step.z if step.z.size == right.size else innovation.used
        entry = step_log.LoggedUpdate(
            sensor, matrix, N, z, right, innovation.nis, move, end.x, root, record.time, index, how
        )
    else:
        z = np.zeros(len(matrix))
        entry = step_log.LoggedUpdate(sensor, matrix, N, z, z, 0.0, move, end.x, root, record.time, index, how, False)
    context.logger.add(track, start, entry, end.root)
