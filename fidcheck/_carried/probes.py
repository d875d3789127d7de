"""Decide how closely to probe a step, so that the cost is in proportion to the danger.

Every step expands the model and tries two far points. The members are drawn only once those, or the curvature, show
that the error is no longer Gaussian. From then on some of them are probed at each step, and all on a surprise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._audit.filter_step import FilterStep
from .._measures.methods import Plan
from .._measures.monte_carlo import Chunk
from .._measures.second_order import SecondOrder
from .._probing.curvature import Remainder
from .._probing.derivatives import differentiate
from .._probing.expansion import Expansion, expand
from .error import CarriedError
from .estimate import measure_as_needed
from .far_points import EVEN_GAIN
from .members import ProbedMembers
from .remainders import ModelMemory, Remainders, at_all_members, estimates, find_remainders, size_in_new_sigmas
from .rotation import MOST_PER_MEMBER

# The members are drawn once the recursion may have missed this many σ, or its own scatter is this many σ².
_MOST_MISSED, _MOST_SCATTER = 0.05, 0.02
# What the far points find counts towards that at this share, as they lie so far out.
_FAR_SHARE = 0.15
# The expansion has failed if it misses this many σ at the members.
_FAILED = 0.1


class Probes(NamedTuple):
    expansion: Expansion
    error: CarriedError  # with its members drawn, if they are needed
    probed: ProbedMembers | None = None
    # The rms size, in σ of the new state, of what linearisation leaves out in this step.
    bend: float = 0.0
    wraps: tuple[int, ...] = ()
    # For `true_moments`.
    remainder: Remainder | None = None
    chunks: Iterable[Chunk] | None = None
    # What the far points have found that nothing carries, in σ, and the number of steps that this one stands for.
    missed: float = 0.0
    stands_for: float = 1.0


def probe(
    step: FilterStep, plan: Plan, error: CarriedError, memory: ModelMemory, generator: np.random.Generator, count: int
) -> Probes:
    """``count`` is the number of members."""
    propagation = step.propagation
    if propagation.model is None or not propagation.prior.rank:
        return Probes(expand(propagation, differentiate(propagation, plan.order, plan.spread, memory.step_size)), error)

    found = find_remainders(step, plan, error.members, memory, generator)
    quadratic = _size_of_quadratic_term(step, found.expansion)
    missed = _FAR_SHARE * found.far_size if error.members is None else 0.0
    if error.members is None:
        error = error.having_missed(missed)
        if _needs_members(error, found, quadratic):
            error = error.with_members(count, generator)
    if error.members is not None:
        probed = 0 if found.probed is None else found.probed.indices.size
        if memory.rotation.is_surprised(found.size_at_members, found.far_size, probed, count):
            found = at_all_members(step, found, error.members)
        error = _with_the_last_word_settled(error, plan, found)
    memory.rotation.note(found.size_at_members, found.far_size)

    expansion, remainder, members = found.expansion, None, found.probed
    if estimates(plan, propagation):
        expansion, remainder = measure_as_needed(found, plan, memory.step_size)
        members = None if members is None else members.about(expansion, found.expansion)
    bend = math.hypot(quadratic, found.size_at_members or found.far_size / EVEN_GAIN)
    return Probes(expansion, error, members, bend, found.wraps, remainder, missed=missed)


def _size_of_quadratic_term(step: FilterStep, expansion: Expansion) -> float:
    """The rms of ``½ H[y, y]`` about its mean."""
    H, rank = expansion.H, expansion.J.shape[1]
    return 0.0 if H is None else size_in_new_sigmas(step, expansion, H) * rank / math.sqrt(2)


def _needs_members(error: CarriedError, found: Remainders, quadratic: float) -> bool:
    beyond_the_expansion = found.far_size > MOST_PER_MEMBER or error.missed > _MOST_MISSED
    return beyond_the_expansion or error.recursion.scatter + quadratic**2 > _MOST_SCATTER


def _with_the_last_word_settled(error: CarriedError, plan: Plan, found: Remainders) -> CarriedError:
    """The members have it over the recursion where that has no Hessian, or where the Hessian has failed."""
    if not isinstance(plan.method, SecondOrder):
        return error.left_to_members()
    return error._replace(expansion_failed=True) if found.size_at_members > _FAILED else error
