"""Make the tape's entry for a step that has taken the full road."""

from __future__ import annotations

import numpy as np

from .._audit.audit import Audit
from .._audit.filter_step import FilterStep, Predict, Update
from .._audit.update_mean import is_folded_in
from .._carried.continuity import StepEnd
from .._fitting import tape
from .._math.arrays import Array
from .._probing.space import nearest_turn
from .._records.report import Record
from .context import Context
from .records import SLIPS, Checked
from .step import Step
from .track import StepStart


def tape_step(step: Step, context: Context, start: StepStart, checked: Checked, record: Record) -> None:
    track, audit = context.track, checked.audit
    if not context.taper.note(track, record, record.flagged and _has_slipped(start, audit, record)):
        return
    if audit is None or track.end is None or record.rejected:
        return
    if isinstance(checked.step, Predict):
        entry: tape.Predict | tape.Update | None = _predict(checked.step, audit, track.end, record)
    else:
        entry = _update(checked.step, audit, track.end, record)
    context.taper.add(track, start._replace(merged=True) if step.tentative else start, entry, track.end.root)


def _has_slipped(start: StepStart, audit: Audit | None, record: Record) -> bool:
    faults = start.faults + (() if audit is None else audit.faults)
    unwrapped = audit is not None and audit.innovation is not None and bool(audit.innovation.hint)
    return unwrapped or any(fault.flagged for fault in faults) or not SLIPS.isdisjoint(record.causes)


def _predict(step: Predict, audit: Audit, end: StepEnd, record: Record) -> tape.Predict:
    x, before = end.uncontrolled if end.x is None else end.x, step.propagation.mean[: step.before.x.size]
    change = step.before.minus(x, before) if x is not None and x.shape == before.shape else None
    if change is None or change.shape != end.root.sigma.shape:
        change = np.zeros(end.root.sigma.shape)
    return tape.Predict(*_matrices(step, audit), change, end.x, audit.outcome.root, record.time, record.index)


def _update(step: Update, audit: Audit, end: StepEnd, record: Record) -> tape.Update | None:
    z, correction, innovation = step.z, audit.correction, audit.innovation
    if z is None or correction is None or innovation is None or record.sensor is None:
        return None
    # A rotation has no value that a scale could apply to, so its innovation stands for the reading.
    z = z if z.size == innovation.used.size else innovation.used
    # A filter may clip its innovation, and may know of an angle that the monitor does not.
    right, move = nearest_turn(correction.innovation, innovation.used), correction.K.dot(innovation.used)
    if step.after.x is not None and not is_folded_in(step):
        shown = step.before.minus(step.after.x, step.before.x)
        move = nearest_turn(shown, move) if shown.shape == move.shape else move
    H, N = _matrices(step, audit)
    root = audit.outcome.root
    return tape.Update(record.sensor, H, N, z, right, innovation.nis, move, end.x, root, record.time, record.index)


def _matrices(step: FilterStep, audit: Audit) -> tuple[Array, Array]:
    """The Jacobian and the noise's root, in the user's units."""
    _, J, N, _, claim = audit.outcome.arithmetic
    prior = step.prior
    if (claim is not None and claim.matrix.shape == (J.shape[0], prior.S.shape[0])) or len(prior.S) > tape.MOST_STATES:
        return (J if claim is None else claim.matrix), N
    # A model may take its noise as further inputs.
    noise = np.concatenate([N, J[:, prior.rank :]], axis=1) if J.shape[1] > prior.rank else N
    return prior.weights(J[:, : prior.rank].T).T, noise
