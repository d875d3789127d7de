"""Probe and check a step in one pass. Where a gap, a miss or a measure is large, it only raises `InDoubt`.

A step with no model, or one that ``every`` skips, has no probe.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._carried.error import CarriedError
from .._carried.members import ProbedMembers
from .._check import tolerances
from .._check.check import EVEN_GAIN, Checked, Covariances, check
from .._check.filter_step import FilterStep, Update
from .._check.probe import MOST_STATES, Probed, probe, slope_of
from .._diagnosis.allowance import Allowance, allowance_of, magnification
from .._diagnosis.found import NO_TROUBLE, Expanded, Found, InDoubt, spread_of
from .._diagnosis.remainders import ModelMemory
from .._math.arrays import EPS, Array, norm
from .._math.lapack import identity
from .._measures.limits import DEFAULT_LIMITS, ideal_value
from .._measures.measure import Directions
from .._measures.methods import Plan, takes_hessians_in_turn
from .._measures.moments import DEFAULT_MEASURES
from .._measures.monte_carlo import MonteCarlo
from .._measures.second_order import SecondOrder
from .._records.fields import directions_of
from .._records.plot_data import PlotData, plot_data_of_step
from .decimation import Decimation
from .linear_part import LinearPart, gain_of, linear_part, result_of

# The linear steps that are remembered at a time, and the most states of one that is.
_MOST_SETTLED, _MOST_SETTLED_STATES = 64, 32
_NO_ALLOWANCE = Allowance()


def is_plain(step: FilterStep) -> bool:
    """Whether it is a textbook's step: in float64, with a P of full rank, a declared noise and no exact derivatives."""
    before, after, propagation = step.before, step.after, step.propagation
    if step.prior.singular or propagation.prior is not step.prior:
        return False
    if propagation.H is not None or (propagation.model is not None and propagation.J is not None):
        return False
    if before.eps > EPS or after.eps > EPS or before.coarse_type is not None or after.coarse_type is not None:
        return False
    return not step.rejected if isinstance(step, Update) else step.noise == "declared"


class OnePass:
    def __init__(self, limits: Mapping[str, float]) -> None:
        # How far each measure may lie above its ideal. A limit that is switched off still sets the digits.
        self._room = {
            name: tolerances.CALM * (min(limits.get(name, math.inf), DEFAULT_LIMITS[name]) - (name == "mcr"))
            for name in DEFAULT_MEASURES
        }
        # A linear filter's covariances soon settle, to the bit. Each is kept with its record's fields.
        self._settled: dict[tuple[object, ...], tuple[LinearPart, dict[str, Any]]] = {}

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
        J, K = slope_of(step.propagation), gain_of(step)
        matrices = step.prior.S, J, step.propagation.noise.root(len(J)).S, step.after.P, K
        key = type(step), *[None if each is None else each.tobytes() for each in matrices]
        if (settled := self._settled.get(key)) is None:
            if len(self._settled) >= _MOST_SETTLED or len(J) > _MOST_SETTLED_STATES:
                self._settled.clear()
            part = linear_part(step, J, K)
            settled = self._settled[key] = part, _ideal_fields(step, plan, part.covariances)
        part, fields = settled
        if not part.gap <= step.propagation.least_gap:
            raise InDoubt
        if not error.is_ideal or step.propagation.noise.real is not None:
            linear = part.covariances
            error = error.stepped(linear.transition(step.propagation.noise, True), linear.root, generator)
        return Found({**fields, "plot_data": _plot_data(step, part)}, result_of(step, part, error, index), len(J))

    def skipped(self, step: FilterStep, error: CarriedError, index: int, decimation: Decimation) -> Found:
        """Of a step that is not measured. It takes the filter's own Jacobian on trust."""
        (model, mean), prior = step.propagation[:2], step.prior
        if decimation.sigma_has_changed(prior.sigma) or step.propagation.noise.real is not None:
            raise InDoubt
        part = linear_part(step, slope_of(step.propagation), gain_of(step))
        if not part.gap <= 2 * decimation.gap + tolerances.NEGLIGIBLE_GAP:
            raise InDoubt
        if isinstance(step, Update):
            scale, shows_its_mean = part.noise, step.innovation is not None or step.expected is not None
        else:
            scale, shows_its_mean = part.covariances.root, step.after.x is not None
        last = decimation.matrix
        if last is not None and decimation.is_sharp(norm(scale.whiten(part.J - last.dot(prior.S)))):
            raise InDoubt
        value = None if shows_its_mean or model is None else model.value(mean)
        return Found({}, result_of(step, part, error.put_off(part.covariances.G), index, value), len(part.J))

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
        """Probe, check, hold all against the tolerances, and carry the error."""
        members, indices, errors = error.members, None, None
        if members is not None:
            indices = memory.turns.next_members(members.L.shape[1])
            errors = members.L[:, indices] + members.D[:, indices]
        probed = probe(step.propagation, plan, index // 2, generator, errors)
        part = linear_part(step, probed.J, gain_of(step))
        linear = part.covariances
        checked = check(plan, linear, probed, errors)

        allowance, least_gap = _allowance(step, linear, checked), step.propagation.least_gap
        is_sound = part.gap <= max(min(allowance.of_P, tolerances.CERTAIN_GAP), least_gap)
        if not (is_sound and _is_well_known(step, probed, checked) and self.is_calm(checked.measures, len(part.J))):
            raise InDoubt
        shift = _shift(step, linear, probed.value, allowance)

        at_members, found, count = None, 0.0, 0
        if members is None or indices is None or errors is None or checked.remainders is None:
            error = error.having_missed(checked.far)
            if error.needs_members(checked.far, checked.quadratic):
                raise InDoubt
            # Sigma points shift the mean to make up for curvature. While that is not carried, neither is the shift.
            shift = None if probed.H is None else shift
        else:
            at_members, count = ProbedMembers(indices, errors, checked.remainders), len(indices)
            found = norm(checked.remainders) / math.sqrt(count)
            if memory.turns.is_surprised(found, checked.far, count, members.L.shape[1]):
                raise InDoubt
            error = error.with_the_last_word_settled(isinstance(plan.method, SecondOrder), found)
        curvature = math.hypot(checked.quadratic, found or checked.far / EVEN_GAIN)
        transition = linear.transition(step.propagation.noise, part.gap <= least_gap, checked.H, shift)
        if decimation is not None:
            times = decimation.stands_for(curvature)
            error, transition, at_members = error.repeated(times, transition, at_members, checked.far, True)
        error = error.stepped(transition, linear.root, generator, at_members)

        result = result_of(step, part, error, index, probed.value, checked.moments, allowance.of_P)
        memory.turns.note(found, checked.far, count)
        memory.passed(curvature * takes_hessians_in_turn(plan))
        expanded = None
        if probed.H is not None:
            H = None if checked.H is None else probed.H
            expanded = Expanded(step.prior, probed.J, H, probed.slope, checked.quadratic, checked.far, spread_of(step))
        return Found(_measured_fields(step, plan, part, checked), result, len(part.J), curvature, NO_TROUBLE, expanded)


def _is_well_known(step: FilterStep, probed: Probed, checked: Checked) -> bool:
    """Whether the design has given the model's derivatives to the digits that a calm step's measures need."""
    model, size = step.propagation.model, checked.size
    assert model is not None
    # A residual may have fewer components than the state.
    is_of_its_size = model.size == len(probed.J) or model.inputs.plus is not None or isinstance(step, Update)
    if model.eps != EPS or not is_of_its_size:
        return False
    if probed.slope is None:
        is_small = size**2 <= tolerances.MOST_ESMDOLE and checked.measures["wussadl"] <= tolerances.MOST_SLOPE_ERROR
        # The slope through a filter's own points is not held against it.
        return is_small and (checked.error <= tolerances.NEGLIGIBLE_MISMATCH or step.propagation.claimed_J is None)
    # A measure goes as the square of the curvature.
    digits = max(tolerances.MEASURE_SHARE * size, tolerances.MEASURE_ERROR / (size or 1.0)) / 2
    return checked.error <= max(tolerances.LEAST_ERROR, min(tolerances.MOST_SHARE * size, digits))


def _allowance(step: FilterStep, linear: Covariances, checked: Checked) -> Allowance:
    if not step.sigma_point and step.propagation.claim is not None:
        return _NO_ALLOWANCE
    gain = 1.0 if linear.K is None else magnification(linear)
    # Richardson's rule leaves a small share of what the slope differs by.
    unsure = tolerances.MOST_SHARE * checked.error + tolerances.SAME_MEAN
    return allowance_of(step, gain, unsure, checked.measures["wussadl"], checked.size)


def _shift(step: FilterStep, linear: Covariances, value: Array, allowance: Allowance) -> Array | None:
    """By how much a sigma-point filter's mean, which is not the model's ``value``, moves the new state."""
    own, model = step.expected if isinstance(step, Update) else step.after.x, step.propagation.model
    if own is None or model is None or own.tobytes() == value.tobytes():
        return None
    offset = model.minus(own, value)
    if not norm(linear.output.whiten_vector(offset)) <= allowance.of_mean + tolerances.SAME_MEAN:
        raise InDoubt
    return linear.to_state(offset[:, None])[:, 0] if step.sigma_point else None


def _measured_fields(step: FilterStep, plan: Plan, part: LinearPart, checked: Checked) -> dict[str, Any]:
    output = part.covariances.output
    fields: dict[str, Any] = {name: checked.measures[name] for name in plan.measures}
    # The direction of a value that was only estimated would be chance.
    if checked.slope_gap is not None:
        matrices = {"wussadl": checked.slope_gap} if "wussadl" in fields else {}
        C = checked.moments.C if "mcr" in fields else None
        fields["directions"] = directions_of(Directions(step.prior, output, C, matrices, {}))
    fields["dimension"], fields["plot_data"] = output.rank, _plot_data(step, part)
    return fields


def _ideal_fields(step: FilterStep, plan: Plan, linear: Covariances) -> dict[str, Any]:
    """The measures of any linear map."""
    rank = linear.output.rank
    directions = Directions(step.prior, linear.output, identity(rank) if "mcr" in plan.measures else None, {}, {})
    measures = {name: ideal_value(name, rank) for name in plan.measures}
    return {**measures, "dimension": rank, "directions": directions_of(directions)}


def _plot_data(step: FilterStep, part: LinearPart) -> PlotData:
    return plot_data_of_step(step.propagation, part.J, None, part.covariances.output, part.noise.S, step.labels)
