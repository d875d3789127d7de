"""Choose a step's road, and make a record of it whatever fails."""

from __future__ import annotations

import numbers

from .._audit.linear import LinearAudit
from .._fitting.tape import Tape
from .._measures.limits import exceeded
from .._measures.monte_carlo import MonteCarlo
from .._measures.settings import Settings
from .._measures.states import Labels
from .._measures.values import DEFAULT_MEASURES
from .._probing.space import FLAT
from .._records.report import Frozen, Record
from .context import Context
from .full_road import Early, FullRoad
from .linear_road import read_linear, record_linear
from .options import ModelOptions
from .sensors import Sensors
from .step import Step
from .taping import Taper
from .track import Track


class Pipeline:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions, every: int = 1) -> None:
        self.settings, self.fx, self.hx, self._every = settings, fx, hx, _read_every(every)
        self.tape, self.full_road = Tape(), FullRoad(settings, fx, hx, self._every)
        self.sensors = Sensors(self.tape.renamed)
        self.taper = Taper(self.tape, settings.state_names or ())
        self._limits = Frozen(settings.limits)
        self._labels = {
            "predict": Labels(settings.state_names, True),
            "update": Labels(settings.state_names, False, "z_angles"),
        }
        self._linear_audit = LinearAudit()
        self._has_short_road = fx.space == hx.space == FLAT and not (fx.quaternions or hx.quaternions)
        self._has_short_road &= _linear_maps_are_trivial(settings)

    def examine(self, step: Step, track: Track, index: int, time: float | None) -> Record:
        """Never raises."""
        context = self._context(step, track, index, time)
        try:
            linear = read_linear(step, track, self._linear_audit) if self._has_short_road else None
            record = self.full_road.record(step, context) if linear is None else record_linear(step, linear, context)
        except Exception as error:
            record = self.full_road.failed(step, context, error)
        track.latest = time, record.carried
        return record

    def probe_early(self, step: Step, track: Track, index: int) -> Early | Exception:
        return self.full_road.probe_early(step, self._context(step, track, index, None))

    def emptied(self) -> Pipeline:
        return Pipeline(self.settings, self.fx, self.hx, self._every)

    def _context(self, step: Step, track: Track, index: int, time: float | None) -> Context:
        labels = self._labels[step.kind]
        return Context(track, index, time, labels, self._limits, self.settings.measures, self.sensors, self.taper)


def _read_every(every: object) -> int:
    if not isinstance(every, numbers.Integral) or isinstance(every, bool) or int(every) < 1:
        raise ValueError(f"every must be a whole number of steps, from 1 up, not {every!r}")
    return int(every)


def _linear_maps_are_trivial(settings: Settings) -> bool:
    """Whether a linear map's record is known in advance: nothing is sampled, and no limit lies under its values."""
    usual = set(settings.measures) <= set(DEFAULT_MEASURES) and not isinstance(settings.method, MonteCarlo)
    return usual and not exceeded({"mcr": 1.0}, settings.limits, 0)
