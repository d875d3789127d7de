"""The short road, for a step whose model is its matrix and whose arithmetic is right: read, audit, tape, record.

Such a step has nothing to probe, its measures are those of any linear map, and it leaves an ideal carried error as it
is. `read_linear` decides whether a step is one. Any other takes the full road, which can say what is wrong with it.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._audit.filter_step import ASYMMETRY, Estimate
from .._audit.innovations import SUSPECT_TURN, Innovation, innovation_of
from .._audit.outcome import kalman_gain
from .._audit.slips import Arithmetic
from .._carried.continuity import StepEnd
from .._carried.forecast import ideal_forecast
from .._fitting.tape import Predict, Update
from .._math.arrays import EPS, Array, all_finite, square_norm
from .._math.lapack import cholesky, identity
from .._math.noise import noise_root
from .._math.square_root import CovarianceError, SquareRoot, covariance_gap, factor
from .._measures.measure import Directions
from .._probing.space import FLAT
from .._records.fields import directions_of
from .._records.plot_data import PlotData, Subject
from .._records.report import Record
from .context import Context
from .locations import calling_line
from .step import Step
from .track import StepStart

# An update's new x is x + K ν if it is within this many σ of it.
_SAME = 1e-6
_DOUBLE = np.dtype(float)


class LinearStep(NamedTuple):
    start: StepStart
    # F or H, and that along the prior's root.
    matrix: Array
    J: Array
    N: Array
    # The root of the output's covariance: that of the new P, or of S.
    output: SquareRoot
    x: Array
    P: Array
    root: SquareRoot
    # Of an update.
    z: Array | None = None
    innovation: Innovation | None = None


def read_linear(step: Step, context: Context) -> LinearStep | None:
    """``None`` unless the step is linear, has shown its result, and has got it right."""
    x, P, matrix, noise, new_x, new_P = arrays = step.x, step.P, step.jacobian, step.noise, step.x_after, step.P_after
    if not _is_plain(step) or not _are_doubles(arrays):
        return None
    n = x.size
    if not P.shape == new_P.shape == (n, n) or matrix.shape[1:] != (n,) or new_x.size != n:
        return None
    start = context.track.plain_start(Estimate(np.array(x).ravel(), P, EPS, x.shape, FLAT))
    if start is None or start.root.singular or not start.error.is_ideal or noise.shape != (len(matrix),) * 2:
        return None
    matrix, new_x, new_P = np.array(matrix), np.array(new_x).ravel(), np.array(new_P)
    try:
        N, root = noise_root(noise, "the noise").S, factor(new_P, "the new P", asymmetry=ASYMMETRY)
    except CovarianceError:
        return None
    linear = LinearStep(start, matrix, matrix.dot(start.root.S), N, root, new_x, new_P, root)
    if root.singular or not all_finite(new_x + start.estimate.x):
        return None
    return _audit_update(step, linear) if step.kind == "update" else linear if _has_right_P(linear, None) else None


def record_linear(step: Step, linear: LinearStep, context: Context) -> Record:
    start, matrix, J, N, output, x, P, root, z, innovation = linear
    track, index, before = context.track, context.index, start.estimate.x
    sensor = fault = None
    if innovation is None or z is None:
        entry: Predict | Update = Predict(matrix, N, x - before, x, root, context.time)
    else:
        sensor = context.sensors.name(step, track.origin, len(z), matrix)
        fault = track.judge(sensor, innovation, context.limits)
        entry = Update(sensor, matrix, N, z, innovation.used, innovation.nis, x - before, x, root, context.time)
    context.taper.add(track, start, entry, root)
    track.leave(start, StepEnd(index, step.kind, root, x, P, x_before=before), start.error)
    values = _linear_measures(context.measures, output.rank)
    directions = Directions(start.root, output, identity(output.rank) if "mcr" in values else None, {}, {})
    return Record(
        **values,
        index=index,
        kind=step.kind,
        time=context.time,
        limits=context.limits,
        track=track.label,
        origin=track.origin,
        status="ok" if fault is None else "flagged",
        causes=() if fault is None else ("innovation",),
        reason=step.note if fault is None else fault.reason,
        location=None if fault is None else calling_line(),
        dimension=output.rank,
        directions=directions_of(directions),
        carried=ideal_forecast(root.rank, start.stretch),
        sensor=sensor,
        nis=None if innovation is None else innovation.nis,
        innovation=() if innovation is None else innovation.normalised,
        disagreeing=track.disagreeing,
        plot_data=PlotData(Subject(lambda inputs: inputs @ J.T, root.rank, output, N, context.labels, None)),
    )


def _is_plain(step: Step) -> bool:
    """Whether the step is a matrix on flat states, with nothing else to it."""
    unusual = step.failure or step.unchecked or step.sigma_point or step.tentative or step.angles or step.state_angles
    extras = step.model, step.hessian, step.at, step.residual, step.state_residual, step.plus
    return not unusual and all([each is None for each in extras])  # noqa: C419 (a generator costs more)


def _are_doubles(arrays: tuple[object, ...]) -> bool:
    try:
        return all([each.dtype is _DOUBLE for each in arrays])  # type: ignore[attr-defined]  # noqa: C419
    except AttributeError:
        return False


def _has_right_P(linear: LinearStep, K: Array | None) -> bool:
    columns = Arithmetic(linear.start.root, linear.J, linear.N, K, None).columns()
    return covariance_gap(linear.root.whiten(np.concatenate(columns, axis=1))) is None


def _audit_update(step: Step, linear: LinearStep) -> LinearStep | None:
    start, H, J, N, _, x, _, root, _, _ = linear
    z, K, before = np.asanyarray(step.z).ravel(), step.gain, start.estimate.x
    lower = cholesky(J.dot(J.T) + N.dot(N.T))
    if (
        lower is None
        or type(z) is np.ma.MaskedArray
        or z.dtype.kind not in "fi"
        or z.shape != (len(H),)
        or N.size < len(z) ** 2
    ):
        return None
    output, z = SquareRoot(lower), np.array(z, float)
    K = kalman_gain(output, J, start.root.S) if K is None else np.asarray(K)
    if K.shape != H.shape[::-1] or K.dtype is not _DOUBLE or not K.any() or not _has_right_P(linear, K):
        return None
    innovation = innovation_of(z - H.dot(before), output)
    missed = square_norm(root.whiten_vector(x - before - K.dot(innovation.used)))
    if not (missed < _SAME**2 and innovation.nis < SUSPECT_TURN):
        return None
    return LinearStep(start, H, J, N, output, x, linear.P, root, z, innovation)


@lru_cache(maxsize=64)
def _linear_measures(names: tuple[str, ...], dimension: int) -> dict[str, Any]:
    return {name: {"esmd": float(dimension), "mcr": 1.0}.get(name, 0.0) for name in names}
