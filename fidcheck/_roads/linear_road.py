"""The short road, for a step whose model is its matrix and whose arithmetic is right: read, audit, tape, record.

Such a step has nothing to probe, its measures are those of any linear map, and it leaves an ideal carried error as it
is. `read_linear` decides whether a step is one. Any other takes the full road, which can say what is wrong with it.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._audit.filter_step import Estimate, Fault
from .._audit.innovations import SUSPECT_TURN, Innovation, innovation_of
from .._audit.linear import Covariances, LinearAudit
from .._carried.continuity import StepEnd
from .._carried.forecast import ideal_forecast
from .._fitting.tape import Predict, Update
from .._math.arrays import EPS, Array, all_finite, norm
from .._math.lapack import identity
from .._measures.measure import Directions
from .._probing.space import FLAT
from .._records.fields import directions_of
from .._records.plot_data import PlotData, Subject
from .._records.report import Record, new_record
from .context import Context
from .locations import calling_line
from .step import Step
from .track import StepStart, Track

# An update's new x is x + K ν if it is within this many σ of it.
_SAME = 1e-6
_DOUBLE = np.dtype(float)


class LinearStep(NamedTuple):
    start: StepStart
    covariances: Covariances
    # The filter's new x, and that less its old one.
    x: Array
    change: Array
    # Of an update.
    z: Array | None = None
    innovation: Innovation | None = None


def read_linear(step: Step, track: Track, audit: LinearAudit) -> LinearStep | None:
    """``None`` unless the step is linear, has shown its result, and has got it right."""
    if not _is_a_plain_matrix(step):
        return None
    start = track.plain_start(Estimate(step.x.flatten(), step.P, EPS, step.x.shape, FLAT))
    if start is None or start.root.singular or not start.error.is_ideal:
        return None
    right = audit.covariances(start.root, step.jacobian, step.noise, step.P_after, step.kind == "update", step.gain)
    if right is None:
        return None
    x = step.x_after.flatten()
    change = x - start.estimate.x
    if right.K is None:
        return LinearStep(start, right, x, change) if all_finite(change) else None
    z = np.array(step.z, subok=True)
    if type(z) is not np.ndarray or z.dtype.kind not in "fi" or z.size != right.output.rank:
        return None
    z = z.astype(float, copy=False).ravel()
    innovation = innovation_of(z - right.matrix.dot(start.estimate.x), right.output)
    missed = norm(right.root.whiten_vector(change - right.K.dot(innovation.used)))
    # A large innovation may be an angle that is not wrapped.
    return (
        LinearStep(start, right, x, change, z, innovation) if missed < _SAME and innovation.nis < SUSPECT_TURN else None
    )


def record_linear(step: Step, linear: LinearStep, context: Context) -> Record:
    """Judge the innovation, tape the step, leave the track ready for the next, and record."""
    track, (start, (matrix, N, _, P, root, _), x, change, z, innovation) = context.track, linear
    sensor = fault = None
    if innovation is None or z is None:
        entry: Predict | Update = Predict(matrix, N, change, x, root, context.time, context.index)
    else:
        sensor = context.sensors.name(step, track.origin, z.size, matrix, context.index)
        fault = track.judge(sensor, innovation, context.limits)
        entry = Update(
            sensor, matrix, N, z, innovation.used, innovation.nis, change, x, root, context.time, context.index
        )
    context.taper.add(track, start, entry, root)
    track.leave(start, StepEnd(context.index, step.kind, root, x, P, x_before=start.estimate.x), start.error)
    return _record(step, linear, context, sensor, fault)


def _is_a_plain_matrix(step: Step) -> bool:
    """Whether the step is one matrix on flat states, in float64 arrays of the right shapes, and nothing else."""
    if (
        step.failure
        or step.unchecked
        or step.space
        or step.slip
        or step.sigma_point
        or step.tentative
        or step.angles
        or step.state_angles
    ):
        return False
    if not (step.model is step.hessian is step.at is step.residual is step.state_residual is step.plus is None):
        return False
    x, P, matrix, noise, new_x, new_P = step.x, step.P, step.jacobian, step.noise, step.x_after, step.P_after
    if not (type(x) is type(new_x) is type(P) is type(new_P) is type(matrix) is type(noise) is np.ndarray):
        return False
    n, m = x.size, x.size if step.kind == "predict" else matrix.size // (x.size or 1)
    if (P.shape, new_P.shape, new_x.size, matrix.shape, noise.shape) != ((n, n), (n, n), n, (m, n), (m, m)):
        return False
    K = step.gain
    has_gain = step.kind == "update" and type(K) is np.ndarray and K.shape == (n, m) and K.dtype is _DOUBLE
    return (
        K is None or has_gain
    ) and x.dtype is new_x.dtype is P.dtype is new_P.dtype is matrix.dtype is noise.dtype is _DOUBLE


def _record(step: Step, linear: LinearStep, context: Context, sensor: str | None, fault: Fault | None) -> Record:
    track, prior, innovation = context.track, linear.start.root, linear.innovation
    matrix, N, _, _, root, output = linear.covariances
    values = _linear_measures(context.measures, output.rank)
    directions = Directions(prior, output, identity(output.rank) if "mcr" in values else None, {}, {})
    return new_record(
        **values,
        **context.heading(step.kind),
        status="ok" if fault is None else "flagged",
        causes=() if fault is None else ("innovation",),
        reason=step.note if fault is None else fault.reason,
        location=None if fault is None else calling_line(),
        dimension=output.rank,
        directions=directions_of(directions),
        carried=ideal_forecast(root.rank, linear.start.stretch),
        sensor=sensor,
        nis=None if innovation is None else innovation.nis,
        innovation=() if innovation is None else innovation.normalised,
        disagreeing=track.disagreeing,
        plot_data=PlotData(
            Subject(lambda inputs: inputs @ (matrix @ prior.S).T, prior.rank, output, N, context.labels, None)
        ),
    )


@lru_cache(maxsize=64)
def _linear_measures(names: tuple[str, ...], dimension: int) -> dict[str, Any]:
    return {name: {"esmd": float(dimension), "mcr": 1.0}.get(name, 0.0) for name in names}
