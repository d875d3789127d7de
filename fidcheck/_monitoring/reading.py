"""Read what a user or an adapter has said about a step into arrays, or say what is wrong with it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._audit.filter_step import ASYMMETRY, Estimate, FilterStep, Reported
from .._audit.rounding import coarse_type
from .._math.arrays import Array, all_finite, as_floats, as_square, as_vector, precision, side_of, square_norm
from .._math.noise import Noise
from .._math.square_root import CovarianceError, SquareRoot, factor, joint
from .._measures.states import Labels
from .._probing.errors import Uncheckable
from .._probing.exact import as_jacobian, evaluated, hessian_along
from .._probing.filter_points import filter_points
from .._probing.model import Model
from .._probing.propagation import Claim, Propagation
from .._probing.space import FLAT, Residual, Space
from .._probing.stencil import sigma_offsets, sigma_parts
from .._records.report import NoiseSource
from .options import ModelOptions
from .step import Step
from .track import StepStart


def read_estimate(step: Step, users: Space) -> Estimate:
    """``users`` is the state's space as the monitor's keywords give it."""
    x = as_vector(step.x, "x")
    size = x.size if users.plus is None or np.ndim(step.P) == 0 else side_of(step.P)
    try:
        P = as_square(step.P, size, "P")
    except ValueError as error:
        smaller = np.ndim(step.P) == 2 and len(step.P) == len(step.P[0]) < size
        raise (
            ValueError(f"{error}. If P is that of an error state, pass plus= and residual=") if smaller else error
        ) from None
    if users == FLAT and step.kind == "predict":
        users = _space(step.angles, step.residual)
    elif users == FLAT:
        users = _space(step.state_angles, step.state_residual)
    return Estimate(x.ravel(), P, precision(step.P), x.shape or (1,), users, coarse_type(step.x))


def read_step(
    step: Step, start: StepStart, options: ModelOptions, labels: Labels, early: Propagation | None
) -> FilterStep:
    """``early`` is the propagation that was probed before the filter's method ran."""
    before, prior = _with_filters_plus(step, start), start.root
    if step.kind == "predict":
        outputs = before.space
    else:
        outputs = _space(step.angles, step.residual) if options.space == FLAT else options.space
    if step.augmented:
        propagation = _with_noise_as_input(step, before, prior, _model(step, before, outputs, options), options)
    else:
        propagation = _propagation(step, before, prior, outputs, options, early)
    reported = _reported(step, before)
    noise: NoiseSource = "declared"
    if step.kind == "predict" and reported.P is not None and not step.augmented:
        if _noise_was_used(step, propagation, reported):
            propagation = propagation._replace(likely_root=_full_root(reported.P, reported.eps))
        else:
            root, noise = factor(reported.P, "the new P", reported.eps, asymmetry=ASYMMETRY), "inferred"
            # A filter that has not used its Q need not have used its F either.
            own = propagation if step.noise is None else propagation._replace(claim=None, claimed_J=None)
            propagation = own._replace(reported_root=root, noise=Noise(None, "Q"))
    return FilterStep(step.kind, before, prior, propagation, outputs, reported, labels, step.sigma_point, noise)


def _full_root(P: Array, eps: float) -> SquareRoot | None:
    """What is wrong with any other ``P`` is for the audit to say."""
    try:
        root = factor(P, "the new P", eps, asymmetry=ASYMMETRY)
    except CovarianceError:
        return None
    return None if root.singular else root


def _space(angles: tuple[int, ...], residual: Residual | None) -> Space:
    return Space(angles, None if residual is np.subtract else residual)


def _with_filters_plus(step: Step, start: StepStart) -> Estimate:
    """A framework's own addition serves wherever its subtraction undoes it."""
    before = start.estimate
    if step.plus is not None and step.plus is not np.add and before.space.plus is None:
        space = before.space._replace(plus=step.plus)
        with suppress(ValueError, Uncheckable):
            space.require_round_trip(before.x, start.root, before.shape)
            if not space.flat:
                return before._replace(space=space)
    return before


def _model(step: Step, before: Estimate, outputs: Space, options: ModelOptions) -> Model:
    if not callable(step.model):
        raise ValueError(f"{options.name} must be a function of x, not {step.model!r}")
    vectorized = options.vectorized or step.vectorized
    return Model(step.model, options.name, before.shape, vectorized, before.space, outputs, step.args, step.kwargs)


def _propagation(
    step: Step, before: Estimate, prior: SquareRoot, outputs: Space, options: ModelOptions, early: Propagation | None
) -> Propagation:
    model, mean = None if step.model is None else _model(step, before, outputs, options), before.x
    if early is not None:
        model, mean = early.model, early.mean
    elif model is not None and step.x_earlier is not None:
        mean = _starting_point(model, mean, as_floats(step.x_earlier, "x").ravel(), prior)
    x, n = mean.reshape(before.shape), len(prior.S)
    point = x if step.at is None else as_floats(step.at, "at").reshape(before.shape)

    def at_point(derivative: Any) -> Any:
        return evaluated(derivative, point, *step.args, **step.kwargs)

    noise, claim = Noise(step.noise, options.noise_name), None
    if step.jacobian is not None:
        claim = Claim(options.jacobian_name, as_jacobian(at_point(step.jacobian), n, options.jacobian_name))
    if step.kind == "predict" and model is not None and outputs.residual is None and outputs.plus is None:
        if claim is not None:
            model.size, model.sized_by = len(claim.matrix), "F"
        elif np.shape(step.noise) == (n, n):
            model.size, model.sized_by = n, "Q"
    elif step.kind == "predict" and model is not None and outputs.plus is None:
        noise, claim = _into_residual_space(model, mean, prior, step.noise, claim)
    claimed = None if claim is None else claim.matrix.dot(prior.S)

    J, hessian = None, step.hessian if step.hessian is not None or model is None else options.hessian
    if model is None and claimed is None:
        raise ValueError(f"{options.name} is None, so {options.jacobian_name} must be given")
    if early is not None:
        return Propagation(model, mean, prior, noise, early.J, early.H, claim, claimed)
    if model is None:
        J, claimed = claimed, None
    elif options.jacobian is not None:
        J = as_jacobian(at_point(options.jacobian), n, "jacobian").dot(prior.S)
    H = None if hessian is None else hessian_along(at_point(hessian), prior.S, "hessian")
    own = None if step.evaluated is None else filter_points(prior, *step.evaluated)
    return Propagation(model, mean, prior, noise, J, H, claim, claimed, filter_points=own)


def _with_noise_as_input(
    step: Step, before: Estimate, prior: SquareRoot, model: Model, options: ModelOptions
) -> Propagation:
    noise, n = Noise(step.noise, options.noise_name).root(side_of(step.noise)), len(before.x)
    function: Callable[..., Any] = model.function
    model.function = lambda point, *args, **kwargs: function(point[..., :n], point[..., n:], *args, **kwargs)
    model.shape, model.inputs = (n + len(noise.S),), FLAT
    return Propagation(model, np.pad(before.x, (0, len(noise.S))), joint(prior, noise), Noise(None, options.noise_name))


def _reported(step: Step, before: Estimate) -> Reported:
    def flat(value: Any, name: str) -> Array | None:
        return None if value is None else as_floats(value, name).ravel()

    x, P, z = flat(step.x_after, "the new x"), None, flat(step.z, "z")
    if step.P_after is not None:
        resized = step.kind == "predict" and np.ndim(step.P_after) == 2
        P = as_square(step.P_after, side_of(step.P_after) if resized else len(before.P), "the new P")
    size = len(before.x) if P is None else len(before.x) + len(P) - len(before.P)
    changes_size = step.kind == "predict" and (P is None or (len(P) != len(before.P) and before.space.plus))
    if x is not None and len(x) != size and not (changes_size and len(x) == max(np.shape(step.x_after), default=1)):
        raise Uncheckable(
            f"the filter's new x has shape {np.shape(step.x_after)}, but it has {size} states. "
            "Check that x, z and the model's output are all flat or all columns"
        )
    if z is not None and not all_finite(z):
        raise Uncheckable("z is not finite: pass None for a missing measurement")
    expected, innovation = flat(step.expected, "the expected measurement"), flat(step.innovation, "the innovation")
    eps, S = precision(step.P_after), step.innovation_covariance
    return Reported(x, P, eps, step.gain, z, expected, innovation, S, step.sigma_points, coarse_type(step.x_after))


def _noise_was_used(step: Step, propagation: Propagation, reported: Reported) -> bool:
    """It was if it is declared, or if the new ``P`` is ``F P Fᵀ + Q``."""
    if step.noise is None or step.noise_declared:
        return step.noise is not None
    J, P = propagation.claimed_J if propagation.model is not None else propagation.J, reported.P
    if J is None or P is None or len(J) != len(P):
        return False
    N, variance = propagation.noise.root(len(J)).S, np.abs(P.diagonal())
    # The terms of F P Fᵀ may be far larger than their sum.
    slack = max(1e-6, 1e3 * reported.eps)
    return bool(((J.dot(J.T) + N.dot(N.T) - P) ** 2 <= slack**2 * variance * variance[:, None]).all())


def _into_residual_space(
    model: Model, mean: Array, prior: SquareRoot, Q: Any, claim: Claim | None
) -> tuple[Noise, Claim | None]:
    """Map ``Q`` and ``F`` through a residual with fewer components than the state, as a quaternion's may have."""
    n, noise = len(mean), Noise(Q, "Q")
    if model.outputs.subtract(mean[None], mean, model.shape).size == n:
        return noise, claim
    value = model.value(mean)
    steps = 1e-6 * (np.abs(value) + 1e3 * prior.sigma)
    steps[steps == 0] = steps.max()
    E = sigma_parts(model.subtract(value + steps * sigma_offsets(n, 1.0)[:-1], value).T, 1.0)[0] / steps
    if np.shape(Q) == (n, n):
        N = E.dot(noise.root(n).S)
        noise = Noise(N.dot(N.T), "Q")
    return noise, claim if claim is None or len(claim.matrix) != n else Claim("residual(F)", E.dot(claim.matrix))


def _starting_point(model: Model, x: Array, earlier: Array, prior: SquareRoot) -> Array:
    """``earlier`` if the user has already moved the state through the model by hand; otherwise ``x``."""
    if earlier.shape != x.shape or earlier.tobytes() == x.tobytes():
        return x
    try:
        moved = model(np.array([as_vector(earlier, "x")]))
        missed, travelled = (prior.whiten(model.subtract(point, x).T) for point in (moved, earlier[None]))
    except Exception:
        # An x from before the user set it up need not be in the model's domain.
        return x
    return earlier if square_norm(missed) < 1e-4 * square_norm(travelled) else x
