"""Decide how closely to probe a step, so that the cost is in proportion to the danger.

Every step expands the model and tries two far points. The members are drawn only once those, or the curvature, show
that the error is no longer Gaussian. From then on some of them are probed at each step, and all on a surprise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._carried.error import CarriedError
from .._carried.members import ProbedMembers
from .._check.check import EVEN_GAIN, estimated
from .._check.filter_step import FilterStep
from .._check.tolerances import MOST_ESMDOLE, MOST_SLOPE_ERROR
from .._math.arrays import square_norm
from .._measures.methods import Plan, takes_hessians_in_turn
from .._measures.monte_carlo import Chunk
from .._measures.second_order import SecondOrder
from .._probing.curvature import Remainder, quadratic_remainder
from .._probing.derivatives import differentiate, with_sigma_points
from .._probing.errors import Uncheckable
from .._probing.expansion import Expansion, expand
from .._probing.step_size import StepSize
from .remainders import ModelMemory, Remainders, at_all_members, estimates, find_remainders, size_in_new_sigmas


class Probes(NamedTuple):
    expansion: Expansion
    error: CarriedError  # with its members drawn, if they are needed
    probed: ProbedMembers | None = None
    # The rms size, in σ of the new state, of what linearisation leaves out in this step.
    curvature: float = 0.0
    wraps: tuple[int, ...] = ()
    # For `true_moments`.
    remainder: Remainder | None = None
    chunks: Iterable[Chunk] | None = None
    # What the far points have found beyond the expansion, in σ, and the number of steps that this one stands for.
    far: float = 0.0
    stands_for: float = 1.0
    # The expansion to second order, if there is one. It is the model's own, whatever the filter's Jacobian.
    whole: Expansion | None = None


def probe_closely(
    step: FilterStep, plan: Plan, error: CarriedError, memory: ModelMemory, generator: np.random.Generator, count: int
) -> Probes:
    """``count`` is the number of members."""
    propagation = step.propagation
    if propagation.model is None or not propagation.prior.rank:
        return Probes(expand(propagation, differentiate(propagation, plan.order, plan.spread, memory.step_size)), error)

    found = find_remainders(step, plan, error.members, memory, generator)
    quadratic = size_of_quadratic_term(step, found.expansion)
    error, probed = error.having_missed(found.far_size), 0 if found.probed is None else found.probed.indices.size
    if error.members is None and error.needs_members(found.far_size, quadratic):
        error = error.with_members(count, generator)
    if error.members is not None:
        if memory.turns.is_surprised(found.size_at_members, found.far_size, probed, count):
            found = at_all_members(step, found, error.members)
        error = error.with_the_last_word_settled(isinstance(plan.method, SecondOrder), found.size_at_members)
    memory.turns.note(found.size_at_members, found.far_size, probed)

    expansion, remainder, members = found.expansion, None, found.probed
    if estimates(plan, propagation):
        expansion, remainder = measure_as_needed(found, plan, memory.step_size)
        members = None if members is None else members.about(expansion, found.expansion)
    curvature = math.hypot(quadratic, found.size_at_members or found.far_size / EVEN_GAIN)
    whole = None if expansion.derivatives.H is None else expansion
    if takes_hessians_in_turn(plan) and memory.wants_hessian(curvature) and whole is None:
        # No measure depends on it.
        with suppress(Uncheckable):
            whole = _in_full(expansion, plan, StepSize())[0]
    return Probes(expansion, error, members, curvature, found.wraps, remainder, far=found.far_size, whole=whole)


def size_of_quadratic_term(step: FilterStep, expansion: Expansion) -> float:
    """The rms of ``½ H[y, y]`` about its mean."""
    H, rank = expansion.H, expansion.J.shape[1]
    return 0.0 if H is None else size_in_new_sigmas(step, expansion, H) * rank / math.sqrt(2)


def measure_as_needed(remainders: Remainders, plan: Plan, step_size: StepSize) -> tuple[Expansion, Remainder | None]:
    """Without a `Remainder`, the expansion has the whole Hessian."""
    expansion, far = remainders.expansion, remainders.far
    _, errors, at_members = remainders.probed or (None, None, None)
    estimate, esmdole = estimated(expansion.root, far.parts, errors, at_members)
    is_calm = esmdole <= MOST_ESMDOLE and not expansion.root.reaches_null_space(far.parts)
    slope_is_in_doubt = far.undefined or (estimate.slope_error or 0.0) > MOST_SLOPE_ERROR
    if is_calm and slope_is_in_doubt and expansion.slope is None:
        expansion = _with_sigma_points(expansion, plan, step_size)
    if is_calm and _esmdole_at_sigma_points(expansion) <= MOST_ESMDOLE and not expansion.in_null_space:
        return expansion, estimate
    return _in_full(expansion, plan, step_size)


def _with_sigma_points(expansion: Expansion, plan: Plan, step_size: StepSize) -> Expansion:
    propagation, derivatives = expansion.propagation, expansion.derivatives
    if derivatives.gains[0]:
        # The Jacobian is only the slope through the filter's own points.
        return expand(propagation, differentiate(propagation, 1, plan.spread, step_size))
    return expand(propagation, with_sigma_points(propagation, derivatives._replace(root=expansion.root), plan.spread))


def _esmdole_at_sigma_points(expansion: Expansion) -> float:
    """That of the Hessian's diagonal."""
    curvature = expansion.curvature
    return 0.0 if curvature is None else square_norm(curvature.sum(axis=1)) / 4 + square_norm(curvature) / 2


def _in_full(expansion: Expansion, plan: Plan, step_size: StepSize) -> tuple[Expansion, Remainder | None]:
    propagation = expansion.propagation
    if plan.order == 2 or expansion.slope is None:
        expansion = expand(propagation, differentiate(propagation, plan.order, plan.spread, step_size))
    return expansion, None if plan.order == 2 else quadratic_remainder(expansion)
