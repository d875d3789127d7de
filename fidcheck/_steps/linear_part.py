"""The part of one pass that every step has: its new P follows from its matrices, and its new x from its gain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._carried.error import CarriedError
from .._check.check import Covariances, check_covariances, kalman_gain, new_columns
from .._check.filter_step import FilterStep, Update, linear_x
from .._check.innovations import Innovation, innovation_of
from .._check.tolerances import ASYMMETRY, SAME_X, SUSPECT_TURN
from .._diagnosis.correction import Correction, covariance_of_z
from .._diagnosis.found import InDoubt, Result, change_in_a_predict, end_of, in_users_units
from .._diagnosis.slips import Arithmetic
from .._math.arrays import Array, all_finite, as_shape, norm
from .._math.square_root import SquareRoot, factor, from_columns
from .._measures.moments import Moments


class LinearPart(NamedTuple):
    # The Jacobian along the prior's root, and the noise's root.
    J: Array
    noise: SquareRoot
    covariances: Covariances
    # The whitened size of the gap in the new P.
    gap: float


def gain_of(step: FilterStep) -> Array | None:
    """The filter's own, if it has shown one."""
    if not isinstance(step, Update) or step.K is None:
        return None
    if type(step.K) is np.ndarray and step.K.ndim == 2:
        return step.K.copy()
    n = len(step.prior.S)
    return as_shape(step.K, (n, np.size(step.K) // n), "K")


def linear_part(step: FilterStep, J: Array, K: Array | None) -> LinearPart:
    """Without a gain ``K``, an update has Kalman's."""
    S, noise, output = step.prior.S, step.propagation.noise.root(len(J)), None
    if isinstance(step, Update):
        output = _root_of(J, noise.S)
        K = kalman_gain(output, J, S) if K is None else K
        # A noiseless measurement takes from the rank, and a gate leaves no gain.
        if noise.rank < len(J) or K.shape != J.T.shape or not np.count_nonzero(K):
            raise InDoubt
    columns = new_columns(S, J, noise.S, K)
    root = _root_of(*columns) if step.after.P is None else factor(step.after.P, "the new P", asymmetry=ASYMMETRY)
    if root.singular:
        raise InDoubt
    covariances = check_covariances(columns, K, output or root, root)
    if covariances.gap is None:
        return LinearPart(J, noise, covariances, 0.0)
    # Sigma points have added to a predict's new P, which is then not LinCov's.
    return LinearPart(J, noise, covariances._replace(output=output or _root_of(*columns)), norm(covariances.gap))


def result_of(
    step: FilterStep,
    part: LinearPart,
    error: CarriedError,
    index: int,
    value: Array | None = None,
    moments: Moments | None = None,
    allowance: float = 0.0,
) -> Result:
    """Where the model has been called: its ``value`` at the mean, its ``moments``, and the gap that is no fault."""
    J, noise, (output, root, K, *_), gap = part
    arithmetic = None if step.after.P is not None else Arithmetic(step.prior, J, noise.S, K, step.propagation.claim)
    matrix, N = in_users_units(step, J, noise.S)
    if not isinstance(step, Update) or K is None:
        end = end_of(step, index, root, value, arithmetic, None, allowance)
        if (change := change_in_a_predict(step, end)) is None or not all_finite(change):
            raise InDoubt
        return Result(end, error, root, matrix, N, change, gap=gap)

    before, new_x = step.before, step.after.x
    if step.z is None:
        if step.innovation is not None or (new_x is not None and not all_finite(new_x)):
            raise InDoubt
        return Result(
            end_of(step, index, root, value, arithmetic, None, allowance), error, root, matrix, N, None, gap=gap
        )

    innovation = _innovation(step, step.z, value, output if moments is None else covariance_of_z(step, output, moments))
    used, correction = innovation.used, None
    move = K.dot(used)
    if new_x is None:
        unwrapped = None if step.outputs.flat or value is None or step.z.size != used.size else step.z - value
        correction = Correction(before, K, used, unwrapped, output.scale, root, allowance)
    elif not norm(root.whiten_vector(before.minus(new_x, before.x) - move)) <= SAME_X:
        raise InDoubt
    end = end_of(step, index, root, value, arithmetic, correction, allowance)
    return Result(end, error, root, matrix, N, move, innovation, used, gap)


def _root_of(*columns: Array) -> SquareRoot:
    return from_columns(np.concatenate(columns, axis=1))


def _innovation(step: Update, z: Array, value: Array | None, root: SquareRoot) -> Innovation:
    """The filter's own, which has to agree with ``z − h(x)``. ``root`` is that of its covariance."""
    used, model = step.innovation, step.propagation.model
    expected = step.expected if step.expected is not None else linear_x(step) if model is None else value
    if expected is not None:
        if expected.shape != z.shape:
            raise InDoubt
        right = step.outputs.minus(z, expected, (model and model.output_shape) or z.shape)
        used = right if used is None else used
        if used.tobytes() != right.tobytes() and not norm((used - right) / root.scale) <= SAME_X:
            raise InDoubt
    if used is None or used.shape != root.sigma.shape:
        raise InDoubt
    innovation = innovation_of(used, root)
    if not innovation.nis < SUSPECT_TURN:
        raise InDoubt
    return innovation
