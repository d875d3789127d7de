"""Decide how closely to probe a step: when the members wake, when all are probed, and when it is measured in full."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._audit.filter_step import FilterStep
from .._measures.ensemble import Ensemble
from .._measures.methods import Plan
from .._measures.monte_carlo import Chunk
from .._measures.second_order import SecondOrder
from .._probing.curvature import Remainder
from .._probing.derivatives import differentiate
from .._probing.expansion import Expansion, expand
from . import estimate
from .error import CarriedError
from .far_points import EVEN_GAIN
from .rotation import KICK
from .survey import ModelMemory, Turn, rms_size, take_survey, with_all_members, without_far_points

# The members wake once the recursion may have missed this many σ, or its own scatter is this many σ².
_MOST_UNSEEN, _MOST_SCATTER = 0.05, 0.02
# What the far points find counts towards that at this share, as they lie so far out.
_FAR_SHARE = 0.15
# The expansion has failed if it misses this many σ at the members, and this share of its own quadratic term.
_FAILED, _FAILED_SHARE = 0.1, 0.5
# Far points that find fewer σ than this beyond a Hessian rest for some steps, while the sigma points keep watch.
# Those of an update never do, as a precise bearing may pass its wrap in one step.
_QUIET, _REST = 1e-4, 3


class Probes(NamedTuple):
    expansion: Expansion
    error: CarriedError  # with its members woken, if they are needed
    turn: Turn | None = None
    # The rms size, in σ of the new state, of what linearisation leaves out in this step.
    bend: float = 0.0
    wraps: tuple[int, ...] = ()
    # For `true_moments`.
    remainder: Remainder | None = None
    chunks: Iterable[Chunk] | None = None


def probe(
    step: FilterStep, plan: Plan, error: CarriedError, memory: ModelMemory, generator: np.random.Generator, count: int
) -> Probes:
    propagation, method, rank = step.propagation, plan.method, step.propagation.prior.rank
    if propagation.model is None or not rank:
        return Probes(expand(propagation, differentiate(propagation, plan.order, plan.spread, memory.step_size)), error)
    estimating = isinstance(method, Ensemble) and propagation.H is None
    if memory.rest and error.members is None:
        survey, memory.rest = without_far_points(step, plan, memory.step_size), memory.rest - 1
    else:
        survey = take_survey(step, plan, estimating, error, memory, generator)
        may_rest = step.kind == "predict" and isinstance(method, SecondOrder) and plan.spread is not None
        memory.rest = _REST if may_rest and survey.at_far_points < _QUIET else 0
    expansion, far = survey.expansion, survey.at_far_points
    # The rms of ½ H[y, y] about its mean.
    bend = 0.0 if expansion.H is None else rms_size(step, expansion, expansion.H) * rank / math.sqrt(2)

    if error.members is None:
        error = error._replace(unseen=error.unseen + _FAR_SHARE * far)
        if far > KICK or error.unseen > _MOST_UNSEEN or error.recursion.scatter + bend**2 > _MOST_SCATTER:
            error = error.awake(count, generator)
    if error.members is not None:
        if memory.rotation.surprised(survey.at_members, far, survey.left.shape[1], count):
            survey = with_all_members(step, survey, error.members)
        if not isinstance(method, SecondOrder):
            error = error.left_to_members()
        elif survey.at_members > max(_FAILED, _FAILED_SHARE * bend):
            error = error._replace(expansion_failed=True)
    memory.rotation.note(survey.at_members, far)

    turn, remainder = survey.turn, None
    if estimating and survey.far_miss is not None:
        samples = None if turn is None else (turn.errors, survey.left)
        expansion, remainder = estimate.measure_as_needed(expansion, plan, survey.far_miss, samples, memory.step_size)
    bend = math.hypot(bend, survey.at_members or far / EVEN_GAIN)
    return Probes(expansion, error, turn, bend, survey.wraps, remainder)
