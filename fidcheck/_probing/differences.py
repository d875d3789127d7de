"""Differentiate a model along the columns of a covariance's root.

One evaluation of the stencil gives the derivatives and an estimate of their error. Only where that
estimate is suspect is the whole ladder of steps tried.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._math.arrays import EPS, Array
from .filter_points import FilterPoints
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
    attempt = partial(_attempt, propagation, model, sizer)

    reduced = _by_reduced_stencil(propagation, model, order, sizer, step)
    found, accuracy = reduced or attempt(full, step)
    if reduced is None:
        sizer.note_full_stencil(found, accuracy)
    if model.eps > EPS:
        require_resolution(model, x, prior)
    if accuracy.retry:
        found, accuracy = attempt(full, accuracy.best_step)
    sizer.note(accuracy)
    if accuracy.suspect:
        model.require_repeatable(x)
        found, truncation = climb(propagation, model.name, full, partial(_evaluate, propagation, model, full))
        accuracy = StepSize().judge(found)._replace(truncation=truncation)
        sizer.note_ladder(found, accuracy)
    return found, accuracy


def _by_reduced_stencil(
    propagation: Propagation, model: Model, order: int, sizer: StepSize, step: float
) -> tuple[Differences, Accuracy] | None:
    """A scalar model's cost is its number of calls. While it is smooth, about half of them can be spared."""
    rank, own = propagation.prior.rank, propagation.filter_points
    if not sizer.allows_reduced or (model.vectorized and not model.replayed):
        return None
    if own is not None and not (
        own.fit_a_stencil and (own.outer or order == 1 or sizer.suits_second_differences(own.spread))
    ):
        own = None
    if rank <= 2 if order == 2 else own is None:
        return None
    step = step if own is None or own.outer else own.spread
    found, accuracy = _attempt(propagation, model, sizer, stencil(rank, order, True), step, own)
    return (found, accuracy) if sizer.accepts_reduced(accuracy) else None


def _attempt(
    propagation: Propagation,
    model: Model,
    sizer: StepSize,
    points: Stencil,
    step: float,
    own: FilterPoints | None = None,
) -> tuple[Differences, Accuracy]:
    value, blocks, noise = _evaluate(propagation, model, points, step, own)
    if sizer.noise is not None and len(sizer.noise) == len(noise):
        noise = np.maximum(noise, sizer.noise)
    root = propagation.lincov_root(blocks[:, points.J], noise * amplification(1, step))
    found = Differences(points, step, value, blocks, noise, root)
    return found, sizer.judge(found)


def _evaluate(
    propagation: Propagation, model: Model, points: Stencil, step: float, own: FilterPoints | None = None
) -> tuple[Array, Array, Array]:
    """The value, the blocks, and the rounding that the outputs' size implies."""
    x, offsets = propagation.mean, points.offsets(step).dot(propagation.prior.S.T)
    outputs = model(model.points(x, offsets)) if own is None else own.completed(model, points, x, offsets)
    value, deviations = model.centred(outputs)
    reach = np.maximum.reduce(np.abs(deviations[:, : points.near_count]), axis=1)
    return value, points.differences(deviations, step), model.rounding(value, len(reach)) + model.eps * reach
