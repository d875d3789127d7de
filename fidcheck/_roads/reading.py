"""Read the form that a user or an adapter has filled in, once, into a `Predict` or an `Update`."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._audit.filter_step import ASYMMETRY, Estimate, FilterStep, Predict, Shown, Update
from .._audit.rounding import coarse_type
from .._math.arrays import Array, all_finite, as_floats, as_square, as_vector, precision, require_finite, side_of
from .._math.noise import Noise
from .._math.square_root import agree, factor
from .._measures.states import Labels
from .._probing.errors import Uncheckable
from .._probing.propagation import Propagation
from .._probing.space import FLAT, Residual, Space
from .._records.report import NoiseSource
from .model_reading import read_propagation
from .options import ModelOptions
from .step import Step
from .track import StepStart


def read_estimate(step: Step, users: Space) -> Estimate:
    """``users`` is the state's space as the monitor's keywords give it."""
    users = step.space or users
    x = as_vector(step.x, "x") if users.plus is None else require_finite(as_floats(step.x, "x"), "x")
    size = x.size if users.plus is None or np.ndim(step.P) == 0 else side_of(step.P)
    try:
        P = as_square(step.P, size, "P")
    except ValueError as error:
        smaller = np.ndim(step.P) == 2 and len(step.P) == len(step.P[0]) < size
        hint = ". If P is that of an error state, pass plus= and residual=, or quaternions=" * smaller
        raise ValueError(f"{error}{hint}") from None
    own = (step.angles, step.residual) if step.kind == "predict" else (step.state_angles, step.state_residual)
    return Estimate(x.ravel(), P, precision(step.P), x.shape or (1,), _space(users, *own), coarse_type(step.x))


def read_P(step: Step) -> Array:
    """By itself, and so at any size. A scalar has that of x."""
    shape = step.P.shape if type(step.P) is np.ndarray else np.shape(step.P)
    return as_square(step.P, max(shape) if shape else np.size(step.x), "P")


def read_step(
    step: Step, start: StepStart, options: ModelOptions, labels: Labels, early: Propagation | None
) -> FilterStep:
    """``early`` is the propagation that was probed before the filter's method ran."""
    before, prior = _with_filters_plus(step, start), start.root
    of_z = step.z_space or _space(options.space, step.angles, step.residual)
    outputs = before.space if step.kind == "predict" else of_z
    propagation = read_propagation(step, before, prior, outputs, options, early)
    after = _shown(step, before)
    if step.kind == "predict":
        propagation, noise = _with_its_noise(step, propagation, after)
        return Predict(before, prior, propagation, after, labels, step.sigma_point, step.sigma_points, outputs, noise)
    z = _flat(step.z, "z")
    if z is not None and not all_finite(z):
        raise Uncheckable("z is not finite: pass None for a missing measurement")
    return Update(
        before, prior, propagation, after, labels, step.sigma_point, step.sigma_points, outputs,
        rejected=_is_unchanged(before, after),
        K=step.gain,
        z=z,
        expected=_flat(step.expected, "the expected measurement"),
        innovation=_flat(step.innovation, "the innovation"),
        S=step.innovation_covariance,
    )  # fmt: skip


def _space(users: Space, angles: tuple[int, ...], residual: Residual | None) -> Space:
    """The monitor's keywords come before the filter's own way to subtract."""
    residual = None if residual is np.subtract else residual
    return Space(angles, residual) if users == FLAT and (angles or residual is not None) else users


def _with_filters_plus(step: Step, start: StepStart) -> Estimate:
    """A framework's own addition serves wherever its subtraction undoes it."""
    before = start.estimate
    if step.plus is None or step.plus is np.add or before.space.plus is not None or before.space.flat:
        return before
    space = before.space._replace(plus=step.plus)
    with suppress(ValueError, Uncheckable):
        space.require_round_trip(before.x, start.root, before.shape)
        return before._replace(space=space)
    return before


def _flat(value: object, name: str) -> Array | None:
    return None if value is None else as_floats(value, name).ravel()


def _shown(step: Step, before: Estimate) -> Shown:
    if step.x_after is None and step.P_after is None:
        return Shown()
    x, P, states = _flat(step.x_after, "the new x"), None, before.P.shape[0]
    if step.P_after is not None:
        may_resize = step.kind == "predict" and np.ndim(step.P_after) == 2
        P = as_square(step.P_after, len(step.P_after) if may_resize else states, "the new P")
    size = before.x.size if P is None else before.x.size + P.shape[0] - states
    if x is not None and x.size != size and not _may_have_any_size(step, before, P):
        raise Uncheckable(
            f"the filter's new x has shape {np.shape(step.x_after)}, but it has {size} states. "
            "Check that x, z and the model's output are all flat or all columns"
        )
    return Shown(x, P, precision(step.P_after), coarse_type(step.x_after))


def _may_have_any_size(step: Step, before: Estimate, P: Array | None) -> bool:
    """A predict may add or drop states. Its new P says how many numbers that makes in x, except on a manifold."""
    is_vector = np.size(step.x_after) == max(np.shape(step.x_after), default=1)
    size_is_open = P is None or (len(P) != len(before.P) and before.space.plus is not None)
    return step.kind == "predict" and is_vector and size_is_open


def _is_unchanged(before: Estimate, after: Shown) -> bool:
    same_P = after.P is not None and after.P.tobytes() == before.P.tobytes()
    return same_P and (after.x is None or np.array_equal(after.x, before.x))


def _with_its_noise(step: Step, propagation: Propagation, after: Shown) -> tuple[Propagation, NoiseSource]:
    """Where the filter has not used a known Q, its noise is whatever its new P holds beyond the model."""
    if after.P is None or step.augmented or _has_used_its_Q(step, propagation, after.P, after.eps):
        return propagation, "declared"
    root = factor(after.P, "the new P", after.eps, asymmetry=ASYMMETRY)
    # A filter that has not used its Q need not have used its F either.
    own = propagation if step.noise is None else propagation._replace(claim=None, claimed_J=None)
    return own._replace(reported_root=root, noise=Noise(None, "Q")), "inferred"


def _has_used_its_Q(step: Step, propagation: Propagation, P: Array, eps: float) -> bool:
    """It has if that is declared, or if the new ``P`` is ``F P Fᵀ + Q``."""
    if step.noise is None or step.noise_declared:
        return step.noise is not None
    J = propagation.claimed_J if propagation.model is not None else propagation.J
    if J is None or len(J) != len(P):
        return False
    N = propagation.noise.root(len(J)).S
    # The terms of F P Fᵀ may be far larger than their sum.
    slack = max(1e-6, 1e3 * eps)
    return agree(J.dot(J.T) + N.dot(N.T), P, slack)
