"""Group flagged steps into episodes, with hysteresis."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from ._assess import ordered
from ._limits import carried_measures, load
from ._measures import MEASURES
from ._report import Carried, Record, Report

# An episode ends after this many steps in a row with every value under this share of its limit.
_CALM_STEPS, _CALM_LOAD = 3, 0.8
# Tracks that die while flagged never end their episodes.
_MOST_OPEN = 10_000


@dataclass(frozen=True, repr=False)
class Alert:
    """A run of flagged steps. ``start``, ``peak`` and ``end`` are step indices; ``end`` is ``None`` while it lasts.

    ``first`` and ``worst`` are the reports at the start and the peak, and ``last`` the latest flagged one.
    """

    start: int
    peak: int
    end: int | None
    causes: tuple[str, ...]
    first: Report
    worst: Report
    last: Report

    def explain(self) -> str:
        """The explanation at the peak."""
        return self.worst.explain()

    def __repr__(self) -> str:
        end = "ongoing" if self.end is None else f"end={self.end}"
        return f"<Alert {', '.join(self.causes)} start={self.start} peak={self.peak} {end}>"


def _highest(values: Report | Carried, names: tuple[str, ...], limits: Mapping[str, float]) -> float:
    found = ((name, getattr(values, name)) for name in names if name in limits)
    return max((load(k, v, limits[k], values.dimension or 0) for k, v in found if v is not None), default=0.0)


def _loads(report: Report) -> tuple[float, float]:
    """The step's own and the carried check's nearness to a limit, which is at 1."""
    own, carried = _highest(report, MEASURES, report.limits), getattr(report, "carried", None)
    if report.flagged and not (carried and carried.flagged):
        own = max(own, 1.0)
    names = carried_measures(getattr(report, "sigma_point", False))
    return own, 0.0 if carried is None else _highest(carried, names, report.limits)


class _Episode:
    def __init__(self, report: Report, index: int) -> None:
        self.start = self.peak = self.latest = index
        self.first = self.worst = self.last = report
        self.height = 0.0
        self.causes: set[str] = set()
        self.ended = False
        # Calm steps still needed, of each kind that has passed a limit; None stands for any kind.
        self.waiting: dict[str | None, int] = {}

    def add(self, report: Report, index: int) -> None:
        own, carried = _loads(report)
        kind = getattr(report, "kind", None)
        if report.flagged:
            self.last, self.latest = report, index
            self.causes.update(report.causes)
            if max(own, carried) > self.height:
                self.height, self.peak, self.worst = max(own, carried), index, report
            if own >= 1:
                self.waiting[kind] = _CALM_STEPS
            self.waiting[None] = _CALM_STEPS
        elif report.status == "ok":
            calm = max(own, carried) < _CALM_LOAD
            for key in self.waiting.keys() & {kind, None}:
                self.waiting[key] = self.waiting[key] - 1 if calm else _CALM_STEPS
            self.ended = max(self.waiting.values()) <= 0

    def alert(self) -> Alert:
        end = self.latest if self.ended else None
        return Alert(self.start, self.peak, end, ordered(self.causes), self.first, self.worst, self.last)


class Episodes:
    def __init__(self, keep: int | None) -> None:
        self.count = 0
        self._kept: deque[_Episode] = deque(maxlen=keep)
        self._open: dict[str | None, _Episode] = {}

    def add(self, report: Report, index: int) -> bool:
        """True if the report starts an episode."""
        track = report.track if isinstance(report, Record) else None
        episode = self._open.get(track)
        starts = episode is None and report.status == "flagged"
        if starts:
            if len(self._open) >= _MOST_OPEN:
                del self._open[next(iter(self._open))]
            episode = self._open[track] = _Episode(report, index)
            self._kept.append(episode)
            self.count += 1
        if episode is not None:
            episode.add(report, index)
            if episode.ended:
                del self._open[track]
        return starts

    def alerts(self) -> list[Alert]:
        return [episode.alert() for episode in self._kept]
