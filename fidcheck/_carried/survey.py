"""Call the model near the mean, at the far points and at some members, and see what the expansion misses there."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._audit.filter_step import FilterStep
from .._math.arrays import Array, square_norm
from .._measures.methods import Plan
from .._probing.derivatives import Derivatives, differentiate
from .._probing.expansion import Expansion, expand
from .._probing.model import Model
from .._probing.space import whole_turns
from .._probing.step_size import StepSize
from . import estimate
from .error import CarriedError
from .far_points import NOISE_MARGIN, FarMisses, beyond, far_direction, far_misses
from .members import Members
from .rotation import Rotation

# A miss of fewer σ than this is not worth sizing up.
_TRIFLE = 1e-6


@dataclass(slots=True)
class ModelMemory:
    """What one step of a filter has learnt about its model, for the next."""

    step_size: StepSize = field(default_factory=StepSize)
    rotation: Rotation = field(default_factory=Rotation)
    # The filter's Jacobian has been found wrong, so it is not relied on until it is found right.
    jacobian_was_wrong: bool = False
    # Steps for which the far points still rest.
    rest: int = 0


class Turn(NamedTuple):
    """The members that were probed: their indices, their errors, (r, b), and ``g(x + e) − g(x)``, (m, b)."""

    probed: Array
    errors: Array
    deviations: Array


class Survey(NamedTuple):
    """The expansion, and what it misses at the far points and at the probed members. Sizes are as in `rms_size`."""

    expansion: Expansion
    far_miss: FarMisses | None
    at_far_points: float
    turn: Turn | None
    left: Array  # at the turn's members, (m, b)
    at_members: float
    wraps: tuple[int, ...]


def take_survey(
    step: FilterStep,
    plan: Plan,
    estimating: bool,
    error: CarriedError,
    memory: ModelMemory,
    generator: np.random.Generator,
) -> Survey:
    propagation, members = step.propagation, error.members
    model, x, prior = propagation[:3]
    assert model is not None
    y = far_direction(prior, generator)
    Y = np.array([y, -y]).T
    if members is not None:
        probed = memory.rotation.turn(members.L.shape[1])
        Y = np.concatenate([Y, members.L[:, probed] + members.D[:, probed]], axis=1)
    # The far points go first, so that the mean is still the model's last call.
    defined, outputs = model.where_defined(x, prior.S.dot(Y).T)

    def by_differences() -> Derivatives:
        return differentiate(propagation, 1 if estimating else plan.order, plan.spread, memory.step_size)

    given = estimate.without_differences(propagation, outputs) if estimating and not memory.jacobian_was_wrong else None
    expansion = expand(propagation, given or by_differences())
    deviations = _deviations(model, expansion, Y, defined, outputs)
    if given is not None and estimate.jacobian_is_suspect(expansion, Y, deviations):
        expansion = expand(propagation, by_differences())
    memory.jacobian_was_wrong = estimating and estimate.jacobian_is_wrong(expansion)

    left, wraps = misses(step, expansion, Y, deviations)
    far_miss = far_misses(expansion, y, left, len(defined) < 2 or defined[1] != 1)
    far = math.sqrt(2) * rms_size(step, expansion, far_miss.parts) + _sigma_point_miss(step, expansion)
    left, turn = left[:, 2:], None if members is None else Turn(probed, Y[:, 2:], deviations[:, 2:])
    return Survey(expansion, far_miss, far, turn, left, rms_size(step, expansion, left), wraps)


def without_far_points(step: FilterStep, plan: Plan, step_size: StepSize) -> Survey:
    expansion = expand(step.propagation, differentiate(step.propagation, plan.order, plan.spread, step_size))
    return Survey(expansion, None, _sigma_point_miss(step, expansion), None, expansion.J[:, :0], 0.0, ())


def with_all_members(step: FilterStep, survey: Survey, members: Members) -> Survey:
    expansion, Y = survey.expansion, members.L + members.D
    model, x, prior = expansion.propagation[:3]
    assert model is not None
    deviations = _deviations(model, expansion, Y, *model.where_defined(x, prior.S.dot(Y).T))
    # A model that caches its input is left at the mean.
    model.value(x)
    left, wraps = misses(step, expansion, Y, deviations)
    turn = Turn(np.arange(Y.shape[1]), Y, deviations)
    return survey._replace(turn=turn, left=left, at_members=rms_size(step, expansion, left), wraps=wraps)


def misses(step: FilterStep, expansion: Expansion, Y: Array, deviations: Array) -> tuple[Array, tuple[int, ...]]:
    """What the expansion leaves of the ``deviations`` at the columns of ``Y``, and the outputs that wrap there."""
    left, (value, noise) = expansion.misses(Y, deviations), (expansion.derivatives.value, expansion.derivatives.noise)
    # Where the model is not defined, the expansion is all that there is to go by.
    left = np.where(np.abs(left) > (0.0 if noise is None else NOISE_MARGIN * noise[:, None]), left, 0.0)
    wraps = [] if value is None else step.outputs.wrapping(value, left)
    # A whole turn only does harm in a filter that is known to subtract without wrapping.
    if wraps and not step.sigma_point and step.reported.innovation is None:
        left[wraps] -= whole_turns(left[wraps])
        return left, ()
    return left, tuple(wraps)


def _deviations(model: Model, expansion: Expansion, Y: Array, defined: Array, outputs: Array) -> Array:
    """(m, N), with NaN where the model is not defined."""
    value = expansion.derivatives.value
    assert value is not None
    if len(defined) == Y.shape[1]:
        return model.subtract(outputs, value).T
    deviations = np.full((len(expansion.J), Y.shape[1]), np.nan)
    if len(defined):
        deviations[:, defined] = model.subtract(outputs, value).T
    return deviations


def _sigma_point_miss(step: FilterStep, expansion: Expansion) -> float:
    """The sigma points lie along the root's axes, which the far points may not come near."""
    if expansion.slope is None:
        return 0.0
    gaps = np.concatenate([expansion.slope_gap(), expansion.bend_gap()], axis=1)
    if square_norm(gaps) < _TRIFLE**2:
        return 0.0
    noise = NOISE_MARGIN * expansion.white_noise * (1 + sum(expansion.derivatives.gains))
    return rms_size(step, expansion, expansion.root.S.dot(beyond(gaps, noise))) * math.sqrt(gaps.shape[1])


def rms_size(step: FilterStep, expansion: Expansion, B: Array) -> float:
    """The rms size of errors in the model's output, (m, N), in σ of the new state."""
    if not B.size:
        return 0.0
    square = square_norm(expansion.root.whiten(B))
    if step.kind == "update" and not (noise := step.propagation.noise.root(len(B))).singular:
        # With the Kalman gain, Kᵀ (P⁺)⁻¹ K = R⁻¹ − S⁻¹.
        square = max(square_norm(noise.whiten(B)) - square, 0.0)
    return math.sqrt(square / B.shape[1]) if square < math.inf else 1e150
