"""Pose a filter's step as a propagation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import Array, as_floats, as_vector, square_norm
from ._assess import Claim
from ._borrow import borrow
from ._derivatives import as_jacobian, evaluated, hessian_along
from ._frame import Propagation
from ._model import Model
from ._noise import Noise
from ._options import ModelOptions
from ._root import Root, joint
from ._stencil import sigma_offsets, sigma_parts
from ._step import Step


def pose(step: Step, x: Array, prior: Root, options: ModelOptions) -> tuple[Propagation, Claim | None]:
    """``x`` is in the user's shape."""
    noise = Noise(step.noise, options.noise_name)
    model = None if step.model is None else _model(step, step.model, x, options)
    mean, n = x.ravel(), x.size
    if step.augmented:
        assert model is not None
        inputs = noise.root(len(np.atleast_2d(step.noise)))
        model.function, model.shape = _with_noise(model.function, n), (n + len(inputs.S),)
        mean = np.concatenate([mean, np.zeros(len(inputs.S))])
        return Propagation(model, mean, joint(prior, inputs), Noise(None, options.noise_name)), None

    if model is not None and step.x_earlier is not None:
        mean = _starting_point(model, mean, as_floats(step.x_earlier, "x").ravel(), prior)
        x = mean.reshape(x.shape)
    problem = Propagation(model, mean, prior, noise)
    if step.evaluated is not None:
        problem.borrowed = borrow(prior, *step.evaluated)
    rows = n if step.kind == "predict" and (model is None or model.residual is None) else None
    claim = None
    if step.jacobian is not None:
        name = options.jacobian_name
        claim = Claim(name, as_jacobian(evaluated(step.jacobian, x, *step.args, **step.kwargs), n, name, rows))
    if step.kind == "predict" and model is not None and model.residual is not None:
        claim = _into_residual_space(problem, model, step, claim)
    if claim is not None:
        problem.claimed_J = claim.matrix.dot(prior.S)
    if model is None:
        if problem.claimed_J is None:
            raise ValueError(f"{options.name} is None, so {options.jacobian_name} must be given")
        problem.J, problem.claimed_J = problem.claimed_J, None
        problem.H = np.zeros((len(problem.J), 0))
    elif options.jacobian is not None:
        exact = evaluated(options.jacobian, x, *step.args, **step.kwargs)
        problem.J = as_jacobian(exact, n, "jacobian", rows).dot(prior.S)
    hessian = step.hessian if step.hessian is not None or model is None else options.hessian
    if hessian is not None:
        problem.H = hessian_along(evaluated(hessian, x, *step.args, **step.kwargs), prior.S, "hessian", rows)
    if model is not None and rows is not None:
        model.size, model.sized_by = rows, "x"
    return problem, claim


def _model(step: Step, function: Callable[..., Any], x: Array, options: ModelOptions) -> Model:
    if not callable(function):
        raise ValueError(f"{options.name} must be a function of x, not {function!r}")
    own = options.residual is not None or options.angles
    angles, residual = (options.angles, options.residual) if own else (step.angles, step.residual)
    residual = None if residual is np.subtract else residual
    vectorized = options.vectorized or step.vectorized
    return Model(function, options.name, x.shape, vectorized, angles, residual, step.args, step.kwargs)


def _into_residual_space(problem: Propagation, model: Model, step: Step, claim: Claim | None) -> Claim | None:
    """Map ``Q`` and ``F`` through a residual with fewer components than the state, as a quaternion's may have."""
    mean, n = problem.mean, len(problem.mean)
    model.output_shape = model.shape
    if model.subtract(mean[None], mean).size == n:
        return claim
    value = model(np.array([mean]))[0]
    steps = 1e-6 * (np.abs(value) + 1e3 * problem.prior.sigma)
    steps[steps == 0] = steps.max()
    E = sigma_parts(model.subtract(value + steps * sigma_offsets(n, 1.0)[:-1], value).T, 1.0)[0] / steps
    if np.shape(step.noise) == (n, n):
        N = E.dot(problem.noise.root(n).S)
        problem.noise = Noise(N.dot(N.T), "Q")
    return claim if claim is None or len(claim.matrix) != n else Claim("residual(F)", E.dot(claim.matrix))


def _with_noise(function: Callable[..., Any], n: int) -> Callable[..., Any]:
    return lambda point, *args, **kwargs: function(point[..., :n], point[..., n:], *args, **kwargs)


def _starting_point(model: Model, x: Array, earlier: Array, prior: Root) -> Array:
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
