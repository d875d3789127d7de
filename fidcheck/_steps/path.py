"""The one path of a step. Start reading at `Path.examine`.

read → probe → check → record
                 ↓ any doubt
              diagnose
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from .._carried.error import CarriedError
from .._check.filter_step import FilterStep, widening
from .._diagnosis.diagnose import Case, diagnose_step
from .._diagnosis.found import Found
from .._diagnosis.probes import Probes, probe_closely
from .._fitting.step_log import StepLog
from .._math.square_root import CovarianceError
from .._measures.ensemble import Ensemble
from .._measures.limits import carried_limits
from .._measures.methods import Plan
from .._measures.monte_carlo import MonteCarlo, sample, sampler_of
from .._measures.settings import Settings
from .._measures.states import Labels
from .._probing.conventions import Conventions, conventions_for
from .._probing.errors import RandomModel
from .._probing.expansion import expand
from .._probing.space import FLAT
from .._records.report import Frozen, Record
from .decimation import note_measured, read_every
from .failure import failed_record, refuse_failed_step, sigma_point_slip
from .models import Models, model_key
from .one_pass import OnePass, is_plain
from .padding import Paddings
from .read import read_estimate, read_P, read_step
from .record import Context, record_step
from .results import RecentResults
from .rotations import in_convention, with_best_convention
from .sensors import Sensors
from .start import StepStart
from .step import ModelOptions, Step
from .step_logger import StepLogger
from .too_late import is_its_own_result
from .track import Track

# That plus and residual undo each other is tested this often, as a wrong frame need not show at the first attitude.
_ROUND_TRIP_EVERY = 16
# Each call of a model that is found by replay costs a whole step of the filter, or several.
_REPLAYED_MEMBERS = 64


class Early(NamedTuple):
    """A step's calls of the model, made before the filter's method could change what the model reads."""

    start: StepStart
    probes: Probes


class Path:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions, every: int, keep: int | None) -> None:
        self.settings, self.fx, self.hx, self._every = settings, fx, hx, read_every(every)
        self.step_log, self._keep = StepLog(keep), keep
        self.sensors, self.logger = (
            Sensors(self.step_log.renamed),
            StepLogger(self.step_log, settings.state_names or ()),
        )
        self.results, self.paddings = RecentResults(), Paddings()
        #: Those that ``quaternions=`` and ``z_quaternions=`` leave open.
        self.conventions = conventions_for(fx.quaternions, hx.quaternions)
        self._options = {"predict": fx, "update": hx}
        self._limits = Frozen(settings.limits), settings.limits, carried_limits(settings.limits)
        self._labels = {
            "predict": Labels(settings.state_names, True),
            "update": Labels(settings.state_names, False, "z_angles"),
        }
        self._slip_limit = settings.limits.get("offset", float("inf"))
        self._ensemble = settings.method if isinstance(settings.method, Ensemble) else Ensemble()
        self._has_hessian = fx.hessian is not None or hx.hessian is not None
        self._plans: dict[tuple[int, bool, bool], tuple[Plan, bool]] = {}
        self._one_pass, self._models = OnePass(settings.limits), Models()

    def examine(self, step: Step, track: Track, index: int, time: float | None) -> Record:
        """Never raises."""
        key = model_key(step, track.label)
        context = Context(track, index, time, key, *self._limits, self.sensors, self.logger)
        try:
            refuse_failed_step(step)
            step = self._with_its_rotations(self.paddings.with_real_noise(step), key, track)
            start, read = self._read(step, key, track, index)
            found = self._find(step, key, start, read, track, index)
            record = record_step(step, read, start, found, context)
            if (result := track.result()) is not None:
                self.results.add(result)
            if self._every > 1 and step.model is not None and found.fields:
                note_measured(track.decimations, key, self._every, start, read, found, record)
        except Exception as error:
            track.decimations.clear()
            if isinstance(error, RandomModel):
                self._models.note_random(key, step, error)
            slip, how = None, (self._options[step.kind], self._labels[step.kind], self._slip_limit)
            if step.sigma_point and (step.failure is not None or isinstance(error, CovarianceError)):
                slip = sigma_point_slip(step, self.fx.space, *how)
            record = failed_record(step, context, error, slip)
        track.latest = time, record.carried
        return record

    def _find(self, step: Step, key: Hashable, start: StepStart, read: FilterStep, track: Track, index: int) -> Found:
        """In one pass if that leaves no doubt. Whatever fails there, the diagnosis finds again, and names."""
        plan, is_usual = self._plan(len(start.estimate.P), step.hessian is not None, step.model is not None)
        generator, one_pass = track.generator(self._ensemble.seed), self._one_pass
        is_plain_step = step.at is step.early is None and not start.faults and is_plain(read)
        decimation = track.decimations.get(key) if self._every > 1 else None
        if is_plain_step and decimation is not None and decimation.may_skip(start) and not step.tentative:
            with suppress(Exception):
                return decimation.skip(one_pass.skipped(read, start.error, index, decimation))
        error, memory = start.error.caught_up(generator), track.memory(key)
        if is_plain_step and is_usual and (step.model is None or memory.is_calm(error)):
            try:
                if step.model is None:
                    return one_pass.linear(read, plan, error, index, generator)
                return one_pass.measured(read, plan, error, index, generator, memory, decimation)
            except Exception:
                memory.doubted()

        def probe(each: FilterStep, error: CarriedError, anew: bool) -> Probes:
            return self._probe(replace(step, early=None) if anew else step, key, each, plan, error, track)

        first = track.first_estimates(start)
        case = Case(index, plan, self.settings.limits, generator, probe, step.at, step.noise, first)
        found = diagnose_step(read, error, case)
        memory.diagnosed(one_pass.is_calm(found.fields, found.fields.get("dimension") or 0))
        return found

    def plan(self, n: int) -> Plan:
        """Raises ``ValueError`` if the settings do not suit ``n`` states."""
        return self._plan(n, False, False)[0]

    def emptied(self) -> Path:
        return Path(self.settings, self.fx, self.hx, self._every, self._keep)

    def reaches(self, step: Step, track: Track, target: object) -> bool:
        """Whether the model can get at ``target``. If not, it may as well be probed after the filter's method."""
        return step.model is not None and self._models.reaches(model_key(step, track.label), step, target)

    def probe_early(self, step: Step, track: Track, index: int) -> Early | Exception:
        try:
            key, step = model_key(step, track.label), self._in_best_convention(step)
            start, read = self._read(step, key, track, index)
            start = start._replace(error=start.error.caught_up(track.generator(self._ensemble.seed)))
            plan, _ = self._plan(len(start.estimate.P), step.hessian is not None, True)
            probes = self._probe(step, key, read, plan, start.error, track)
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
                now = read_estimate(step, self.fx.space)
                self._models.make_safe(model_key(step, track.label), step, now, options)
                late = is_its_own_result(step, now, told[0], options)
        except Exception:
            return False
        track.told = P, late
        return late

    def _plan(self, n: int, hessian: bool, has_model: bool) -> tuple[Plan, bool]:
        """And whether one pass can follow it."""
        if (key := (n, hessian, has_model)) not in self._plans:
            plan = self.settings.plan(n, hessian or self._has_hessian)
            self._plans[key] = plan, self._one_pass.takes(plan, n, has_model)
        return self._plans[key]

    def _conventions_of(self, step: Step) -> Conventions | None:
        """A replay weighs its own."""
        return step.conventions or (None if step.recovered else self.conventions)

    def _in_best_convention(self, step: Step) -> Step:
        conventions = self._conventions_of(step)
        return step if conventions is None else in_convention(step, conventions.best, self.fx.space, self.hx.space)

    def _with_its_rotations(self, step: Step, key: Hashable, track: Track) -> Step:
        if (conventions := self._conventions_of(step)) is None:
            return step
        if step.model is not None:
            before = read_estimate(self._in_best_convention(step), FLAT)
            self._models.make_safe(key, step, before, self._options[step.kind])
        return with_best_convention(step, conventions, track, self._options)

    def _read(self, step: Step, key: Hashable, track: Track, index: int) -> tuple[StepStart, FilterStep]:
        options, users, labels = self._options[step.kind], step.space or self.fx.space, self._labels[step.kind]
        if isinstance(step.early, Exception):
            raise step.early
        before = read_estimate(step, users)
        if step.early is not None:
            start, early = step.early.start, step.early.probes.expansion.propagation
            return start, read_step(step, start, options, labels, early)
        if track.is_new:
            self._plan(len(before.P), step.hessian is not None, step.model is not None)
            self.settings.require_names_for(len(before.P))
        generator = track.generator(self._ensemble.seed)
        start = track.enter(before, step.kind, index, labels, self._slip_limit, generator, self.results)
        if users.plus is not None and not users.batched and (index - start.stretch.since) % _ROUND_TRIP_EVERY == 0:
            users.require_round_trip(before.x, start.root, before.shape)
        if step.model is not None:
            self._models.make_safe(key, step, before, options)
        return start, read_step(step, start, options, labels, None)

    def _probe(
        self, step: Step, key: Hashable, read: FilterStep, plan: Plan, error: CarriedError, track: Track
    ) -> Probes:
        """For a diagnosis."""
        propagation, generator = read.propagation, track.generator(self._ensemble.seed)
        if isinstance(step.early, Early):
            derivatives = step.early.probes.expansion.derivatives._replace(root=None)
            return step.early.probes._replace(expansion=expand(propagation, derivatives))
        if step.augmented:
            error = error.advanced(widening(read.prior.rank, propagation.prior.rank), generator)
        if self._models.try_out(key, step, propagation, step.kind == "update" or step.sigma_point):
            track.writer = "hx" if step.kind == "update" else track.writer or "fx"
        members = min(self._ensemble.members, _REPLAYED_MEMBERS) if step.recovered else self._ensemble.members
        probes = probe_closely(read, plan, error, track.memory(key), generator, members)
        decimation = track.decimations.get(key)
        return probes if decimation is None else probes._replace(stands_for=decimation.stands_for(probes.curvature))
