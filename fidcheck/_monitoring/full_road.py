"""The full road, which any step can take. Start reading at `FullRoad.record`."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

from .._audit.audit import Audit, audit, uncontrolled_x
from .._audit.filter_step import FilterStep
from .._audit.outcome import find_outcome
from .._carried.carry import carry
from .._carried.continuity import StepEnd
from .._carried.error import CarriedError
from .._carried.forecast import forecast, unbounded
from .._carried.probes import Probes, probe
from .._carried.transition import widening
from .._math.arrays import Array
from .._measures.diagnosis import diagnose
from .._measures.ensemble import Ensemble
from .._measures.measure import measure
from .._measures.methods import Plan, true_moments
from .._measures.monte_carlo import MonteCarlo, sample, sampler_of
from .._measures.settings import Settings
from .._probing.errors import RandomModel
from .._probing.expansion import Expansion, expand
from .._records.report import Carried, Record
from . import iterated
from .context import Context
from .models import Models, model_key
from .options import ModelOptions
from .reading import read_estimate, read_step
from .records import Checked, checked_record, failed_record, judge_sensor, refuse_failed_step
from .step import Step
from .tape_entries import tape_step
from .track import StepStart, Track

# That plus and residual undo each other is tested this often, as a wrong frame need not show at the first attitude.
_ROUND_TRIP_EVERY = 16


class Early(NamedTuple):
    """A step's calls of the model, made before the filter's method could change what the model reads."""

    start: StepStart
    probes: Probes


class FullRoad:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions, members: int | None) -> None:
        self._settings, self._options = settings, {"predict": fx, "update": hx}
        self._slip_limit = settings.limits.get("offset", math.inf)
        self._seed = settings.method.seed if isinstance(settings.method, Ensemble) else 0
        self._members = members or (settings.method if isinstance(settings.method, Ensemble) else Ensemble()).members
        self._has_hessian = fx.hessian is not None or hx.hessian is not None
        self._plans: dict[tuple[int, bool], Plan] = {}
        self._models = Models()

    def record(self, step: Step, context: Context) -> Record:
        refuse_failed_step(step)
        start, filter_step, plan = self._read(step, context)
        checked = self._check(step, filter_step, plan, start, context.track)
        carried = self._forecast(checked, start, context)
        diagnosis = diagnose(
            checked.probes.expansion, checked.measured, self._settings.limits, context.labels, checked.offset
        )
        sensor = judge_sensor(step, checked, context)
        record = checked_record(step, context, start, checked, diagnosis, sensor, carried, self._writes(step, context))
        tape_step(step, context, start, checked, record)
        return record

    def failed(self, step: Step, context: Context, error: Exception) -> Record:
        if isinstance(error, RandomModel):
            self._models.note_random(model_key(step, context.track.label), error)
        space = self._options["predict"].space
        record = failed_record(step, context, error, space, self._slip_limit, self._writes(step, context))
        context.taper.note(context.track, record, record.flagged)
        return record

    def reaches(self, step: Step, track: Track, target: object) -> bool:
        """Whether the model can get at ``target``. If not, it may as well be probed after the filter's method."""
        return step.model is not None and self._models.reaches(model_key(step, track.label), step, target)

    def probe_early(self, step: Step, context: Context) -> Early | Exception:
        try:
            start, filter_step, plan = self._read(step, context)
            probes = self._probe(step, filter_step, plan, start.error, context.track)
            if isinstance(plan.method, MonteCarlo):
                chunks = sample(plan.method, sampler_of(probes.expansion), start.root.rank)
                probes = probes._replace(chunks=list(chunks))
            return Early(start, probes)
        except Exception as error:
            return error

    def plan(self, n: int, hessian: bool = False) -> Plan:
        """Raises ``ValueError`` if the settings do not suit ``n`` states."""
        key = n, hessian or self._has_hessian
        if key not in self._plans:
            self._plans[key] = self._settings.plan(*key)
        return self._plans[key]

    def _read(self, step: Step, context: Context) -> tuple[StepStart, FilterStep, Plan]:
        options, users = self._options[step.kind], self._options["predict"].space
        track, index, labels = context.track, context.index, context.labels
        if isinstance(step.early, Exception):
            raise step.early
        before = read_estimate(step, users)
        plan = self.plan(len(before.P), step.hessian is not None)
        if isinstance(step.early, Early):
            start, early = step.early.start, step.early.probes.expansion.propagation
            return start, read_step(step, start, options, labels, early), plan
        if track.is_new:
            self._settings.require_names_for(len(before.P))
        start = track.enter(before, step.kind, index, labels, self._slip_limit, track.generator(self._seed))
        if users.plus is not None and (index - start.stretch.since) % _ROUND_TRIP_EVERY == 0:
            users.require_round_trip(before.x, start.root, before.shape)
        if step.model is not None:
            self._models.make_safe(model_key(step, track.label), step, before, options)
        return start, read_step(step, start, options, labels, None), plan

    def _check(self, step: Step, filter_step: FilterStep, plan: Plan, start: StepStart, track: Track) -> Checked:
        """Probe the model, measure, audit, and carry the error."""
        at = iterated.given_iterate(filter_step, step.at)
        if at is None:
            probes = self._probe(step, filter_step, plan, start.error, track)
            at = iterated.found_iterate(filter_step, probes.expansion)
            if at is None:
                return self._check_probed(filter_step, plan, probes, track)
        return self._check_iterated(step, filter_step, at, plan, start, track)

    def _check_probed(self, step: FilterStep, plan: Plan, probes: Probes, track: Track) -> Checked:
        expansion = probes.expansion
        outcome = find_outcome(step, expansion)
        moments = true_moments(plan, expansion, probes.remainder, probes.chunks)
        offset = None if outcome is None or step.kind == "update" else outcome.offset
        measured = measure(expansion, moments, plan.measures, offset)
        if outcome is None:
            return Checked(step, probes, measured, None, None, None)
        audited = audit(step, expansion, moments, outcome, self._slip_limit)
        error = carry(step, probes, audited, track.generator(self._seed))
        return Checked(step, probes, measured, offset, audited, error)

    def _check_iterated(
        self, step: Step, whole: FilterStep, at: Array, plan: Plan, start: StepStart, track: Track
    ) -> Checked:
        linear = iterated.linear_part(whole, at)
        first = self._check_probed(linear, plan, self._probe(step, linear, plan, start.error, track), track)
        assert first.audit is not None and first.error is not None
        about = iterated.remainder_part(whole, linear, at, first.audit.outcome.root)
        probes = self._probe(step, about, plan, first.error, track)
        measured = measure(probes.expansion, true_moments(plan, probes.expansion, probes.remainder), plan.measures)
        outcome = iterated.remainder_outcome(first.audit.outcome, probes.expansion)
        error = carry(about, probes, Audit(outcome), track.generator(self._seed))
        return Checked(whole, probes, measured, None, first.audit._replace(outcome=outcome), error)

    def _probe(self, step: Step, filter_step: FilterStep, plan: Plan, error: CarriedError, track: Track) -> Probes:
        propagation, key = filter_step.propagation, model_key(step, track.label)
        if isinstance(step.early, Early):
            derivatives = step.early.probes.expansion.derivatives._replace(root=None)
            return step.early.probes._replace(expansion=expand(propagation, derivatives))
        generator = track.generator(self._seed)
        if step.augmented:
            error = error.advanced(widening(filter_step.prior.rank, propagation.prior.rank), generator)
        self._models.try_out(key, propagation, step.kind == "update")
        return probe(filter_step, plan, error, track.memory(key), generator, self._members)

    def _forecast(self, checked: Checked, start: StepStart, context: Context) -> Carried | None:
        """Judge the carried error, and leave the track ready for the next step."""
        step, probes, _, _, audited, error = checked
        track, index, limits = context.track, context.index, self._settings.limits
        if audited is None or error is None:
            track.lose(f"the residual at step {index} was not of the state's size", start.stretch)
            return None
        outcome = audited.outcome
        if not outcome.leak:
            with suppress(OverflowError):
                error, carried = forecast(step, error, outcome.root, probes.bend, index, start.stretch, limits)
                track.leave(start, _end_of(step, probes.expansion, audited, index), error)
                return carried
        track.lose(f"the error outgrew the filter's P without bound at step {index}", start.stretch)
        return unbounded(outcome.root.rank, index, start.stretch, _why_unbounded(probes.expansion, audited), limits)

    def _writes(self, step: Step, context: Context) -> bool:
        return step.kind == "update" and self._models.writes_to_its_argument(model_key(step, context.track.label))


def _end_of(step: FilterStep, expansion: Expansion, audited: Audit, index: int) -> StepEnd:
    (x, P), correction, uncontrolled = step.reported[:2], None, None
    if x is None and step.kind == "predict":
        x = expansion.derivatives.value
        uncontrolled = uncontrolled_x(step, expansion) if x is None else None
    elif x is None and (correction := audited.correction) is not None:
        x = correction.new_x()
    root = audited.turned or audited.outcome.root
    if P is not None:
        return StepEnd(index, step.kind, root, x, P, None, correction, 0.0, True, uncontrolled, step.before.x)
    arithmetic, declared = audited.outcome.arithmetic, step.kind == "update" or step.propagation.noise.given
    return StepEnd(
        index,
        step.kind,
        root,
        x,
        None,
        arithmetic,
        correction,
        audited.allowance,
        declared,
        uncontrolled,
        step.before.x,
    )


def _why_unbounded(expansion: Expansion, audited: Audit) -> str:
    if expansion.mismatch is not None:
        return "jacobian"
    straight = expansion.H is None and not expansion.leak
    return "covariance" if straight or (audited.for_gap is not None and audited.for_gap.flagged) else "nonlinearity"
