"""Make a step's calls of the model: for its derivatives, for the scouts, and for the members whose turn it is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._audit.filter_step import FilterStep
from .._math.arrays import Array, square_norm
from .._measures.ensemble import Ensemble
from .._measures.methods import Plan
from .._measures.monte_carlo import Chunk
from .._measures.second_order import SecondOrder
from .._probing.curvature import Remainder
from .._probing.derivatives import Derivatives, differentiate
from .._probing.expansion import Expansion, expand
from .._probing.model import Model
from .._probing.space import whole_turns
from .._probing.step_size import StepSize
from . import estimate
from .error import CarriedError
from .members import Members
from .rotation import KICK, Rotation
from .scouts import EVEN_GAIN, NOISE_MARGIN, Scouted, beyond, scout_direction, scouted

# The members wake once the recursion may have missed this many σ, or its own scatter is this many σ².
_MOST_UNSEEN, _MOST_SCATTER = 0.05, 0.02
# What the scouts find counts towards that at this share, as they lie so far out.
_SCOUTS_COUNT = 0.15
# The expansion has failed if it misses this many σ at the members, and this share of its own quadratic term.
_FAILED, _FAILED_SHARE = 0.1, 0.5
# A miss of fewer σ than this is not worth sizing up.
_TRIFLE = 1e-6
# Scouts that find fewer σ than this beyond a Hessian rest for some steps, while the sigma points keep watch.
# Those of an update never do, as a precise bearing may pass its wrap in one step.
_QUIET, _REST = 1e-4, 3


@dataclass(slots=True)
class ModelMemory:
    """What one step of a filter has learnt about its model, for the next."""

    step_size: StepSize = field(default_factory=StepSize)
    rotation: Rotation = field(default_factory=Rotation)
    # The filter's Jacobian has been found wrong, so it is not relied on until it is found right.
    jacobian_in_doubt: bool = False
    # Steps for which the scouts still rest.
    rest: int = 0


class Turn(NamedTuple):
    """The members that were probed: their indices, their errors, (r, b), and ``g(x + e) − g(x)``, (m, b)."""

    probed: Array
    errors: Array
    deviations: Array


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


class _Survey(NamedTuple):
    """The expansion, and what it misses at the scouts and at the members whose turn it is. Sizes are as in `_size`."""

    expansion: Expansion
    scouts: Scouted | None
    at_scouts: float
    turn: Turn | None
    left: Array  # at the turn's members, (m, b)
    at_members: float
    wraps: tuple[int, ...]


def probe(
    step: FilterStep, plan: Plan, error: CarriedError, memory: ModelMemory, generator: np.random.Generator
) -> Probes:
    propagation, method = step.propagation, plan.method
    if propagation.model is None or not propagation.prior.rank:
        return Probes(expand(propagation, differentiate(propagation, plan.order, plan.spread, memory.step_size)), error)
    count = method.members if isinstance(method, Ensemble) else Ensemble.members
    estimating = isinstance(method, Ensemble) and propagation.H is None
    if memory.rest and error.members is None:
        survey, memory.rest = _without_scouts(step, plan, memory.step_size), memory.rest - 1
    else:
        survey = _survey(step, plan, estimating, error, memory, generator)
        may_rest = step.kind == "predict" and isinstance(method, SecondOrder) and plan.spread is not None
        memory.rest = _REST if may_rest and survey.at_scouts < _QUIET else 0
    expansion, far = survey.expansion, survey.at_scouts
    # The rms of ½ H[y, y] about its mean.
    bend = 0.0 if expansion.H is None else _size(step, expansion, expansion.H) * propagation.prior.rank / math.sqrt(2)

    if error.members is None:
        error = error._replace(unseen=error.unseen + _SCOUTS_COUNT * far)
        if far > KICK or error.unseen > _MOST_UNSEEN or error.recursion.scatter + bend**2 > _MOST_SCATTER:
            error = error.awake(count, generator)
    if error.members is not None:
        if memory.rotation.surprised(survey.at_members, far, survey.left.shape[1], count):
            survey = _with_all_members(step, survey, error.members)
        if not isinstance(method, SecondOrder):
            error = error.left_to_members()
        elif survey.at_members > max(_FAILED, _FAILED_SHARE * bend):
            error = error._replace(expansion_failed=True)
    memory.rotation.note(survey.at_members, far)

    turn, remainder = survey.turn, None
    if estimating and survey.scouts is not None:
        samples = None if turn is None else (turn.errors, survey.left)
        expansion, remainder = estimate.measure_as_needed(expansion, plan, survey.scouts, samples, memory.step_size)
    bend = math.hypot(bend, survey.at_members or far / EVEN_GAIN)
    return Probes(expansion, error, turn, bend, survey.wraps, remainder)


def _survey(
    step: FilterStep,
    plan: Plan,
    estimating: bool,
    error: CarriedError,
    memory: ModelMemory,
    generator: np.random.Generator,
) -> _Survey:
    propagation, members = step.propagation, error.members
    model, x, prior = propagation[:3]
    assert model is not None
    y = scout_direction(prior, generator)
    Y = np.array([y, -y]).T
    if members is not None:
        probed = memory.rotation.turn(members.L.shape[1])
        Y = np.concatenate([Y, members.L[:, probed] + members.D[:, probed]], axis=1)
    # The far points go first, so that the mean is still the model's last call.
    defined, outputs = model.where_defined(x, prior.S.dot(Y).T)

    def by_differences() -> Derivatives:
        return differentiate(propagation, 1 if estimating else plan.order, plan.spread, memory.step_size)

    given = estimate.without_differences(propagation, outputs) if estimating and not memory.jacobian_in_doubt else None
    expansion = expand(propagation, given or by_differences())
    deviations = _deviations(model, expansion, Y, defined, outputs)
    if given is not None and estimate.jacobian_is_suspect(expansion, Y, deviations):
        expansion = expand(propagation, by_differences())
    memory.jacobian_in_doubt = estimating and estimate.jacobian_is_wrong(expansion)

    left, wraps = misses(step, expansion, Y, deviations)
    scouts = scouted(expansion, y, left, len(defined) < 2 or defined[1] != 1)
    far = math.sqrt(2) * _size(step, expansion, scouts.parts) + _sigma_point_miss(step, expansion)
    left, turn = left[:, 2:], None if members is None else Turn(probed, Y[:, 2:], deviations[:, 2:])
    return _Survey(expansion, scouts, far, turn, left, _size(step, expansion, left), wraps)


def _without_scouts(step: FilterStep, plan: Plan, step_size: StepSize) -> _Survey:
    expansion = expand(step.propagation, differentiate(step.propagation, plan.order, plan.spread, step_size))
    return _Survey(expansion, None, _sigma_point_miss(step, expansion), None, expansion.J[:, :0], 0.0, ())


def _with_all_members(step: FilterStep, survey: _Survey, members: Members) -> _Survey:
    expansion, Y = survey.expansion, members.L + members.D
    model, x, prior = expansion.propagation[:3]
    assert model is not None
    deviations = _deviations(model, expansion, Y, *model.where_defined(x, prior.S.dot(Y).T))
    # A model that caches its input is left at the mean.
    model.value(x)
    left, wraps = misses(step, expansion, Y, deviations)
    turn = Turn(np.arange(Y.shape[1]), Y, deviations)
    return survey._replace(turn=turn, left=left, at_members=_size(step, expansion, left), wraps=wraps)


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
    """The sigma points lie along the root's axes, which the scouts may not come near."""
    if expansion.slope is None:
        return 0.0
    gaps = np.concatenate([expansion.slope_gap(), expansion.bend_gap()], axis=1)
    if square_norm(gaps) < _TRIFLE**2:
        return 0.0
    noise = NOISE_MARGIN * expansion.white_noise * (1 + sum(expansion.derivatives.gains))
    return _size(step, expansion, expansion.root.S.dot(beyond(gaps, noise))) * math.sqrt(gaps.shape[1])


def _size(step: FilterStep, expansion: Expansion, B: Array) -> float:
    """The rms size of errors in the model's output, (m, N), in σ of the new state."""
    if not B.size:
        return 0.0
    square = square_norm(expansion.root.whiten(B))
    if step.kind == "update" and not (noise := step.propagation.noise.root(len(B))).singular:
        # With the Kalman gain, Kᵀ (P⁺)⁻¹ K = R⁻¹ − S⁻¹.
        square = max(square_norm(noise.whiten(B)) - square, 0.0)
    return math.sqrt(square / B.shape[1]) if square < math.inf else 1e150
