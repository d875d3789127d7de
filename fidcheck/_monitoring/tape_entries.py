"""Make the tape's entry for a step that has taken the full road."""

from __future__ import annotations

import numpy as np

from .._audit.audit import Audit
from .._audit.filter_step import FilterStep
from .._carried.continuity import StepEnd
from .._fitting.tape import MOST_STATES, Predict, Update
from .._math.arrays import Array
from .._probing.space import whole_turns
from .._records.report import Record
from .context import Context
from .records import SLIPS, Checked
from .step import Step
from .track import StepStart


def tape_step(step: Step, context: Context, start: StepStart, checked: Checked, record: Record) -> None:
    track, audit = context.track, checked.audit
    faults = start.faults + (() if audit is None else audit.faults)
    unwrapped = audit is not None and audit.innovation is not None and bool(audit.innovation.hint)
    slipped = record.flagged and (unwrapped or any(fault.flagged for fault in faults) or bool(SLIPS & {*record.causes}))
    if not context.taper.note(track, record, slipped) or audit is None or track.end is None:
        return
    if step.tentative:
        start = start._replace(merged=True)
    if record.rejected:
        return
    if step.kind == "predict":
        entry: Predict | Update | None = _predict(checked.step, audit, track.end, context.time)
    else:
        entry = _update(checked.step, audit, track.end, record)
    context.taper.add(track, start, entry, track.end.root)


def _predict(step: FilterStep, audit: Audit, end: StepEnd, time: float | None) -> Predict:
    x, before = end.uncontrolled if end.x is None else end.x, step.propagation.mean[: len(step.before.x)]
    change = step.before.minus(x, before) if x is not None and x.shape == before.shape else None
    if change is None or len(change) != len(end.root.S):
        change = np.zeros(len(end.root.S))
    return Predict(*_matrices(step, audit), change, end.x, audit.outcome.root, time)


def _update(step: FilterStep, audit: Audit, end: StepEnd, record: Record) -> Update | None:
    z, correction, innovation, before = step.reported.z, audit.correction, audit.innovation, step.before
    if z is None or correction is None or innovation is None or record.sensor is None or len(z) != len(innovation.used):
        return None
    # A filter may clip its innovation, and may know of an angle that the monitor does not.
    right = correction.innovation - whole_turns(correction.innovation - innovation.used)
    move = correction.K.dot(innovation.used)
    # An error state that is zero before and after has been folded into the full state.
    if step.reported.x is not None and (step.reported.x.any() or before.x.any()):
        shown = before.minus(step.reported.x, before.x)
        move = shown - whole_turns(shown - move) if shown.shape == move.shape else move
    H, N = _matrices(step, audit)
    return Update(record.sensor, H, N, z, right, innovation.nis, move, end.x, audit.outcome.root, record.time)


def _matrices(step: FilterStep, audit: Audit) -> tuple[Array, Array]:
    """The Jacobian and the noise's root, in the user's units."""
    _, J, N, _, claim = audit.outcome.arithmetic
    prior = step.prior
    if (claim is not None and claim.matrix.shape == (len(J), len(prior.S))) or len(prior.S) > MOST_STATES:
        return (J if claim is None else claim.matrix), N
    # A model may take its noise as further inputs.
    noise = np.concatenate([N, J[:, prior.rank :]], axis=1) if J.shape[1] > prior.rank else N
    return prior.weights(J[:, : prior.rank].T).T, noise
