"""The part of one pass that checks the state: a mean is the model's, and an update moves ``x`` by ``K (z − h(x))``."""

from __future__ import annotations

from .._carried.error import CarriedError
from .._check import tolerances as most
from .._check.check import Checked, Covariances
from .._check.filter_step import FilterStep, Update, linear_x
from .._check.innovations import Innovation, innovation_of
from .._diagnosis.allowance import Allowance
from .._diagnosis.correction import Correction, covariance_of_z
from .._diagnosis.found import InDoubt, Result, change_in_a_predict, end_of, in_users_units
from .._diagnosis.slips import Arithmetic
from .._math.arrays import Array, all_finite, norm
from .._math.square_root import SquareRoot


def shift_of(step: FilterStep, linear: Covariances, value: Array, allowance: Allowance) -> Array | None:
    """By how much a sigma-point filter's mean, which is not the model's, moves the new state."""
    own, model = step.expected if type(step) is Update else step.after.x, step.propagation.model
    if own is None or model is None or own.tobytes() == value.tobytes():
        return None
    offset = model.minus(own, value)
    if not norm(linear.output.whiten_vector(offset)) <= allowance.of_mean + most.SAME_MEAN:
        raise InDoubt
    return linear.to_state(offset[:, None])[:, 0] if step.sigma_point else None


def result_of(
    step: FilterStep,
    linear: Covariances,
    J: Array,
    N: Array,
    value: Array | None,
    error: CarriedError,
    index: int,
    allowance: float = 0.0,
    checked: Checked | None = None,
) -> Result:
    """``value`` is the model's at the mean, if it has been called."""
    root, K, gap = linear.root, linear.K, 0.0 if linear.gap is None else norm(linear.gap)
    arithmetic = None if step.after.P is not None else Arithmetic(step.prior, J, N, K, step.propagation.claim)
    if type(step) is not Update or K is None:
        end = end_of(step, index, root, value, arithmetic, None, allowance)
        if (change := change_in_a_predict(step, end)) is None or not all_finite(change):
            raise InDoubt
        return Result(end, error, root, *in_users_units(step, J, N), change, None, None, gap)

    innovation = correction = move = None
    if step.z is not None or step.innovation is not None:
        output = linear.output if checked is None else covariance_of_z(step, linear.output, checked.moments)
        innovation = _innovation(step, value, output)
        move = K.dot(innovation.used)
        if step.after.x is None:
            plain = _unwrapped(step, value, innovation.used)
            correction = Correction(step.before, K, innovation.used, plain, linear.output.scale, root, allowance)
        elif not norm(root.whiten_vector(step.before.minus(step.after.x, step.before.x) - move)) <= most.SAME_X:
            raise InDoubt
    elif step.after.x is not None and not all_finite(step.after.x):
        raise InDoubt
    end = end_of(step, index, root, value, arithmetic, correction, allowance)
    return Result(end, error, root, *in_users_units(step, J, N), move, innovation, innovation and innovation.used, gap)


def _unwrapped(step: Update, value: Array | None, innovation: Array) -> Array | None:
    """``z − h(x)`` by plain subtraction, where that is another thing than the ``innovation``."""
    if step.outputs.flat or step.z is None or value is None or step.z.size != innovation.size:
        return None
    return step.z - value


def _innovation(step: Update, value: Array | None, output: SquareRoot) -> Innovation:
    """``z − h(x)``, which the filter's own has to agree with."""
    z, used, model = step.z, step.innovation, step.propagation.model
    expected = step.expected if step.expected is not None else linear_x(step) if model is None else value
    if z is None or (expected is None and used is None):
        raise InDoubt
    right = (
        used
        if expected is None
        else step.outputs.minus(z, expected, z.shape if model is None else model.output_shape or z.shape)
    )
    assert right is not None
    if right.shape != output.sigma.shape or (expected is not None and z.shape != expected.shape):
        raise InDoubt
    if (
        used is not None
        and used.tobytes() != right.tobytes()
        and not norm((used - right) / output.scale) <= most.SAME_X
    ):
        raise InDoubt
    found = innovation_of(right if used is None else used, output)
    if not found.nis < most.SUSPECT_TURN:
        raise InDoubt
    return found
