"""Read a step's model, its noise and its derivatives into a `Propagation`."""

from __future__ import annotations

import numpy as np

from .._audit.filter_step import Estimate
from .._math.arrays import Array, as_floats, as_vector, side_of, square_norm
from .._math.noise import Noise
from .._math.square_root import SquareRoot, joint
from .._probing.exact import Derivative, as_jacobian, evaluated, hessian_along
from .._probing.filter_points import filter_points
from .._probing.model import Model
from .._probing.propagation import EXACT_JACOBIAN, Claim, Propagation
from .._probing.space import FLAT, Space
from .._probing.stencil import sigma_offsets, sigma_parts
from .options import ModelOptions
from .step import Step

# The user has moved x by the model if that misses by less than this share of the way.
_BY_HAND = 0.01
# A Jacobian that replays have recovered is good to this many σ.
_RECOVERED = 1e-4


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

    noise, claim, name = Noise(step.noise, options.noise_name), None, options.jacobian_name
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
    tolerance = _RECOVERED if step.recovered else EXACT_JACOBIAN
    return Propagation(model, mean, prior, noise, J, H, claim, claimed, jacobian_tolerance=tolerance, filter_points=own)


def _model(step: Step, before: Estimate, outputs: Space, options: ModelOptions) -> Model:
    if not callable(step.model):
        raise ValueError(f"{options.name} must be a function of x, not {step.model!r}")
    vectorized = options.vectorized or step.vectorized
    model = Model(step.model, options.name, before.shape, vectorized, before.space, outputs, step.args, step.kwargs)
    # The user's own fx or hx is only vectorized by the monitor's keyword.
    model.replayed = step.recovered and step.vectorized
    return model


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
    return earlier if square_norm(missed) < _BY_HAND**2 * square_norm(travelled) else x
