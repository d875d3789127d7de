"""Running counts and peaks over every step, in bounded memory."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from .._measures.values import MEASURES, MOMENT_MEASURES
from .report import Carried, Record, Report
from .sensors import SensorTally
from .severity import badness, severity

Verdict = Literal["ok", "flagged", "incomplete"]
# A measure's worst value, its step, and the dimension there.
Peak = tuple[float, int, int]

_MOST_REASONS, _MOST_TRACKS = 32, 10_000
_NUMBER = re.compile(r"-?\d[\d.,e+-]*")
# A real part of a run: over this share of its predicts or of its updates, or this many restarts.
_REAL_SHARE, _REAL_RESTARTS = 0.01, 3


@dataclass
class Reasons:
    """Counts sentences, taking those that differ only in their numbers as one."""

    total: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def add(self, reason: str) -> bool:
        """True the first time."""
        self.total += 1
        key = _NUMBER.sub("#", reason)
        new = key not in self.examples and len(self.examples) < _MOST_REASONS
        if new:
            self.examples[key] = reason
        if key in self.examples:
            self.counts[key] += 1
        return new

    def commonest(self, count: int) -> list[tuple[str, int]]:
        return [(self.examples[key], times) for key, times in self.counts.most_common(count)]


@dataclass
class Counts:
    """Of one track, or of the whole run."""

    steps: int = 0
    statuses: Counter[str] = field(default_factory=Counter)
    kinds: Counter[str] = field(default_factory=Counter)
    unchecked_kinds: Counter[str] = field(default_factory=Counter)
    noises: Counter[str] = field(default_factory=Counter)
    restarts: int = 0
    origin: str | None = None
    risk: float | None = None  # the highest
    # For each cause: the severity of its worst report, and that report.
    worst: dict[str, tuple[tuple[float, float], Report]] = field(default_factory=dict)

    def add(self, report: Report, rank: tuple[float, float]) -> None:
        kind = "time"
        if isinstance(report, Record):
            kind, self.origin = report.kind, report.origin
            self.noises[report.noise] += 1
            self.restarts += report.restart is not None
            if report.carried is not None and report.carried.risk is not None:
                self.risk = max(self.risk or 0.0, report.carried.risk)
        self.steps += 1
        self.statuses[report.status] += 1
        self.kinds[kind] += 1
        if report.status == "unchecked":
            self.unchecked_kinds[kind] += 1
        elif report.status == "flagged":
            for cause in report.causes:
                if cause not in self.worst or badness(report, cause) > badness(self.worst[cause][1], cause):
                    self.worst[cause] = rank, report

    @property
    def verdict(self) -> Verdict:
        if self.statuses["flagged"]:
            return "flagged"
        unseen = any(n > _REAL_SHARE * self.kinds[kind] or kind == "time" for kind, n in self.unchecked_kinds.items())
        forgot = self.restarts >= min(_REAL_RESTARTS, _REAL_SHARE * self.steps)
        return "incomplete" if unseen or forgot or self.noises["missing"] > _REAL_SHARE * self.steps else "ok"

    @property
    def rank(self) -> tuple[int, tuple[float, float]]:
        """Sorts tracks, the worst last."""
        worst = max((rank for rank, _ in self.worst.values()), default=(0.0, 0.0))
        return ("ok", "incomplete", "flagged").index(self.verdict), worst


@dataclass
class Tally:
    total: Counts = field(default_factory=Counts)
    tracks: dict[str, Counts] = field(default_factory=dict)
    # Tracks that were dropped from `tracks` to bound its size, by their verdicts.
    dropped: Counter[str] = field(default_factory=Counter)
    sensors: dict[tuple[str | None, str], SensorTally] = field(default_factory=dict)
    # By measure, with "carried." before those of the carried check.
    peaks: dict[str, Peak] = field(default_factory=dict)
    over: Counter[str] = field(default_factory=Counter)
    unchecked: Reasons = field(default_factory=Reasons)
    restarts: Reasons = field(default_factory=Reasons)
    unwatched: Reasons = field(default_factory=Reasons)
    last: Report | None = None
    # The last report of the unbroken run of "ok" at the start.
    trusted: Report | None = None

    def add(self, report: Report, index: int) -> bool:
        """True if the report is the first to be unchecked for its reason."""
        rank = severity(report) if report.status == "flagged" else (0.0, 0.0)
        self.total.add(report, rank)
        self.last = report
        if self.total.statuses["ok"] == self.total.steps:
            self.trusted = report
        self._note_peaks(report, index, "", MEASURES)
        if isinstance(report, Record):
            self._add_record(report, rank)
        return report.status == "unchecked" and self.unchecked.add(report.reason or "")

    @property
    def verdict(self) -> Verdict:
        if not self.tracks or self.total.verdict == "flagged":
            verdict = self.total.verdict
        else:
            # Among several filters, each has to be complete by itself.
            verdicts = {*self.dropped, *(counts.verdict for counts in self.tracks.values())}
            untracked = self.total.steps > sum(counts.steps for counts in self.tracks.values())
            verdict = "incomplete" if "incomplete" in verdicts else self.total.verdict if untracked else "ok"
        return "incomplete" if verdict == "ok" and self.unwatched.total else verdict

    def _add_record(self, record: Record, rank: tuple[float, float]) -> None:
        if record.carried is not None:
            self._note_peaks(record.carried, record.index, "carried.", ("risk", *MOMENT_MEASURES))
        if record.restart:
            self.restarts.add(record.restart)
        if record.track is not None:
            if record.track not in self.tracks:
                self._make_room()
                self.tracks[record.track] = Counts()
            self.tracks[record.track].add(record, rank)
        if record.innovation and record.nis is not None and record.sensor is not None:
            key = record.track, record.sensor
            if key not in self.sensors:
                if len(self.sensors) >= _MOST_TRACKS:
                    del self.sensors[next(iter(self.sensors))]
                self.sensors[key] = SensorTally()
            self.sensors[key].add(record.nis, record.innovation, "innovation" in record.causes)

    def _make_room(self) -> None:
        if len(self.tracks) >= _MOST_TRACKS:
            for label in sorted(self.tracks, key=lambda label: self.tracks[label].rank)[: _MOST_TRACKS // 2]:
                self.dropped[self.tracks.pop(label).verdict] += 1

    def _note_peaks(self, part: Report | Carried, index: int, prefix: str, names: tuple[str, ...]) -> None:
        dimension = part.dimension or 0
        for name in names:
            if (value := getattr(part, name)) is not None:
                peak = self.peaks.get(prefix + name)
                # Predicts and updates differ in dimension, so it is esmd's excess that is compared.
                if peak is None or value > (peak[0] + dimension - peak[2] if name == "esmd" else peak[0]):
                    self.peaks[prefix + name] = value, index, dimension
        for name in part.exceeded:
            self.over[prefix + name] += 1

    def plain(self) -> dict[str, Any]:
        nested = {name: dict(vars(getattr(self, name))) for name in ("total", "unchecked", "restarts", "unwatched")}
        tracks = {label: dict(vars(counts)) for label, counts in self.tracks.items()}
        sensors = {key: dict(vars(sums)) for key, sums in self.sensors.items()}
        return {**vars(self), **nested, "tracks": tracks, "sensors": sensors}


def restored_tally(plain: dict[str, Any]) -> Tally:
    parts: dict[str, Any] = {name: Reasons(**plain[name]) for name in ("unchecked", "restarts", "unwatched")}
    parts["tracks"] = {label: Counts(**counts) for label, counts in plain["tracks"].items()}
    parts["sensors"] = {key: SensorTally(**sums) for key, sums in plain["sensors"].items()}
    return Tally(**{**plain, **parts, "total": Counts(**plain["total"])})
