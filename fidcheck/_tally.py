"""Running counts and peaks over every step, in fixed memory."""

from __future__ import annotations

import re
from collections import Counter

from ._measures import MEASURES
from ._report import Carried, Report

_MOST_REASONS = 32
_NUMBER = re.compile(r"-?\d[\d.,e+-]*")


# A measure's worst value, its step, and the dimension there.
Peak = tuple[float, int, int]


class Reasons:
    """Counts sentences, taking those that differ only in their numbers as one."""

    def __init__(self) -> None:
        self.total = 0
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, reason: str) -> bool:
        """True the first time."""
        self.total += 1
        key = _NUMBER.sub("#", reason)
        new = key not in self._examples and len(self._examples) < _MOST_REASONS
        if new:
            self._examples[key] = reason
        if key in self._examples:
            self._counts[key] += 1
        return new

    def commonest(self, count: int) -> list[tuple[str, int]]:
        return [(self._examples[key], times) for key, times in self._counts.most_common(count)]


class Tally:
    def __init__(self) -> None:
        self.steps = 0
        self.statuses: Counter[str] = Counter()
        self.kinds: Counter[str] = Counter()
        self.over: Counter[str] = Counter()
        self.peaks: dict[str, Peak] = {}
        self.carried_over: Counter[str] = Counter()
        self.carried_peaks: dict[str, Peak] = {}
        self.unchecked, self.restarts = Reasons(), Reasons()
        self.last: Report | None = None
        # The last report of the unbroken run of "ok" at the start.
        self.trusted: Report | None = None

    def add(self, report: Report, index: int) -> bool:
        """True if the report is the first to be unchecked for its reason."""
        fields = vars(report)
        self.steps += 1
        self.statuses[report.status] += 1
        self.last = report
        if self.statuses["ok"] == self.steps:
            self.trusted = report
        self.kinds[fields.get("kind", "time")] += 1
        _note(report, index, self.peaks, self.over)
        if (carried := fields.get("carried")) is not None:
            _note(carried, index, self.carried_peaks, self.carried_over)
        if restart := fields.get("restart"):
            self.restarts.add(restart)
        return report.status == "unchecked" and self.unchecked.add(report.reason or "")


def _note(part: Report | Carried, index: int, peaks: dict[str, Peak], over: Counter[str]) -> None:
    fields, dimension = vars(part), part.dimension or 0
    for name in MEASURES:
        if (value := fields.get(name)) is not None:
            peak = peaks.get(name)
            # Predicts and updates differ in dimension, so it is esmd's excess that is compared.
            if peak is None or value > (peak[0] + dimension - peak[2] if name == "esmd" else peak[0]):
                peaks[name] = value, index, dimension
    if part.exceeded:
        over.update(part.exceeded)
