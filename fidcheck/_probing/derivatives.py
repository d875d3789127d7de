"""A model's derivatives along the columns of a covariance's root: the user's, or else by differences.

One evaluation of the stencil gives the derivatives and an estimate of their error. Only where that estimate is suspect
is the whole ladder of steps tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._math.arrays import EPS, Array, norm, row_norms
from .._math.square_root import SquareRoot
from .errors import Uncheckable
from .model import Model
from .propagation import Propagation
from .stencil import SPREAD, Stencil, sigma_offsets, sigma_parts, stencil
from .step_size import STEPS, Accuracy, Differences, StepSize, amplification, best_step

# From a step to the model's value, the stencil's blocks and the rounding that the outputs' size implies.
Evaluate = Callable[[float], tuple[Array, Array, Array]]
# The coarsest rounding of a state that can be worked with, in σ.
_COARSEST = 0.1
# A move, in σ, that a model with such rounding would not notice.
_FINE = 0.007


class Derivatives(NamedTuple):
    """Along the columns of the prior's root, in the output's own units."""

    J: Array  # (m, r)
    H: Array | None = None  # (m, r²)
    value: Array | None = None
    # The first and second differences through sigma points at `spread`, both (m, r).
    slope: Array | None = None
    curvature: Array | None = None
    spread: float = SPREAD
    # Per output: the noise of one evaluation, and the error of an entry of J and of H.
    noise: Array | None = None
    J_error: Array | float = 0.0
    H_error: Array | float = 0.0
    # By how much the noise is multiplied in those entries, where they come from differences.
    gains: tuple[float, float] = (0.0, 0.0)
    truncation: float = 0.0  # in the whitened J
    # LinCov's root and the whitened noise, where they had to be found on the way.
    root: SquareRoot | None = None
    white_noise: float | None = None


def differentiate(propagation: Propagation, order: int, spread: float | None, sizer: StepSize) -> Derivatives:
    """Derivatives up to ``order``, and sigma points at ``spread`` unless that is ``None``."""
    model, prior, J, H = propagation.model, propagation.prior, propagation.J, propagation.H
    if model is None:
        assert J is not None
        return Derivatives(J, H)
    if prior.rank == 0:
        value = model.value(propagation.mean)
        return Derivatives(np.zeros((model.subtract(value[None], value).size, 0)), value=value)
    if J is not None and (order == 1 or H is not None):
        return with_sigma_points(propagation, Derivatives(J, H), spread)

    order = 1 if H is not None else order
    (stencil, step, value, blocks, noise, root), accuracy = differences(propagation, model, order, sizer)
    gains = amplification(1, step) * (J is None), amplification(2, step) * (order == 2)
    found = Derivatives(
        blocks[:, stencil.J] if J is None else J,
        blocks[:, stencil.H] if order == 2 else H,
        value,
        blocks[:, stencil.slope],
        blocks[:, stencil.curvature],
        SPREAD,
        noise,
        noise * gains[0],
        noise * gains[1],
        gains,
        accuracy.truncation * (J is None),
        root,
        accuracy.noise,
    )
    return found if spread in (None, SPREAD) else with_sigma_points(propagation, found, spread)


def with_sigma_points(propagation: Propagation, derivatives: Derivatives, spread: float | None) -> Derivatives:
    model, x, prior = propagation.model, propagation.mean, propagation.prior
    assert model is not None
    if spread is None:
        return derivatives._replace(value=model.value(x))
    value, deviations = model.around(x, sigma_offsets(prior.rank, spread) @ prior.S.T)
    require_resolution(model, x, prior)
    noise = model.rounding(value, len(deviations)) + model.eps * np.abs(deviations).min(axis=1)
    if derivatives.noise is not None:
        noise = np.maximum(noise, derivatives.noise)
    slope, curvature = sigma_parts(deviations, spread)
    return derivatives._replace(
        value=value, slope=slope, curvature=curvature, spread=spread, noise=noise, white_noise=None
    )


def differences(propagation: Propagation, model: Model, order: int, sizer: StepSize) -> tuple[Differences, Accuracy]:
    x, prior = propagation.mean, propagation.prior
    require_resolution(model, x, prior)
    step = sizer.step or best_step(order, EPS * max(coarseness(x, prior)), 0.0)
    full = stencil(prior.rank, order)
    attempt = partial(_attempt, propagation, model, sizer, full)
    found, accuracy = attempt(step)
    if model.eps > EPS:
        require_resolution(model, x, prior)
    if accuracy.retry:
        found, accuracy = attempt(accuracy.best_step)
    sizer.note(accuracy)
    if accuracy.suspect:
        model.require_repeatable(x)
        found, truncation = _climb(propagation, model.name, full, partial(_evaluate, propagation, model, full))
        accuracy = StepSize().judge(found)._replace(truncation=truncation)
        sizer.note_ladder(found, accuracy)
    return found, accuracy


def _attempt(
    propagation: Propagation,
    model: Model,
    sizer: StepSize,
    points: Stencil,
    step: float,
) -> tuple[Differences, Accuracy]:
    value, blocks, noise = _evaluate(propagation, model, points, step)
    if sizer.noise is not None and len(sizer.noise) == len(noise):
        noise = np.maximum(noise, sizer.noise)
    root = propagation.lincov_root(blocks[:, points.J], noise * amplification(1, step))
    found = Differences(points, step, value, blocks, noise, root)
    return found, sizer.judge(found)


def _evaluate(propagation: Propagation, model: Model, points: Stencil, step: float) -> tuple[Array, Array, Array]:
    """The value, the blocks, and the rounding that the outputs' size implies."""
    x, offsets = propagation.mean, points.offsets(step).dot(propagation.prior.S.T)
    outputs = model(model.points(x, offsets))
    value, deviations = model.centred(outputs)
    reach = np.maximum.reduce(np.abs(deviations[:, : points.near_count]), axis=1)
    return value, points.differences(deviations, step), model.rounding(value, len(reach)) + model.eps * reach


def _climb(propagation: Propagation, name: str, stencil: Stencil, evaluate: Evaluate) -> tuple[Differences, float]:
    """Of a ladder of steps, the differences at the one that agrees best with the next, and their whitened error."""
    steps = STEPS[::2]
    values, blocks, roundings = zip(*map(evaluate, steps), strict=True)
    response = row_norms(blocks[0][:, : stencil.curvature.stop])
    misfits = np.array([row_norms(each[:, stencil.misfit]) for each in blocks]) / math.sqrt(stencil.checks)
    noise = np.maximum(roundings[-1], _noise_floor(misfits, response))

    def change(k: int, block: slice, power: int) -> Array:
        """How a derivative moves from step k to the next, beyond what noise explains."""
        moved = row_norms(blocks[k][:, block] - blocks[k + 1][:, block]) / math.sqrt(stencil.rank**power)
        beyond: Array = np.maximum(moved - 2 * noise * amplification(power, steps[k + 1]), 0.0)
        return beyond

    def error(k: int) -> float:
        total = change(k, stencil.J, 1) + change(k, stencil.H, 2) + noise * amplification(stencil.order, steps[k])
        return float((total / np.where(response > 0, response, np.inf)).max())

    k = min(range(len(steps) - 1), key=error)
    step, best, noise = steps[k], blocks[k], np.maximum(noise, roundings[k])
    # A slope that is all truncation, as that of x³ at 0, is no slope.
    best[row_norms(best[:, stencil.J]) < 1.1 * change(k, stencil.J, 1), stencil.J] = 0.0
    root = propagation.lincov_root(best[:, stencil.J], noise * amplification(1, step))
    jumping = (root.sigma == 0) & (noise > 1e4 * roundings[k])
    if jumping.any() and not root.reaches_null_space(best[:, stencil.slope.start : stencil.curvature.stop], noise):
        raise Uncheckable(f"output {jumping.argmax()} of {name} only jumps or jitters, so it has no slope to check")
    moved = root.whiten(best[:, stencil.J] - blocks[k + 1][:, stencil.J])
    return Differences(stencil, step, values[k], best, noise, root), norm(moved)


def _noise_floor(misfits: Array, response: Array) -> Array:
    """The part of the misfits, (steps, m), that does not shrink with the step."""
    wider, narrower = misfits[:-1], misfits[1:]
    # Rounding can hide from the smallest steps, which move no bit. A plateau that is small beside
    # the model's response is such rounding; a large one is a true feature, such as a saturation.
    plateau = (narrower > wider / 3) & (narrower < 0.05 * response)
    # A smooth misfit falls 64-fold from one step to the next.
    finest = (narrower - wider / 32)[-2:].max(axis=0)
    floor: Array = np.maximum(np.where(plateau, narrower, 0.0).max(axis=0), finest)
    return floor


def coarseness(x: Array, prior: SquareRoot) -> list[float]:
    """``|x| / σ`` for each state. On a manifold the two do not pair up, and it is taken to be zero."""
    if len(x) != len(prior.S):
        return [0.0]
    return [abs(a) / s if s else 0.0 for a, s in zip(x.tolist(), prior.sigma.tolist(), strict=True)]


def require_resolution(model: Model, x: Array, prior: SquareRoot) -> None:
    """Refuse a state whose σ is lost in its rounding, in the precision that the model has shown so far."""
    ratios = coarseness(x, prior)
    worst = max(ratios)
    if worst * model.eps <= _COARSEST:
        return
    if worst * EPS <= _COARSEST and model.eps_guessed and not prior.singular:
        # x − 1e10 only looks like float32: it responds to a move that float32 could not make.
        coarse = np.array(ratios) * model.eps > _COARSEST
        if model.deviations(x, (_FINE * prior.sigma * coarse)[None]).any():
            return
    kind = "float64" if model.eps == EPS else "the model's float32"
    raise Uncheckable(
        f"state {ratios.index(worst)} is {worst:.1g} times its σ, which {kind} precision cannot resolve. "
        "Shift the origin, or compute with more digits"
    )
