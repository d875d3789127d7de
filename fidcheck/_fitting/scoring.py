"""Fisher scoring: the likelihood of a world, its slope and its curvature, and the step to its maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .shadow import innovations, log_likelihood
from .terms import Terms

# A variance's derivative is taken over this share of its value.
_RELATIVE_STEP = 1e-4
# In one step a variance falls by at most this factor, and the logarithm of a time moves by at most this much.
_SHRINK, _TIME_STEP = 10.0, 1.2
# Added to the unit diagonal of the information, for parameters that the data cannot tell apart.
_RIDGE = 1e-9


class Score(NamedTuple):
    """At ``world``, by its parameters ``free``."""

    world: Array
    free: list[int]
    likelihood: float
    gradient: Array
    information: Array

    def covariance(self, chosen: Sequence[int]) -> Array:
        """Of the estimates of the ``chosen`` parameters, if the others are known."""
        at = [self.free.index(k) for k in chosen]
        return _solve(self.information[np.ix_(at, at)], np.eye(len(at)))


def score(terms: Terms, points: Sequence[tuple[Array, list[int]]]) -> list[Score]:
    """For each world and its free parameters, all in one pass of the shadow.

    With innovations ν of variance s, the information is ``Σ ∂ν ∂νᵀ / s + ½ ∂s ∂sᵀ / s²``. The derivatives are
    differences between neighbouring worlds.
    """
    steps = [np.array([_step(terms, world, k) for k in free]) for world, free in points]
    columns = []
    for (world, free), step in zip(points, steps, strict=True):
        columns.append(np.tile(world[:, None], 1 + len(free)))
        columns[-1][free, 1 + np.arange(len(free))] += step
    starts = np.cumsum([0, *(1 + len(free) for _, free in points)]).tolist()
    likelihoods = np.zeros(len(points))
    gradients = [np.zeros(len(free)) for _, free in points]
    informations = [np.zeros((len(free), len(free))) for _, free in points]

    for values, variances in innovations(terms.model, terms.worlds(np.concatenate(columns, axis=1))):
        likelihoods += log_likelihood(values[:, starts[:-1]], variances[:, starts[:-1]])
        for k, step in enumerate(steps):
            base, nudged = slice(starts[k], starts[k] + 1), slice(starts[k] + 1, starts[k + 1])
            v, s = values[:, base], variances[:, base]
            of_mean = (v - values[:, nudged]) / (np.sqrt(s) * step)
            of_variance = (variances[:, nudged] - s) / (s * step)
            gradients[k] += (v / np.sqrt(s))[:, 0].dot(of_mean) + 0.5 * (v * v / s - 1)[:, 0].dot(of_variance)
            informations[k] += of_mean.T.dot(of_mean) + 0.5 * of_variance.T.dot(of_variance)
    return [
        Score(world, free, float(likelihood), np.nan_to_num(gradient), np.nan_to_num(information))
        for (world, free), likelihood, gradient, information in zip(
            points, likelihoods, gradients, informations, strict=True
        )
    ]


def step_from(terms: Terms, at: Score, free: Sequence[int], dropped: Sequence[int] = ()) -> tuple[Array, float]:
    """The best world if the likelihood were quadratic, with ``dropped`` at their defaults, and what it would gain."""
    chosen = [*free, *dropped]
    places = [at.free.index(k) for k in chosen]
    gradient, information = at.gradient[places], at.information[np.ix_(places, places)]
    lowest, highest = np.array([_bounds(terms, at.world, k, dropped) for k in chosen]).reshape(-1, 2).T
    move, moving = (terms.default - at.world)[chosen], np.arange(len(chosen)) < len(free)
    while moving.any():
        move[moving] = 0.0
        move[moving] = _solve(information[moving][:, moving], (gradient - information.dot(move))[moving, None])[:, 0]
        outside = moving & ((move < lowest) | (move > highest))
        if not outside.any():
            break
        move[outside] = np.clip(move, lowest, highest)[outside]
        moving &= ~outside
    world = at.world.copy()
    world[chosen] += move
    return world, float(move.dot(gradient - information.dot(move) / 2))


def _step(terms: Terms, world: Array, k: int) -> float:
    parameter = terms.parameters[k]
    return max(parameter.step, _RELATIVE_STEP * world[k]) if parameter.is_variance else parameter.step


def _bounds(terms: Terms, world: Array, k: int, dropped: Sequence[int]) -> tuple[float, float]:
    """On one step of parameter k."""
    parameter, low, high = terms.parameters[k], -math.inf, math.inf
    if parameter.is_variance:
        # It may be taking over from a term that is dropped.
        low = min(world[j] for j in (k, *dropped) if terms.parameters[j].target == parameter.target) / _SHRINK
    elif parameter.target == "log_time":
        low, high = world[k] - _TIME_STEP, world[k] + _TIME_STEP
    return max(low, parameter.low) - world[k], min(high, parameter.high) - world[k]


def _solve(information: Array, right: Array) -> Array:
    """Parameters differ in their units, so it is scaled to a unit diagonal first."""
    scale = np.sqrt(information.diagonal())[:, None]
    scale = np.where(scale > 0, scale, 1.0)
    unit = information / scale / scale.T + _RIDGE * np.eye(len(scale))
    solved: Array = np.linalg.solve(unit, right / scale) / scale
    return solved
