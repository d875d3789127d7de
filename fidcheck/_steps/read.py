"""Read the form that a user or an adapter has filled in, once, into a `Predict` or an `Update`."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._check.filter_step import Estimate, FilterStep, Predict, Shown, Update
from .._check.tolerances import ASYMMETRY, LEFT_BY_HAND, NEGLIGIBLE_GAP, RECOVERED_JACOBIAN
from .._diagnosis.rounding import coarse_type
from .._math.arrays import (
    EPS,
    Array,
    all_finite,
    as_floats,
    as_square,
    as_vector,
    precision,
    require_finite,
    side_of,
    square_norm,
)
from .._math.noise import Noise
from .._math.square_root import SquareRoot, agree, factor, joint
from .._measures.states import Labels
from .._probing.errors import Uncheckable
from .._probing.exact import Derivative, as_jacobian, evaluated, hessian_along
from .._probing.model import Model
from .._probing.propagation import EXACT_JACOBIAN, Claim, Propagation, filter_points
from .._probing.space import FLAT, Residual, Space
from .._probing.stencil import sigma_offsets, sigma_parts
from .._records.report import NoiseSource
from .start import StepStart
from .step import ModelOptions, Step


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
    outputs = space_of_outputs(step, before, options)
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


def space_of_outputs(step: Step, before: Estimate, options: ModelOptions) -> Space:
    return before.space if step.kind == "predict" else step.z_space or _space(options.space, step.angles, step.residual)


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


def read_propagation(
    step: Step, before: Estimate, prior: SquareRoot, outputs: Space, options: ModelOptions, early: Propagation | None
) -> Propagation:
    """``early`` is the one that was probed before the filter's method ran, whose model and derivatives stand."""
    if step.augmented:
        return _with_noise_as_input(step, before, prior, _model(step, before, outputs, options), options)
    if early is not None:
        model, mean = early.model, early.mean
    else:
        model = None if step.model is None else _model(step, before, outputs, options)
        mean = _starting_point(step, model, before.x, prior)
    point = (mean if step.at is None else as_floats(step.at, "at")).reshape(before.shape)

    noise, claim, name = Noise(step.noise, options.noise_name, step.real_noise), None, options.jacobian_name
    if step.jacobian is not None:
        claim = Claim(name, as_jacobian(_at(step.jacobian, point, step), prior.S.shape[0], name))
    if step.kind == "predict" and model is not None and outputs.plus is None:
        noise, claim = _sized_for_the_state(step, model, mean, prior, noise, claim)
    claimed = None if claim is None else claim.matrix.dot(prior.S)
    if model is None and claimed is None:
        raise ValueError(f"{options.name} is None, so {name} must be given")

    if early is not None:
        return Propagation(model, mean, prior, noise, early.J, early.H, claim, claimed)
    if model is None:
        return Propagation(None, mean, prior, noise, claimed, _exact_H(step.hessian, point, step, prior), claim)
    J = _exact_J(options.jacobian, point, step, prior)
    H = _exact_H(options.hessian if step.hessian is None else step.hessian, point, step, prior)
    own = None if step.evaluated is None else filter_points(prior, *step.evaluated)
    if not step.recovered:
        return Propagation(model, mean, prior, noise, J, H, claim, claimed, None, EXACT_JACOBIAN, own)
    # Each point of a replayed model is a whole step of the filter, and the real one is among them.
    shown = step.x_after if step.kind == "predict" else step.expected
    value = shown if step.vectorized and not step.sigma_point and precision(step.P) == EPS else None
    return Propagation(
        model, mean, prior, noise, J, H, claim, claimed, None, RECOVERED_JACOBIAN, own, value, NEGLIGIBLE_GAP
    )


def _model(step: Step, before: Estimate, outputs: Space, options: ModelOptions) -> Model:
    if not callable(step.model):
        raise ValueError(f"{options.name} must be a function of x, not {step.model!r}")
    vectorized = options.vectorized or step.vectorized
    return Model(step.model, options.name, before.shape, vectorized, before.space, outputs, step.args, step.kwargs)


def _at(derivative: Derivative, point: Array, step: Step) -> object:
    return evaluated(derivative, point, *step.args, **step.kwargs)


def _exact_J(jacobian: Derivative, point: Array, step: Step, prior: SquareRoot) -> Array | None:
    return None if jacobian is None else as_jacobian(_at(jacobian, point, step), len(prior.S), "jacobian").dot(prior.S)


def _exact_H(hessian: Derivative, point: Array, step: Step, prior: SquareRoot) -> Array | None:
    return None if hessian is None else hessian_along(_at(hessian, point, step), prior.S, "hessian")


def _with_noise_as_input(
    step: Step, before: Estimate, prior: SquareRoot, model: Model, options: ModelOptions
) -> Propagation:
    noise, n, function = Noise(step.noise, options.noise_name).root(side_of(step.noise)), len(before.x), model.function
    model.function = lambda point, *args, **kwargs: function(point[..., :n], point[..., n:], *args, **kwargs)
    model.shape, model.inputs = (n + len(noise.S),), FLAT
    return Propagation(model, np.pad(before.x, (0, len(noise.S))), joint(prior, noise), Noise(None, options.noise_name))


def _sized_for_the_state(
    step: Step, model: Model, mean: Array, prior: SquareRoot, noise: Noise, claim: Claim | None
) -> tuple[Noise, Claim | None]:
    """Tell a predict's model what size its output must have, or fit ``Q`` and ``F`` to that of its residual."""
    n = prior.S.shape[0]
    if model.outputs.residual is not None:
        shorter = model.outputs.minus(mean, mean, model.shape).size != n
        return _into_residual_space(step, model, mean, prior, claim) if shorter else (noise, claim)
    if claim is not None:
        model.size, model.sized_by = claim.matrix.shape[0], "F"
    elif np.shape(step.noise) == (n, n):
        model.size, model.sized_by = n, "Q"
    return noise, claim


def _into_residual_space(
    step: Step, model: Model, mean: Array, prior: SquareRoot, claim: Claim | None
) -> tuple[Noise, Claim | None]:
    """Map ``Q`` and ``F`` through a residual with fewer components than the state, as a quaternion's may have."""
    n, noise, value = len(mean), Noise(step.noise, "Q"), model.value(mean)
    steps = 1e-6 * (np.abs(value) + 1e3 * prior.sigma)
    steps[steps == 0] = steps.max()
    E = sigma_parts(model.subtract(value + steps * sigma_offsets(n, 1.0)[:-1], value).T, 1.0)[0] / steps
    if np.shape(step.noise) == (n, n):
        N = E.dot(noise.root(n).S)
        noise = Noise(N.dot(N.T), "Q")
    return noise, claim if claim is None or len(claim.matrix) != n else Claim("residual(F)", E.dot(claim.matrix))


def _starting_point(step: Step, model: Model | None, x: Array, prior: SquareRoot) -> Array:
    """The x that the last step left, if the user has already moved it through the model by hand; otherwise ``x``."""
    if model is None or step.x_earlier is None:
        return x
    earlier = as_floats(step.x_earlier, "x").ravel()
    if earlier.shape != x.shape or earlier.tobytes() == x.tobytes():
        return x
    try:
        moved = model(np.array([as_vector(earlier, "x")]))
        missed, travelled = (prior.whiten(model.subtract(point, x).T) for point in (moved, earlier[None]))
    except Exception:
        # An x from before the user set it up need not be in the model's domain.
        return x
    return earlier if square_norm(missed) < LEFT_BY_HAND**2 * square_norm(travelled) else x
