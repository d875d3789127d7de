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
from .._probing.derivatives import differentiate
from .._probing.expansion import Expansion, expand
from .._probing.model import Model
from .._probing.space import whole_turns
from .._probing.step_size import StepSize
from . import estimate
from .error import CarriedError
from .rotation import KICK, Rotation
from .scouts import NEAR, NOISE_MARGIN, beyond, scout_direction, scouted

# The members wake once the recursion may have missed this many σ, or its own scatter is this many σ².
_MOST_UNSEEN, _MOST_SCATTER = 0.05, 0.02
# What the scouts find counts towards that at this share, as they lie so far out.
_SCOUTS_COUNT = 0.25
# The expansion has failed if it misses this many σ at the members, and this share of its own quadratic term.
_FAILED, _FAILED_SHARE = 0.1, 0.5


@dataclass(slots=True)
class ModelMemory:
    """What one step of a filter has learnt about its model, for the next."""

    step_size: StepSize = field(default_factory=StepSize)
    rotation: Rotation = field(default_factory=Rotation)
    # The filter's Jacobian has been found wrong, so it is not relied on until it is found right.
    jacobian_in_doubt: bool = False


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


def probe(
    step: FilterStep, plan: Plan, error: CarriedError, memory: ModelMemory, generator: np.random.Generator
) -> Probes:
    propagation, method = step.propagation, plan.method
    model, prior = propagation.model, propagation.prior
    if model is None or not prior.rank:
        return Probes(expand(propagation, differentiate(propagation, plan.order, plan.spread, memory.step_size)), error)
    count = method.members if isinstance(method, Ensemble) else Ensemble().members
    frugal = isinstance(method, Ensemble) and propagation.H is None

    # The far points go first, so that the mean is still the model's last call.
    y = scout_direction(prior, generator)
    probed = np.arange(0) if error.members is None else memory.rotation.turn(count := error.members.L.shape[1])
    ahead = [y, -y, NEAR * y] if frugal and propagation.claimed_J is not None else [y, -y]
    Y = np.column_stack([*ahead, _errors(error, probed)])
    defined, outputs = model.where_defined(propagation.mean, Y.T.dot(prior.S.T))
    derivatives = (
        estimate.without_differences(propagation, outputs) if frugal and not memory.jacobian_in_doubt else None
    )
    order = 1 if frugal else plan.order
    expansion = expand(propagation, derivatives or differentiate(propagation, order, plan.spread, memory.step_size))
    deviations = _deviations(model, expansion, Y, defined, outputs)
    if derivatives is not None and estimate.jacobian_is_suspect(expansion, Y, deviations, len(ahead)):
        expansion = expand(propagation, differentiate(propagation, 1, plan.spread, memory.step_size))
    memory.jacobian_in_doubt = frugal and estimate.jacobian_is_wrong(expansion)

    left, wraps = misses(step, expansion, Y, deviations)
    scouts = scouted(expansion, y, left, defined[:2].tolist() != [0, 1])
    far = _size(step, expansion, np.column_stack([scouts.even, scouts.odd])) * math.sqrt(2) + _sigma_point_miss(
        step, expansion
    )
    found = _size(step, expansion, left[:, len(ahead) :])
    bend = 0.0 if expansion.H is None else _size(step, expansion, expansion.H) * prior.rank / math.sqrt(2)
    turn = Turn(probed, Y[:, len(ahead) :], deviations[:, len(ahead) :]) if len(probed) else None
    if error.members is None:
        error = error._replace(unseen=error.unseen + _SCOUTS_COUNT * far)
        if far > KICK or error.unseen > _MOST_UNSEEN or error.recursion.scatter + bend**2 > _MOST_SCATTER:
            error = error.awake(count, generator)
    if error.members is not None and memory.rotation.surprised(found, far, len(probed), count):
        turn = _probe_all(model, expansion, error)
        left, wraps = misses(step, expansion, turn.errors, turn.deviations)
        found = _size(step, expansion, left)
    memory.rotation.note(found, far)
    if error.members is not None and not isinstance(method, SecondOrder):
        error = error.left_to_members()
    elif error.members is not None and found > max(_FAILED, _FAILED_SHARE * bend):
        error = error._replace(expansion_failed=True)

    remainder = None
    if frugal:
        samples = None if turn is None else (turn.errors, left[:, -len(turn.probed) :])
        expansion, remainder = estimate.measure_as_needed(expansion, plan, scouts, samples, memory.step_size)
    return Probes(expansion, error, turn, math.hypot(bend, found or far * _SCOUTS_COUNT), wraps, remainder)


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


def _errors(error: CarriedError, probed: Array) -> Array:
    if error.members is None:
        return np.zeros((error.recursion.rank, 0))
    errors: Array = error.members.L[:, probed] + error.members.D[:, probed]
    return errors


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


def _probe_all(model: Model, expansion: Expansion, error: CarriedError) -> Turn:
    assert error.members is not None
    x, prior = expansion.propagation[1:3]
    Y = error.members.L + error.members.D
    defined, outputs = model.where_defined(x, Y.T.dot(prior.S.T))
    # A model that caches its input is left at the mean.
    model.value(x)
    return Turn(np.arange(Y.shape[1]), Y, _deviations(model, expansion, Y, defined, outputs))


def _sigma_point_miss(step: FilterStep, expansion: Expansion) -> float:
    """The sigma points lie along the root's axes, which the scouts may not come near."""
    if expansion.slope is None:
        return 0.0
    gaps = np.concatenate([expansion.slope_gap(), expansion.bend_gap()], axis=1)
    noise = NOISE_MARGIN * expansion.white_noise * (1 + sum(expansion.derivatives.gains))
    return (
        _size(step, expansion, expansion.root.S.dot(beyond(gaps, noise))) * math.sqrt(gaps.shape[1])
        if square_norm(gaps) > 1e-12
        else 0.0
    )


def _size(step: FilterStep, expansion: Expansion, B: Array) -> float:
    """The rms size of errors in the model's output, (m, N), in σ of the new state."""
    if not B.size:
        return 0.0
    square = square_norm(expansion.root.whiten(B))
    if step.kind == "update" and not (noise := step.propagation.noise.root(len(B))).singular:
        # With the Kalman gain, Kᵀ (P⁺)⁻¹ K = R⁻¹ − S⁻¹.
        square = max(square_norm(noise.whiten(B)) - square, 0.0)
    return math.sqrt(square / B.shape[1]) if square < math.inf else 1e150
