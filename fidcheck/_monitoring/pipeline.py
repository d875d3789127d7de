"""The road that each step goes down. `Pipeline.examine` never raises. Start reading at `Pipeline._road`."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

from .._audit.audit import Audit, audit
from .._audit.filter_step import Fault, FilterStep
from .._audit.outcome import find_outcome
from .._carried.carry import carry
from .._carried.continuity import Ending
from .._carried.error import CarriedError
from .._carried.forecast import forecast, unbounded
from .._carried.probes import Probes, probe
from .._carried.track import Start, Track
from .._carried.transition import widening
from .._math.arrays import Array
from .._measures.diagnosis import diagnose
from .._measures.ensemble import Ensemble
from .._measures.measure import Measured, measure
from .._measures.methods import Plan, true_moments
from .._measures.monte_carlo import MonteCarlo, sample, sampler_of
from .._measures.settings import Settings
from .._measures.states import Labels
from .._probing.errors import RandomModel
from .._probing.expansion import Expansion, expand
from .._records.report import Carried, Frozen, Record
from . import iterated
from .models import Models, model_key
from .options import ModelOptions
from .reading import read_estimate, read_step
from .records import Heading, checked_record, failed_record, refuse_failed_step
from .step import Step

# That plus and residual undo each other is tested this often, as a wrong frame need not show at the first attitude.
_ROUND_TRIP_EVERY = 16


class Early(NamedTuple):
    """A step's calls of the model, made before the filter's method could change what the model reads."""

    start: Start
    probes: Probes


class _Checked(NamedTuple):
    step: FilterStep
    probes: Probes
    measured: Measured
    # None where a residual has fewer components than the state, which leaves nothing to audit or to carry on with.
    audit: Audit | None
    error: CarriedError | None


class Pipeline:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions) -> None:
        self.settings, self.options = settings, {"predict": fx, "update": hx}
        self._limits = Frozen(settings.limits)
        self._slip_limit = settings.limits.get("offset", math.inf)
        self._seed = settings.method.seed if isinstance(settings.method, Ensemble) else 0
        self._labels = {
            "predict": Labels(settings.state_names, True),
            "update": Labels(settings.state_names, False, "z_angles"),
        }
        self._has_hessian = fx.hessian is not None or hx.hessian is not None
        self._plans: dict[tuple[int, bool], Plan] = {}
        self._models = Models()

    def examine(self, step: Step, track: Track, index: int, time: float | None) -> Record:
        heading = Heading(step, track, index, time, self._limits)
        try:
            return self._road(step, track, heading)
        except Exception as error:
            if isinstance(error, RandomModel):
                self._models.note_random(model_key(step, track.label), error)
            sensor = self._models.sensor(step, None) if step.sensor is not None else None
            return failed_record(heading, error, sensor, self.options["predict"].space, self._slip_limit)

    def _road(self, step: Step, track: Track, heading: Heading) -> Record:
        index, limits = heading.index, self.settings.limits
        refuse_failed_step(step)
        start, filter_step, plan = self._read(step, track, index)
        checked = self._check(step, filter_step, plan, start, track)
        expansion, audited = checked.probes.expansion, checked.audit
        carried = self._forecast(checked, start, track, index)
        offset = None if audited is None or step.kind == "update" else audited.outcome.offset
        diagnosis = diagnose(expansion, checked.measured, limits, filter_step.labels, offset)
        sensor = self._models.sensor(step, len(expansion.J)) if step.kind == "update" else None
        surprise = self._judge_innovation(step, audited, sensor, track)
        return checked_record(
            heading, start, filter_step, expansion, checked.measured, diagnosis, audited, surprise, carried, sensor
        )

    def _check(self, step: Step, filter_step: FilterStep, plan: Plan, start: Start, track: Track) -> _Checked:
        """Expand the model, measure, audit, and carry the error."""
        at = iterated.given_iterate(filter_step, step.at)
        if at is None:
            probes = self._probe(step, filter_step, plan, start.error, track)
            at = iterated.found_iterate(filter_step, probes.expansion)
            if at is None:
                return self._check_probed(filter_step, plan, probes, track)
        return self._check_iterated(step, filter_step, at, plan, start, track)

    def _check_probed(self, step: FilterStep, plan: Plan, probes: Probes, track: Track) -> _Checked:
        expansion = probes.expansion
        outcome = find_outcome(step, expansion)
        moments = true_moments(plan, expansion, probes.remainder, probes.chunks)
        offset = None if outcome is None or step.kind == "update" else outcome.offset
        measured = measure(expansion, moments, plan.measures, offset)
        if outcome is None:
            return _Checked(step, probes, measured, None, None)
        audited = audit(step, expansion, moments, outcome, self._slip_limit)
        return _Checked(step, probes, measured, audited, carry(step, probes, audited, track.generator(self._seed)))

    def _check_iterated(
        self, step: Step, whole: FilterStep, at: Array, plan: Plan, start: Start, track: Track
    ) -> _Checked:
        linear = iterated.linear_part(whole, at)
        first = self._check_probed(linear, plan, self._probe(step, linear, plan, start.error, track), track)
        assert first.audit is not None and first.error is not None
        about = iterated.remainder_part(whole, linear, at, first.audit.outcome.root)
        probes = self._probe(step, about, plan, first.error, track)
        measured = measure(probes.expansion, true_moments(plan, probes.expansion, probes.remainder), plan.measures)
        outcome = iterated.remainder_outcome(first.audit.outcome, probes.expansion)
        error = carry(about, probes, Audit(outcome), track.generator(self._seed))
        return _Checked(whole, probes, measured, first.audit._replace(outcome=outcome), error)

    def reaches(self, step: Step, track: Track, target: object) -> bool:
        """Whether the model can get at ``target``. If not, it may as well be probed after the filter's method."""
        return step.model is not None and self._models.reaches(model_key(step, track.label), step, target)

    def probe_early(self, step: Step, track: Track, index: int) -> Early | Exception:
        try:
            start, filter_step, plan = self._read(step, track, index)
            probes = self._probe(step, filter_step, plan, start.error, track)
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
            self._plans[key] = self.settings.plan(*key)
        return self._plans[key]

    def _read(self, step: Step, track: Track, index: int) -> tuple[Start, FilterStep, Plan]:
        options, labels, users = self.options[step.kind], self._labels[step.kind], self.options["predict"].space
        if isinstance(step.early, Exception):
            raise step.early
        before = read_estimate(step, users)
        plan = self.plan(len(before.P), step.hessian is not None)
        if isinstance(step.early, Early):
            start, early = step.early.start, step.early.probes.expansion.propagation
            return start, read_step(step, start, options, labels, early), plan
        if track.is_new:
            self.settings.require_names_for(len(before.P))
        start = track.enter(before, step.kind, index, labels, self._slip_limit, track.generator(self._seed))
        if users.plus is not None and (index - start.stretch.since) % _ROUND_TRIP_EVERY == 0:
            users.require_round_trip(before.x, start.root, before.shape)
        self._models.make_safe(model_key(step, track.label), step, before, options)
        return start, read_step(step, start, options, labels, None), plan

    def _probe(self, step: Step, filter_step: FilterStep, plan: Plan, error: CarriedError, track: Track) -> Probes:
        propagation, key = filter_step.propagation, model_key(step, track.label)
        if isinstance(step.early, Early):
            derivatives = step.early.probes.expansion.derivatives._replace(root=None)
            return step.early.probes._replace(expansion=expand(propagation, derivatives))
        generator = track.generator(self._seed)
        if step.augmented:
            error = error.advanced(widening(filter_step.prior.rank, propagation.prior.rank), generator)
        self._models.require_repeatable(key, propagation.model, propagation.mean)
        return probe(filter_step, plan, error, track.memory(key), generator)

    def _forecast(self, checked: _Checked, start: Start, track: Track, index: int) -> Carried | None:
        """Judge the carried error, and leave the track ready for the next step."""
        step, probes, _, audited, error = checked
        if audited is None or error is None:
            track.lose(f"the residual at step {index} was not of the state's size", start.stretch)
            return None
        outcome, limits = audited.outcome, self.settings.limits
        if not outcome.leak:
            with suppress(OverflowError):
                error, carried = forecast(step, error, outcome.root, probes.bend, index, start.stretch, limits)
                track.leave(start, _ending(step, probes.expansion, audited, index), error)
                return carried
        track.lose(f"the error outgrew the filter's P without bound at step {index}", start.stretch)
        return unbounded(outcome.root.rank, index, start.stretch, _cause_of_leak(probes.expansion, audited), limits)

    def _judge_innovation(self, step: Step, audited: Audit | None, sensor: str | None, track: Track) -> Fault | None:
        if audited is None or audited.innovation is None or sensor is None or step.tentative:
            return None
        return track.judge(sensor, audited.innovation, self.settings.limits)


def _ending(step: FilterStep, expansion: Expansion, audited: Audit, index: int) -> Ending:
    (x, P), correction = step.reported[:2], None
    if x is None and step.kind == "predict":
        x = expansion.derivatives.value
    elif x is None and (correction := audited.correction) is not None:
        x = correction.target(correction.innovation)
    root = audited.turned or audited.outcome.root
    if P is not None:
        return Ending(index, step.kind, root, x, P, None, correction)
    declared = step.kind == "update" or step.propagation.noise.given
    return Ending(index, step.kind, root, x, None, audited.outcome.arithmetic, correction, audited.allowance, declared)


def _cause_of_leak(expansion: Expansion, audited: Audit) -> str:
    if expansion.mismatch is not None:
        return "jacobian"
    straight = expansion.H is None and not expansion.leak
    return "covariance" if straight or (audited.for_gap is not None and audited.for_gap.flagged) else "nonlinearity"
