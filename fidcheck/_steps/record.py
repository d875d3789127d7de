"""Judge what a step has come to, keep it for the fit, and make its `Record`."""

from __future__ import annotations

from typing import Any

from .._carried.forecast import forecast, unbounded
from .._check.filter_step import Fault, FilterStep
from .._check.innovations import Innovation
from .._diagnosis.continuity import StepStart
from .._diagnosis.found import NO_TROUBLE, Found
from .._diagnosis.rounding import ROUNDED
from .._measures.diagnosis import WRAPS, Diagnosis, ordered
from .._measures.limits import carried_limits
from .._records.fields import FailureFields, joined
from .._records.report import Carried, Frozen, Record, new_record
from .locations import calling_line
from .sensors import Sensors
from .step import Context, Step
from .step_logger import StepLogger

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_NO_NOISE = "the new P holds no process noise at all, although the filter has a Q. If that is a slip, add Q"
WRITES = (
    "{} writes to its argument, and so spoils the filter's own x or its sigma points. "
    "Work on a copy: x = x * 3, and not x *= 3"
)
# The causes that lie in the filter's code.
SLIPS = frozenset({"jacobian", "covariance", "model"})


class Records:
    """Makes those of one monitor."""

    def __init__(self, limits: dict[str, float], sensors: Sensors, logger: StepLogger) -> None:
        self._limits, self._shown_limits, self._carried_limits = limits, Frozen(limits), carried_limits(limits)
        self._sensors, self._logger = sensors, logger

    def of(self, step: Step, read: FilterStep, start: StepStart, found: Found, context: Context) -> Record:
        """It also leaves the track ready for the next step."""
        track, carried = context.track, self._carry_on(read, start, found, context)
        fields, innovation, surprise = self._plain_fields(step, context, carried, start.restart), None, None
        fields |= found.fields
        if step.kind == "update":
            claim = read.propagation.claim
            sensor = self._sensors.name(step, track.origin, found.outputs, claim and claim.matrix, context.index)
            fields["sensor"], innovation = sensor, found.result and found.result.innovation
            if innovation is not None:
                fields["nis"] = innovation.nis
            if innovation is not None and not step.tentative:
                surprise = track.judge(sensor, innovation, self._limits)
                fields["innovation"] = innovation.normalised if innovation.fused else ()
                fields["disagreeing"] = track.disagreeing
        if found.trouble is not NO_TROUBLE or start.faults or surprise or (carried and carried.causes and found.fields):
            fields |= _judged(step, start, found, surprise, innovation, carried, track.writer)
        record = new_record(fields, found.plot)
        if record.status == "flagged":
            self._logger.note(track, record, _has_slipped(start, found, record))
        if found.result is not None and not record.rejected:
            self._logger.add(track, read, start, found, record, context.model[1:], start.merged or step.tentative)
        return record

    def of_failure(self, step: Step, context: Context, failure: FailureFields) -> Record:
        fields = {**self._plain_fields(step, context, None, None), **failure}
        record = Record(**fields, location=calling_line(), sensor=None if step.sensor is None else str(step.sensor))
        self._logger.note(context.track, record, record.flagged)
        return record

    def _plain_fields(
        self, step: Step, context: Context, carried: Carried | None, restart: str | None
    ) -> dict[str, Any]:
        """Of a step in which nothing was found."""
        track = context.track
        return {
            "status": "ok",
            "reason": step.note,
            "carried": carried,
            "restart": restart,
            "index": context.index,
            "kind": step.kind,
            "time": context.time,
            "limits": self._shown_limits,
            "track": track.label,
            "origin": track.origin,
            "sigma_point": bool(step.sigma_point),
            "disagreeing": track.disagreeing,
        }

    def _carry_on(self, step: FilterStep, start: StepStart, found: Found, context: Context) -> Carried | None:
        """Judge the carried error."""
        track, index, limits, result = context.track, context.index, self._carried_limits, found.result
        if result is None:
            track.lose(f"the residual at step {index} was not of the state's size", start.stretch)
            return None
        if not found.fields:
            track.leave(start, result.end, result.error)
            return track.latest[1]
        try:
            if not found.trouble.is_unbounded:
                error, carried = forecast(
                    step, result.error, result.root, found.curvature, index, start.stretch, limits
                )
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
