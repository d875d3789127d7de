"""With ``every=``: the road of a calm step that is not measured. It takes the filter's own Jacobian on trust.

It still audits the arithmetic of P and of an update's x, judges the innovation and writes the tape. A step that shows
anything unusual goes back to the full road.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._audit.filter_step import ASYMMETRY, FilterStep, Shown, Update
from .._audit.innovations import SUSPECT_TURN, Innovation, innovation_of
from .._audit.outcome import kalman_gain
from .._audit.slips import Arithmetic
from .._carried.continuity import StepEnd
from .._fitting import tape
from .._math.arrays import Array, all_finite, norm
from .._math.square_root import SquareRoot, cholesky_root, covariance_gap, factor, from_columns
from .._probing.propagation import Propagation
from .._probing.stencil import sigma_offsets, sigma_parts
from .._records.report import Record, new_record
from .context import Context
from .locations import calling_line
from .pace import Pace
from .step import Step
from .track import StepStart

# In σ. A gap in P is usual within this of twice the last full step's, and an update's x is x + K ν within the second.
_USUAL_GAP, _SAME_X = 1e-6, 1e-3


class QuickStep(NamedTuple):
    matrix: Array
    arithmetic: Arithmetic
    root: SquareRoot
    # The old error's part in the new one, whitened.
    G: Array
    x: Array
    change: Array
    innovation: Innovation | None


def take_quick_road(
    step: Step, read: FilterStep, start: StepStart, pace: Pace | None, context: Context
) -> Record | None:
    """The record of a step that need not be measured, if this is one."""
    if pace is None or not pace.left or step.tentative or step.augmented or not (step.at is step.early is None):
        return None
    try:
        quick = _read_quick(read, start, pace)
    except Exception:
        # The full road finds it again, and says what is wrong.
        return None
    if quick is None:
        return None
    pace.left, pace.skipped, pace.matrix = pace.left - 1, pace.skipped + 1, quick.matrix
    return _record_quick(step, read, start, quick, context)


def _read_quick(step: FilterStep, start: StepStart, pace: Pace) -> QuickStep | None:
    """``None`` if the step has to be measured."""
    prior, propagation = step.prior, step.propagation
    # The reset of an error state only turns P a little, and has no transition.
    rearranged = start.remaps and start.transition is not None
    usual = start.last is not None and not (start.faults or start.undone or start.merged or rearranged)
    if not usual or prior.singular or pace.sigma_has_changed(prior.sigma):
        return None
    matrix, J = _jacobian(propagation)
    noise, K, innovation = propagation.noise.root(len(J)), None, None
    if isinstance(step, Update):
        expected = None if noise.singular or step.rejected else cholesky_root(J.dot(J.T) + noise.S.dot(noise.S.T))
        if expected is None or (innovation := _innovation(step, expected)) is None:
            return None
        K = kalman_gain(expected, J, prior.S) if step.K is None else np.asarray(step.K).reshape(J.T.shape)
    elif step.noise != "declared" or len(J) != prior.rank:
        return None

    arithmetic = Arithmetic(prior, J, noise.S, K, propagation.claim)
    if (new := _new_root(arithmetic, step.after, pace)) is None:
        return None
    root, G = new
    if pace.matrix is not None and pace.is_sharp(
        norm((root if K is None else noise).whiten(J - pace.matrix.dot(prior.S)))
    ):
        return None
    moved = _moved(step, None if K is None or innovation is None else K.dot(innovation.used), root)
    return None if moved is None else QuickStep(matrix, arithmetic, root, G, *moved, innovation)


def _new_root(arithmetic: Arithmetic, after: Shown, pace: Pace) -> tuple[SquareRoot, Array] | None:
    """With the old error's part in the new one, whitened. ``None`` if the new ``P`` is singular or wrong."""
    moved, noise = arithmetic.columns()
    columns = np.concatenate([moved, noise], axis=1)
    if after.P is None:
        root = from_columns(columns)
        return None if root.singular else (root, root.whiten(moved))
    root = factor(after.P, "the new P", after.eps, asymmetry=ASYMMETRY)
    gap = covariance_gap(white := root.whiten(columns))
    is_right = not root.singular and (gap is None or norm(gap) <= 2 * pace.gap + _USUAL_GAP)
    return (root, white[:, : moved.shape[1]]) if is_right else None


def _record_quick(step: Step, read: FilterStep, start: StepStart, quick: QuickStep, context: Context) -> Record:
    """Judge the innovation, tape the step, leave the track ready for the next, and record."""
    track, index, time, innovation = context.track, context.index, context.time, quick.innovation
    matrix, N, root, sensor, fault = quick.matrix, quick.arithmetic.N, quick.root, None, None
    if isinstance(read, Update) and read.z is not None and innovation is not None:
        claimed = matrix if read.propagation.claim else None
        sensor = context.sensors.name(step, track.origin, len(matrix), claimed, index)
        fault, used, nis = track.judge(sensor, innovation, context.limits), innovation.used, innovation.nis
        entry: tape.Update | tape.Predict = tape.Update(
            sensor, matrix, N, read.z, used, nis, quick.change, quick.x, root, time, index
        )
    else:
        entry = tape.Predict(matrix, N, quick.change, quick.x, root, time, index)
    context.taper.add(track, start, entry, root)
    unseen = quick.arithmetic if read.after.P is None else None
    end = StepEnd(index, step.kind, root, quick.x, read.after.P, unseen, x_before=start.estimate.x)
    track.leave(start, end, start.error.put_off(quick.G))
    return new_record(
        **context.heading(step.kind),
        sigma_point=step.sigma_point,
        status="ok" if fault is None else "flagged",
        causes=() if fault is None else ("innovation",),
        reason=step.note if fault is None else fault.reason,
        location=None if fault is None else calling_line(),
        carried=track.latest[1],
        sensor=sensor,
        nis=None if innovation is None else innovation.nis,
        innovation=() if innovation is None else innovation.normalised,
        disagreeing=track.disagreeing,
    )


def _jacobian(propagation: Propagation) -> tuple[Array, Array]:
    """In the user's units, and along the prior's root. A filter without one gets the slope through sigma points."""
    model, x, prior = propagation[:3]
    if propagation.claim is not None:
        J = propagation.J if propagation.claimed_J is None else propagation.claimed_J
        assert J is not None
        return propagation.claim.matrix, J
    assert model is not None
    if (own := propagation.filter_points) is not None:
        J = sigma_parts(model.subtract(own.outputs[1:], own.outputs[0]).T, own.spread)[0]
    else:
        J = sigma_parts(model.around(x, sigma_offsets(prior.rank, 1.0).dot(prior.S.T))[1], 1.0)[0]
    return prior.weights(J.T).T, J


def _innovation(step: Update, root: SquareRoot) -> Innovation | None:
    used, (model, x, *_) = step.innovation, step.propagation
    if step.z is None or step.z.size != root.rank:
        return None
    if used is None:
        claim, expected = step.propagation.claim, step.expected
        if expected is None:
            expected = model.value(x) if model is not None else claim and claim.matrix.dot(x)
        used = step.outputs.minus(step.z, np.asarray(expected), step.z.shape)
    found = innovation_of(used, root)
    # A large innovation may be an angle that is not wrapped.
    return found if found.nis < SUSPECT_TURN else None


def _moved(step: FilterStep, move: Array | None, root: SquareRoot) -> tuple[Array, Array] | None:
    """The new x and its change. ``move`` is an update's ``K ν``."""
    before, x, model = step.before, step.after.x, step.propagation.model
    if x is None and move is not None:
        return before.space.add(before.x, move[None], before.shape)[0], move
    if x is None:
        if model is None:
            return None
        x = model.value(step.propagation.mean)
    change = before.minus(x, step.propagation.mean)
    sound = all_finite(change) if move is None else norm(root.whiten_vector(change - move)) < _SAME_X
    return (x, change) if sound else None
