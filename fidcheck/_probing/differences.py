"""Differentiate a model along the columns of a covariance's root.

One evaluation of the stencil gives the derivatives and an estimate of their error. Only where that
estimate is suspect is the whole ladder of steps tried.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._math.arrays import EPS, Array
from .ladder import climb
from .model import Model
from .propagation import Propagation
from .resolution import coarseness, require_resolution
from .stencil import Stencil, stencil
from .step_size import Accuracy, Differences, StepSize, amplification, best_step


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
        found, truncation = climb(propagation, model.name, full, partial(_evaluate, propagation, model, full))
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
