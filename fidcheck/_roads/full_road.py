"""The full road, which any step can take. Start reading at `FullRoad.record`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from .._audit.audit import Audit, audit, uncontrolled_x
from .._audit.filter_step import FilterStep, Predict, Update
from .._audit.outcome import find_outcome
from .._carried.carry import carry
from .._carried.continuity import StepEnd
from .._carried.error import CarriedError
from .._carried.forecast import forecast, unbounded
from .._carried.probes import Probes, probe
from .._carried.transition import widening
from .._math.arrays import Array, norm
from .._measures.diagnosis import diagnose
from .._measures.ensemble import Ensemble
from .._measures.measure import measure
from .._measures.methods import Plan, true_moments
from .._measures.monte_carlo import MonteCarlo, sample, sampler_of
from .._measures.settings import Settings
from .._probing.conventions import conventions_for
from .._probing.errors import RandomModel
from .._probing.expansion import Expansion, expand
from .._probing.space import FLAT
from .._records.report import Carried, Record
from .._records.severity import carried_nearness, own_nearness
from . import iterated
from .context import Context
from .models import Models, model_key
from .options import ModelOptions
from .pace import Pace
from .quick_road import take_quick_road
from .reading import read_estimate, read_P, read_step
from .records import Checked, checked_record, failed_record, judge_sensor, refuse_failed_step
from .rotations import in_convention, with_best_convention
from .step import Step
from .tape_entries import tape_step
from .too_late import is_its_own_result
from .track import StepStart, Track
from .unit_length import with_the_filters_slope

# That plus and residual undo each other is tested this often, as a wrong frame need not show at the first attitude.
_ROUND_TRIP_EVERY = 16
# Each call of a model that is found by replay costs a whole step of the filter, or several.
_REPLAYED_MEMBERS = 64
# Every step is measured from this share of the way to a limit on, and while P is this far from its arithmetic.
_NEAR, _CALM_GAP = 0.25, 0.01
# A program may make new models without end.
_MOST_PACES = 256


class Early(NamedTuple):
    """A step's calls of the model, made before the filter's method could change what the model reads."""

    start: StepStart
    probes: Probes


class FullRoad:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions, every: int) -> None:
        #: Those that ``quaternions=`` and ``z_quaternions=`` leave open.
        self.conventions = conventions_for(fx.quaternions, hx.quaternions)
        self._settings, self._options = settings, {"predict": fx, "update": hx}
        self._slip_limit = settings.limits.get("offset", math.inf)
        self._seed = settings.method.seed if isinstance(settings.method, Ensemble) else 0
        self._every = every
        self._members = (settings.method if isinstance(settings.method, Ensemble) else Ensemble()).members
        self._has_hessian = fx.hessian is not None or hx.hessian is not None
        self._plans: dict[tuple[int, bool], Plan] = {}
        self._models = Models()

    def record(self, step: Step, context: Context) -> Record:
        """Read, probe, measure, audit, carry, judge, record and tape. ``every`` may cut that short."""
        refuse_failed_step(step)
        key = model_key(step, context.track.label)
        step = self._with_its_rotations(step, key, context.track)
        start, read = self._read(step, key, context)
        if (quick := take_quick_road(step, read, start, context.track.paces.get(key), context)) is not None:
            return quick
        start, plan = self._ready_to_measure(step, start, context.track)
        checked = self._check(step, key, read, plan, start.error, context.track)
        carried = self._forecast(checked, start, context)
        diagnosis = diagnose(
            checked.probes.expansion, checked.measured, self._settings.limits, context.labels, checked.offset
        )
        sensor = judge_sensor(step, checked, context)
        record = checked_record(step, context, start, checked, diagnosis, sensor, carried)
        tape_step(step, context, start, checked, record)
        if self._every > 1:
            self._set_the_pace(context.track, key, start, checked, record)
        return record

    def failed(self, step: Step, context: Context, error: Exception) -> Record:
        key, space = model_key(step, context.track.label), self._options["predict"].space
        context.track.paces.clear()
        if isinstance(error, RandomModel):
            self._models.note_random(key, error)
        record = failed_record(step, context, error, space, self._slip_limit)
        context.taper.note(context.track, record, record.flagged)
        return record

    def reaches(self, step: Step, track: Track, target: object) -> bool:
        """Whether the model can get at ``target``. If not, it may as well be probed after the filter's method."""
        return step.model is not None and self._models.reaches(model_key(step, track.label), step, target)

    def probe_early(self, step: Step, context: Context) -> Early | Exception:
        try:
            key, step = model_key(step, context.track.label), self._in_best_convention(step)
            start, read = self._read(step, key, context)
            start, plan = self._ready_to_measure(step, start, context.track)
            probes = self._probe(step, key, read, plan, start.error, context.track)
            if isinstance(plan.method, MonteCarlo):
                chunks = sample(plan.method, sampler_of(probes.expansion), start.root.rank)
                probes = probes._replace(chunks=list(chunks))
            return Early(start, probes)
        except Exception as error:
            return error

    def is_told_too_late(self, step: Step, track: Track) -> bool:
        """Of a step that does not show its result. A P that the last step has left is never late."""
        options, told, end = self._options[step.kind], track.told, track.end
        try:
            P, late = read_P(step), False
            if told is not None and (told[1] if end is None else not end.has_left(P)):
                step = self._in_best_convention(step)
                now = read_estimate(step, self._options["predict"].space)
                self._models.make_safe(model_key(step, track.label), step, now, options)
                late = is_its_own_result(
                    step, now, told[0], options, now.space if step.kind == "predict" else step.z_space or options.space
                )
        except Exception:
            return False
        track.told = P, late
        return late

    def plan(self, n: int, hessian: bool = False) -> Plan:
        """Raises ``ValueError`` if the settings do not suit ``n`` states."""
        key = n, hessian or self._has_hessian
        if key not in self._plans:
            self._plans[key] = self._settings.plan(*key)
        return self._plans[key]

    def _in_best_convention(self, step: Step) -> Step:
        conventions = step.conventions or self.conventions
        if conventions is None or (step.recovered and step.conventions is None):
            return step
        return in_convention(step, conventions.best, self._options["predict"].space, self._options["update"].space)

    def _with_its_rotations(self, step: Step, key: Hashable, track: Track) -> Step:
        conventions = step.conventions or self.conventions
        if conventions is None or (step.recovered and step.conventions is None):
            return step
        if step.model is not None:
            before = read_estimate(self._in_best_convention(step), FLAT)
            self._models.make_safe(key, step, before, self._options[step.kind])
        return with_best_convention(step, conventions, track, self._options)

    def _ready_to_measure(self, step: Step, start: StepStart, track: Track) -> tuple[StepStart, Plan]:
        if start.error.waiting is not None:
            start = start._replace(error=start.error.caught_up(track.generator(self._seed)))
        return start, self.plan(len(start.estimate.P), step.hessian is not None)

    def _read(self, step: Step, key: Hashable, context: Context) -> tuple[StepStart, FilterStep]:
        options, users = self._options[step.kind], step.space or self._options["predict"].space
        track, index, labels = context.track, context.index, context.labels
        if isinstance(step.early, Exception):
            raise step.early
        before = read_estimate(step, users)
        if isinstance(step.early, Early):
            start, early = step.early.start, step.early.probes.expansion.propagation
            return start, read_step(step, start, options, labels, early)
        if track.is_new:
            self.plan(len(before.P), step.hessian is not None)
            self._settings.require_names_for(len(before.P))
        start = track.enter(before, step.kind, index, labels, self._slip_limit, track.generator(self._seed))
        if users.plus is not None and not users.batched and (index - start.stretch.since) % _ROUND_TRIP_EVERY == 0:
            users.require_round_trip(before.x, start.root, before.shape)
        if step.model is not None:
            self._models.make_safe(key, step, before, options)
        return start, read_step(step, start, options, labels, None)

    def _set_the_pace(self, track: Track, key: Hashable, start: StepStart, checked: Checked, record: Record) -> None:
        audited, error = checked.audit, checked.error
        gap = 0.0 if audited is None or audited.outcome.gap is None else norm(audited.outcome.gap)
        sound = (
            audited is not None
            and error is not None
            and not (audited.faults or start.faults or error.attribution.faults)
        )
        near = max(own_nearness(record), carried_nearness(record)) > _NEAR
        if not sound or near or gap > _CALM_GAP or start.last is None or len(track.paces) > _MOST_PACES:
            track.paces.clear()
        else:
            pace, claim = track.paces.setdefault(key, Pace()), checked.step.propagation.claim
            pace.measured(self._every, checked.probes.bend, gap, start.root.sigma, claim.matrix if claim else None)

    def _check(
        self, step: Step, key: Hashable, read: FilterStep, plan: Plan, error: CarriedError, track: Track
    ) -> Checked:
        if isinstance(read, Update) and (at := iterated.given_iterate(read, step.at)) is not None:
            return self._check_iterated(step, key, read, at, plan, error, track)
        probes = self._probe(step, key, read, plan, error, track)
        if isinstance(read, Update) and (at := iterated.found_iterate(read, probes.expansion)) is not None:
            return self._check_iterated(step, key, read, at, plan, error, track)
        if (mended := with_the_filters_slope(read, probes.expansion)) is not None:
            probes = self._probe(replace(step, early=None), key, mended[0], plan, error, track)
            return self._measure_audit_and_carry(mended[0], plan, probes, track)._replace(remark=mended[1])
        return self._measure_audit_and_carry(read, plan, probes, track)

    def _measure_audit_and_carry(self, step: FilterStep, plan: Plan, probes: Probes, track: Track) -> Checked:
        expansion = probes.expansion
        outcome = find_outcome(step, expansion)
        moments = true_moments(plan, expansion, probes.remainder, probes.chunks)
        offset = outcome.offset if outcome is not None and isinstance(step, Predict) else None
        measured = measure(expansion, moments, plan.measures, offset)
        if outcome is None:
            return Checked(step, probes, measured, None, None, None)
        audited = audit(step, expansion, moments, outcome, self._slip_limit)
        error = carry(step, probes, audited, track.generator(self._seed))
        return Checked(step, probes, measured, offset, audited, error)

    def _check_iterated(
        self, step: Step, key: Hashable, whole: Update, at: Array, plan: Plan, error: CarriedError, track: Track
    ) -> Checked:
        linear = iterated.linear_part(whole, at)
        first = self._measure_audit_and_carry(linear, plan, self._probe(step, key, linear, plan, error, track), track)
        assert first.audit is not None and first.error is not None
        about = iterated.remainder_part(whole, linear, at, first.audit.outcome.root)
        probes = self._probe(step, key, about, plan, first.error, track)
        measured = measure(probes.expansion, true_moments(plan, probes.expansion, probes.remainder), plan.measures)
        outcome = iterated.remainder_outcome(first.audit.outcome, probes.expansion)
        error = carry(about, probes, Audit(outcome), track.generator(self._seed))
        return Checked(whole, probes, measured, None, first.audit._replace(outcome=outcome), error)

    def _probe(
        self, step: Step, key: Hashable, read: FilterStep, plan: Plan, error: CarriedError, track: Track
    ) -> Probes:
        propagation, generator = read.propagation, track.generator(self._seed)
        if isinstance(step.early, Early):
            derivatives = step.early.probes.expansion.derivatives._replace(root=None)
            return step.early.probes._replace(expansion=expand(propagation, derivatives))
        if step.augmented:
            error = error.advanced(widening(read.prior.rank, propagation.prior.rank), generator)
        if self._models.try_out(key, propagation, step.kind == "update" or step.sigma_point):
            track.writer = "hx" if step.kind == "update" else track.writer or "fx"
        members = min(self._members, _REPLAYED_MEMBERS) if step.recovered else self._members
        probes, pace = probe(read, plan, error, track.memory(key), generator, members), track.paces.get(key)
        return probes if pace is None else probes._replace(stands_for=pace.stands_for(probes.bend))

    def _forecast(self, checked: Checked, start: StepStart, context: Context) -> Carried | None:
        """Judge the carried error, and leave the track ready for the next step."""
        step, probes, audited, error = checked.step, checked.probes, checked.audit, checked.error
        track, index, limits = context.track, context.index, self._settings.limits
        if audited is None or error is None:
            track.lose(f"the residual at step {index} was not of the state's size", start.stretch)
            return None
        outcome = audited.outcome
        if not outcome.in_null_space:
            with suppress(OverflowError):
                error, carried = forecast(step, error, outcome.root, probes.bend, index, start.stretch, limits)
                track.leave(start, _end_of(step, probes.expansion, audited, index), error)
                return carried
        track.lose(f"the error outgrew the filter's P without bound at step {index}", start.stretch)
        return unbounded(outcome.root.rank, index, start.stretch, _why_unbounded(probes.expansion, audited), limits)


def _end_of(step: FilterStep, expansion: Expansion, audited: Audit, index: int) -> StepEnd:
    """What the filter has not shown is taken to be what an EKF would have."""
    (x, P), root, before = step.after[:2], audited.turned or audited.outcome.root, step.before.x
    # Only what was not shown has to be checked when the next step shows it.
    arithmetic, allowance = (audited.outcome.arithmetic, audited.allowance) if P is None else (None, 0.0)
    if isinstance(step, Update):
        correction = audited.correction if x is None else None
        x = x if correction is None else correction.new_x()
        return StepEnd(index, "update", root, x, P, arithmetic, correction, allowance, x_before=before)
    x, declared = expansion.derivatives.value if x is None else x, P is not None or step.propagation.noise.given
    uncontrolled = uncontrolled_x(step, expansion) if x is None else None
    return StepEnd(index, "predict", root, x, P, arithmetic, None, allowance, declared, uncontrolled, before)


def _why_unbounded(expansion: Expansion, audited: Audit) -> str:
    if expansion.mismatch is not None:
        return "jacobian"
    straight = expansion.H is None and not expansion.in_null_space
    return "covariance" if straight or (audited.for_gap is not None and audited.for_gap.flagged) else "nonlinearity"
