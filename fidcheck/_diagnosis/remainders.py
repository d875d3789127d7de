"""Expand the model, and find its remainder ``g(x + e) − g(x) − G e − ½ H[e, e]`` at the far points and at members.

Sizes are in σ of the filter's new ``P``, since that is what the remainder becomes an error of.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._carried.error import CarriedError
from .._carried.members import Members, ProbedMembers, Turns
from .._check.filter_step import FilterStep, Update
from .._check.probe import EVEN_AND_ODD, far_points, known_slope
from .._check.tolerances import NEGLIGIBLE_MISMATCH, NOISE_MARGIN
from .._math.arrays import Array, all_finite, norm, square_norm
from .._measures.ensemble import Ensemble
from .._measures.methods import Plan
from .._probing.derivatives import Derivatives, differentiate
from .._probing.differences import require_resolution
from .._probing.expansion import Expansion, expand
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._probing.space import whole_turns
from .._probing.step_size import StepSize

# The most diagnoses in a row before one pass is tried again.
_LONGEST_WAIT = 32
# An `Ensemble` takes a whole Hessian once a model has bent the error by so many σ, and then after each so many more.
_FIRST_HESSIAN, _NEXT_HESSIAN = 0.05, 0.5
# A slope that the far points doubt is tried again at this share of their distance.
_NEAR = 1e-3


class FarRemainder(NamedTuple):
    """What an expansion misses at the two far points, in the output's units."""

    parts: Array  # the even and the odd one, (m, 2)
    # A far point lay outside the model's domain.
    undefined: bool


def far_remainder(expansion: Expansion, y: Array, misses: Array, undefined: bool) -> FarRemainder:
    """From the ``misses`` at ``± y``, (m, 2), less what the errors of the derivatives explain."""
    parts, noise, (in_J, in_H) = misses.dot(EVEN_AND_ODD), expansion.derivatives.noise, expansion.derivatives.gains
    if noise is not None:
        reach = norm(y)
        parts = beyond(parts, noise[:, None] * (NOISE_MARGIN + in_H * reach**2, NOISE_MARGIN * (1 + in_J * reach)))
    return FarRemainder(parts, undefined)


def beyond(values: Array, noise: Array | float) -> Array:
    """With zero for each value that is within the ``noise``."""
    kept: Array = values * (np.abs(values) > noise)
    return kept


@dataclass(slots=True)
class ModelMemory:
    """What one step of a filter has learnt about its model, for the next."""

    step_size: StepSize = field(default_factory=StepSize)
    turns: Turns = field(default_factory=Turns)
    # The filter's Jacobian has been found wrong, so it is not relied on until it is found right.
    jacobian_was_wrong: bool = False
    # The diagnoses that are due before one pass is tried, as a model's first step has one, and the next such wait.
    _wait: int = 1
    _back_off: int = 1
    #: The curvature, in σ, that may yet pass before a method without Hessians takes one for the remedies.
    until_hessian: float = _FIRST_HESSIAN

    def is_calm(self, error: CarriedError) -> bool:
        """Whether one pass is worth trying. Only a diagnosis follows a model's rounding."""
        return not (self._wait or self.jacobian_was_wrong or error.rounding is not None or self.until_hessian < 0)

    def passed(self, curvature: float) -> None:
        self._back_off = max(self._back_off - 1, 1)
        self.until_hessian -= curvature

    def wants_hessian(self, curvature: float) -> bool:
        """At a step with this ``curvature``."""
        is_due = self.until_hessian < curvature
        self.until_hessian = _NEXT_HESSIAN if is_due else self.until_hessian - curvature
        return is_due

    def doubted(self) -> None:
        self._wait, self._back_off = self._back_off, min(2 * self._back_off, _LONGEST_WAIT)

    def diagnosed(self, is_calm: bool) -> None:
        self._wait = max(self._wait - 1, 0 if is_calm else 1)


class Remainders(NamedTuple):
    expansion: Expansion
    far: FarRemainder
    # Its size there, plus that at the sigma points.
    far_size: float
    # The outputs that jump by a whole turn.
    wraps: tuple[int, ...]
    # Where members were probed: the remainders at them, and their rms size.
    probed: ProbedMembers | None = None
    size_at_members: float = 0.0


def estimates(plan: Plan, propagation: Propagation) -> bool:
    """Whether the step's measures are to come from its remainders, in place of a Hessian."""
    return isinstance(plan.method, Ensemble) and propagation.H is None


def find_remainders(
    step: FilterStep, plan: Plan, members: Members | None, memory: ModelMemory, generator: np.random.Generator
) -> Remainders:
    Y = far_points(step.propagation.prior, generator)
    if members is not None:
        indices = memory.turns.next_members(members.L.shape[1])
        Y = np.concatenate([Y, members.L[:, indices] + members.D[:, indices]], axis=1)
    expansion, misses = _expand(step.propagation, plan, memory, Y)

    has_gaps = not all_finite(misses)
    undefined = has_gaps and not all_finite(misses[:, :2])
    left, wraps = _remainder(step, expansion, misses, has_gaps)
    far = far_remainder(expansion, Y[:, 0], left[:, :2], undefined)
    far_size = math.sqrt(2) * size_in_new_sigmas(step, expansion, far.parts) + _size_at_sigma_points(step, expansion)
    remainders = Remainders(expansion, far, far_size, wraps)
    return remainders if members is None else _with_members(step, remainders, indices, Y[:, 2:], left[:, 2:])


def at_all_members(step: FilterStep, remainders: Remainders, members: Members) -> Remainders:
    expansion, Y = remainders.expansion, members.L + members.D
    model, x, prior = expansion.propagation[:3]
    assert model is not None
    defined, outputs = model.where_defined(x, prior.S.dot(Y).T)
    # A model that caches its input is left at the mean.
    model.value(x)
    misses = expansion.misses(Y, _deviations(model, expansion, Y, defined, outputs))
    left, wraps = _remainder(step, expansion, misses, True)
    return _with_members(step, remainders._replace(wraps=wraps), np.arange(Y.shape[1]), Y, left)


def size_in_new_sigmas(step: FilterStep, expansion: Expansion, B: Array) -> float:
    """The rms size of errors in the model's output, (m, N)."""
    square = square_norm(expansion.root.whiten(B))
    if isinstance(step, Update) and not (noise := step.propagation.noise.root(B.shape[0])).singular:
        # With the Kalman gain, Kᵀ (P⁺)⁻¹ K = R⁻¹ − S⁻¹.
        square = max(square_norm(noise.whiten(B)) - square, 0.0)
    return math.sqrt(square / B.shape[1]) if square < math.inf else 1e150


def _expand(propagation: Propagation, plan: Plan, memory: ModelMemory, Y: Array) -> tuple[Expansion, Array]:
    """Also gives what it misses, (m, N), at each column of ``Y``."""
    (model, x, prior), estimating = propagation[:3], estimates(plan, propagation)
    assert model is not None
    # These go first, so that the mean is still the model's last call.
    defined, outputs = model.where_defined(x, prior.S.dot(Y).T)
    given = given_derivatives(propagation, outputs) if estimating and not memory.jacobian_was_wrong else None
    if given is not None:
        expansion = expand(propagation, given)
        deviations = _deviations(model, expansion, Y, defined, outputs)
        if not has_wrong_slope(expansion, Y, deviations):
            return expansion, expansion.misses(Y, deviations)
    order = 1 if estimating else plan.order
    expansion = expand(propagation, differentiate(propagation, order, plan.spread, memory.step_size))
    memory.jacobian_was_wrong = estimating and is_wrong(expansion)
    return expansion, expansion.misses(Y, _deviations(model, expansion, Y, defined, outputs))


def _deviations(model: Model, expansion: Expansion, Y: Array, defined: Array, outputs: Array) -> Array:
    """``g(x + S y) − g(x)``, (m, N), with NaN where the model is not defined."""
    value = expansion.derivatives.value
    assert value is not None
    if defined.size == Y.shape[1]:
        return model.subtract(outputs, value).T
    deviations = np.full((len(expansion.J), Y.shape[1]), np.nan)
    if defined.size:
        deviations[:, defined] = model.subtract(outputs, value).T
    return deviations


def _remainder(step: FilterStep, expansion: Expansion, left: Array, has_gaps: bool) -> tuple[Array, tuple[int, ...]]:
    """From what the expansion has ``left``, and the outputs that wrap there."""
    value = expansion.derivatives.value
    if has_gaps:
        # Where the model is not defined, the expansion is all that there is to go by.
        left[np.isnan(left)] = 0.0
    wraps = [] if value is None else step.outputs.wrapping(value, left)
    if wraps and not _subtracts_without_wrapping(step):
        left[wraps] -= whole_turns(left[wraps])
        return left, ()
    return left, tuple(wraps)


def _subtracts_without_wrapping(step: FilterStep) -> bool:
    """As far as is known. Only then does a whole turn do harm."""
    return step.sigma_point or (isinstance(step, Update) and step.innovation is not None)


def _with_members(step: FilterStep, remainders: Remainders, indices: Array, Y: Array, left: Array) -> Remainders:
    expansion, noise = remainders.expansion, remainders.expansion.derivatives.noise
    probed = ProbedMembers(indices, Y, left if noise is None else beyond(left, NOISE_MARGIN * noise[:, None]))
    return remainders._replace(probed=probed, size_at_members=size_in_new_sigmas(step, expansion, probed.remainders))


def _size_at_sigma_points(step: FilterStep, expansion: Expansion) -> float:
    """The sigma points lie along the root's axes, which the far points may not come near."""
    if expansion.slope is None:
        return 0.0
    noise = NOISE_MARGIN * expansion.white_noise * (1 + sum(expansion.derivatives.gains))
    gaps = beyond(np.concatenate([expansion.slope_gap, expansion.curvature_gap], axis=1), noise)
    return size_in_new_sigmas(step, expansion, expansion.root.S.dot(gaps)) * math.sqrt(gaps.shape[1])


def given_derivatives(propagation: Propagation, outputs: Array) -> Derivatives | None:
    """From the user's Jacobian, the filter's, or its sigma points. ``outputs`` are the model's so far."""
    model, x, prior = propagation[:3]
    assert model is not None
    if (J := known_slope(propagation)) is None:
        return None
    own = propagation.filter_points if propagation.J is propagation.claimed_J is None else None
    value, gain = (model.value(x), 0.0) if own is None else (own.outputs[0], 1 / own.spread)
    if own is None and outputs.size:
        model.guess_precision(np.concatenate([outputs, value[None]]))
    require_resolution(model, x, prior)
    noise = model.rounding(value, J.shape[0])
    return Derivatives(J, value=value, noise=noise, J_error=gain * noise, gains=(gain, 0.0))


def has_wrong_slope(expansion: Expansion, Y: Array, deviations: Array) -> bool:
    """Whether the model's slope along the far points, which are the first two columns, may not be the filter's."""
    (model, x, prior), root = expansion.propagation[:3], expansion.root
    if model is None or expansion.derivatives.J is not expansion.propagation.claimed_J:
        return False
    if deviations.shape[0] != expansion.J.shape[0] or root.singular:
        return True
    plus, minus = root.whiten(expansion.misses(Y[:, :2], deviations[:, :2])).T
    tolerance = NEGLIGIBLE_MISMATCH * norm(Y[:, 0]) / math.sqrt(prior.rank)
    if norm(plus - minus) / 2 - NOISE_MARGIN * expansion.white_noise <= tolerance:
        return False
    # Far out, the third order passes for a wrong slope, and near the mean the noise does. A wrong slope shows in both.
    y = _NEAR * Y[:, :1]
    near = root.whiten(expansion.misses(y, model.deviations(x, prior.S.dot(y).T).T))[:, 0]
    return not norm(near - _NEAR**2 * (plus + minus) / 2) / _NEAR <= tolerance


def is_wrong(expansion: Expansion) -> bool:
    """Whether differences have shown the filter's Jacobian to be."""
    return expansion.mismatch is not None and norm(expansion.mismatch) > NEGLIGIBLE_MISMATCH
