"""Probe and check a step in one pass. Where a gap, a miss or a measure is large, it only raises `InDoubt`.

A step with no model, or one that ``every`` skips, has no probe.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from .._carried.error import CarriedError
from .._carried.members import ProbedMembers
from .._check import tolerances as most
from .._check.check import EVEN_GAIN, Checked, Covariances, check, check_covariances, kalman_gain, new_columns
from .._check.filter_step import FilterStep, Transition, Update
from .._check.probe import MOST_STATES, Probed, probe, slope_of
from .._diagnosis.allowance import Allowance, allowance_of, magnification
from .._diagnosis.found import Found, InDoubt
from .._diagnosis.remainders import ModelMemory
from .._math.arrays import EPS, Array, as_shape, norm
from .._math.lapack import identity
from .._math.square_root import SquareRoot, factor, from_columns
from .._measures.limits import DEFAULT_LIMITS, ideal_value
from .._measures.measure import Directions
from .._measures.methods import Plan
from .._measures.moments import DEFAULT_MEASURES
from .._measures.monte_carlo import MonteCarlo
from .._measures.second_order import SecondOrder
from .._records.fields import directions_of
from .._records.plot_data import plot_data_of_step
from .decimation import Decimation
from .new_state import result_of, shift_of

# The linear steps that are remembered at a time, and the most states of one that is.
_MOST_SETTLED, _MOST_SETTLED_STATES = 64, 32
_NO_ALLOWANCE = Allowance()


class OnePass:
    def __init__(self, limits: Mapping[str, float]) -> None:
        # How far each measure may lie above its ideal. A limit that is switched off still sets the digits.
        self._room = {
            name: most.CALM * (min(limits.get(name, math.inf), DEFAULT_LIMITS[name]) - (name == "mcr"))
            for name in DEFAULT_MEASURES
        }
        # A linear filter's covariances soon settle, to the bit.
        self._settled: dict[tuple[object, ...], Covariances] = {}

    def takes(self, plan: Plan, n: int, has_model: bool) -> bool:
        """Whether a calm step of so many states can have its measures from one pass."""
        is_too_large = has_model and isinstance(plan.method, SecondOrder) and n > MOST_STATES
        is_usual = set(plan.measures) <= self._room.keys() and not isinstance(plan.method, MonteCarlo)
        return is_usual and not is_too_large and min(self._room.values()) >= 0

    def is_calm(self, measures: Mapping[str, Any], dimension: int) -> bool:
        for name, room in self._room.items():
            if (value := measures.get(name)) is not None and not value - ideal_value(name, dimension) <= room:
                return False
        return True

    def linear(
        self, step: FilterStep, plan: Plan, error: CarriedError, index: int, generator: np.random.Generator
    ) -> Found:
        """Of a step whose model is its matrix."""
        propagation, after = step.propagation, step.after
        J, K = slope_of(propagation), _gain_of(step)
        N = propagation.noise.root(len(J)).S
        key = (
            step.prior.S.tobytes(),
            J.tobytes(),
            N.tobytes(),
            after.P is None or after.P.tobytes(),
            K is None or K.tobytes(),
            type(step),
        )
        if (linear := self._settled.get(key)) is None:
            linear = _covariances(step, J, N, K)
            if len(self._settled) >= _MOST_SETTLED or len(J) > _MOST_SETTLED_STATES:
                self._settled.clear()
            self._settled[key] = linear
        _gap_within(linear, step.propagation.least_gap)
        if not error.is_ideal:
            error = error.stepped(Transition(linear.G, linear.N, True), linear.root, generator)
        output = linear.output
        fields = _linear_fields(plan.measures, output.rank).copy()
        fields["directions"] = directions_of(
            Directions(step.prior, output, identity(output.rank) if "mcr" in fields else None, {}, {})
        )
        fields["plot_data"] = plot_data_of_step(propagation, J, None, output, N, step.labels)
        return Found(fields, result_of(step, linear, J, N, None, error, index), len(J))

    def skipped(self, step: FilterStep, error: CarriedError, index: int, decimation: Decimation) -> Found:
        """Of a step that is not measured. It takes the filter's own Jacobian on trust."""
        propagation, prior = step.propagation, step.prior
        if decimation.sigma_has_changed(prior.sigma):
            raise InDoubt
        J = slope_of(propagation)
        noise = propagation.noise.root(len(J))
        linear = _covariances(step, J, noise.S, _gain_of(step))
        _gap_within(linear, 2 * decimation.gap + most.NEGLIGIBLE_GAP)
        scale = linear.root if linear.K is None else noise
        if decimation.matrix is not None and decimation.is_sharp(
            norm(scale.whiten(J - decimation.matrix.dot(prior.S)))
        ):
            raise InDoubt
        needs_value = step.after.x is None if linear.K is None else step.innovation is None and step.expected is None  # type: ignore[union-attr]
        value = propagation.model.value(propagation.mean) if needs_value and propagation.model is not None else None
        return Found({}, result_of(step, linear, J, noise.S, value, error.put_off(linear.G), index), len(J))

    def measured(
        self,
        step: FilterStep,
        plan: Plan,
        error: CarriedError,
        index: int,
        generator: np.random.Generator,
        memory: ModelMemory,
        decimation: Decimation | None,
    ) -> Found:
        propagation, members = step.propagation, error.members
        indices = None if members is None else memory.turns.next_members(members.L.shape[1])
        errors = None if members is None else members.L[:, indices] + members.D[:, indices]
        probed = probe(propagation, plan, index // 2, generator, errors)
        N = propagation.noise.root(len(probed.J)).S
        linear = _covariances(step, probed.J, N, _gain_of(step))
        checked = check(plan, linear, probed, errors)

        self._require_calm(step, plan, probed, checked)
        allowance = _allowance(step, linear, checked)
        gap = _gap_within(linear, max(min(allowance.of_P, most.CERTAIN_GAP), propagation.least_gap))
        shift = shift_of(step, linear, probed.value, allowance)

        at_members = None if indices is None else ProbedMembers(indices, errors, checked.remainders)  # type: ignore[arg-type]
        found = 0.0 if at_members is None else norm(at_members.remainders) / math.sqrt(len(at_members.indices))
        count = 0 if indices is None else len(indices)
        if members is None:
            error = error.having_missed(checked.far)
            if error.needs_members(checked.far, checked.quadratic):
                raise InDoubt
        elif memory.turns.is_surprised(found, checked.far, count, members.L.shape[1]):
            raise InDoubt
        else:
            error = error.with_the_last_word_settled(isinstance(plan.method, SecondOrder), found)
        curvature = math.hypot(checked.quadratic, found or checked.far / EVEN_GAIN)
        # Sigma points shift the mean to make up for curvature. While that is not carried, neither is the shift.
        shift = shift if members is not None or probed.H is not None else None
        transition = Transition(linear.G, linear.N, gap <= propagation.least_gap, checked.H, shift)
        if decimation is not None:
            error, transition, at_members = error.repeated(
                decimation.stands_for(curvature), transition, at_members, checked.far, True
            )
        error = error.stepped(transition, linear.root, generator, at_members)
        result = result_of(step, linear, probed.J, N, probed.value, error, index, allowance.of_P, checked)
        memory.turns.note(found, checked.far, count)
        memory.passed()
        return Found(_fields(step, plan, linear.output, probed, checked, N), result, len(probed.J), curvature)

    def _require_calm(self, step: FilterStep, plan: Plan, probed: Probed, checked: Checked) -> None:
        model, size, rank = step.propagation.model, checked.size, len(probed.J)
        assert model is not None
        if probed.slope is None:
            is_known = size**2 <= most.MOST_ESMDOLE and checked.measures["wussadl"] <= most.MOST_SLOPE_ERROR
            # The slope through a filter's own points is not held against it.
            is_known &= checked.error <= most.NEGLIGIBLE_MISMATCH or step.propagation.claimed_J is None
        else:
            # A measure goes as the square of the curvature.
            digits = max(most.MEASURE_SHARE * size, most.MEASURE_ERROR / (size or 1.0)) / 2
            is_known = checked.error <= max(most.LEAST_ERROR, min(most.MOST_SHARE * size, digits))
        is_of_its_size = model.size == rank or model.inputs.plus is not None or type(step) is Update
        if not (is_known and is_of_its_size and model.eps == EPS and self.is_calm(checked.measures, rank)):
            raise InDoubt


def is_plain(step: FilterStep) -> bool:
    """Whether it is a textbook's step: in float64, with a P of full rank, a declared noise and no exact derivatives."""
    before, after, propagation = step.before, step.after, step.propagation
    if step.prior.singular or propagation.prior is not step.prior or propagation.H is not None:
        return False
    is_exact = propagation.model is not None and propagation.J is not None
    is_coarse = before.eps > EPS or after.eps > EPS or before.coarse_type is not None or after.coarse_type is not None
    return not (is_exact or is_coarse or (step.rejected if type(step) is Update else step.noise != "declared"))  # type: ignore[union-attr]


def _gain_of(step: FilterStep) -> Array | None:
    """The filter's own, if it has shown one."""
    if type(step) is not Update or step.K is None:
        return None
    K = step.K
    return (
        K.copy()
        if type(K) is np.ndarray and K.ndim == 2
        else as_shape(K, (len(step.prior.S), np.size(K) // len(step.prior.S)), "K")
    )


def _covariances(step: FilterStep, J: Array, N: Array, K: Array | None) -> Covariances:
    S, P, output = step.prior.S, step.after.P, None
    if type(step) is Update:
        output = from_columns(np.concatenate([J, N], axis=1))
        K = kalman_gain(output, J, S) if K is None else K
        # A noiseless measurement takes from the rank, and a gate leaves no gain.
        if N.shape[1] < len(J) or K.shape != J.T.shape or not np.count_nonzero(K):
            raise InDoubt
    columns = new_columns(S, J, N, K)
    root = (
        from_columns(np.concatenate(columns, axis=1)) if P is None else factor(P, "the new P", asymmetry=most.ASYMMETRY)
    )
    if root.singular:
        raise InDoubt
    linear = check_covariances(columns, K, output or root, root)
    # Sigma points have added to a predict's new P, which is then not LinCov's.
    return (
        linear
        if output or linear.gap is None
        else linear._replace(output=from_columns(np.concatenate(columns, axis=1)))
    )


def _gap_within(linear: Covariances, tolerance: float) -> float:
    gap = 0.0 if linear.gap is None else norm(linear.gap)
    if not gap <= tolerance:
        raise InDoubt
    return gap


def _allowance(step: FilterStep, linear: Covariances, checked: Checked) -> Allowance:
    if not step.sigma_point and step.propagation.claim is not None:
        return _NO_ALLOWANCE
    gain = 1.0 if linear.K is None else magnification(linear)
    slope_error = checked.measures["wussadl"]
    # Richardson's rule leaves a small share of what the slope differs by.
    unsure = most.MOST_SHARE * checked.error + most.SAME_MEAN
    return allowance_of(step, gain, unsure, slope_error, checked.size)


def _fields(
    step: FilterStep, plan: Plan, output: SquareRoot, probed: Probed, checked: Checked, N: Array
) -> dict[str, Any]:
    fields: dict[str, Any] = {name: checked.measures[name] for name in plan.measures}
    # The direction of a value that was only estimated would be chance.
    if checked.slope_gap is not None:
        matrices = {"wussadl": checked.slope_gap} if "wussadl" in fields else {}
        C = checked.moments.C if "mcr" in fields else None
        fields["directions"] = directions_of(Directions(step.prior, output, C, matrices, {}))
    fields["dimension"] = output.rank
    fields["plot_data"] = plot_data_of_step(step.propagation, probed.J, None, output, N, step.labels)
    return fields


@lru_cache(maxsize=64)
def _linear_fields(names: tuple[str, ...], dimension: int) -> dict[str, Any]:
    return {name: ideal_value(name, dimension) for name in names} | {"dimension": dimension}
