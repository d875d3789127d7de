"""What a LinCov study returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .history import History
from .report import Record
from .text import moment
from .views import as_html, as_text

# The two sources of error that every budget has.
INITIAL, NOISE = "initial", "noise"
# A time is one of the study's if it is this near, as a share of the study's length.
_SAME_TIME = 1e-9


class TrackAgain(NamedTuple):
    """One more measurement that was tried, and the time at which the study then fails, if it does."""

    name: str
    time: float
    fails_at: float | None


class Analysis(NamedTuple):
    """What a study has besides its records."""

    names: tuple[str, ...]
    # For each time that was reached: the covariance of each source, after all events at that time.
    budgets: dict[float, dict[str, Array]]
    end: float
    events: tuple[tuple[float, str], ...]
    track_again: TrackAgain | None


class Study(History[Record]):
    """The records of a `study`, with its covariance and its error budget."""

    def __init__(self, records: Iterable[Record], analysis: Analysis, headroom: Callable[[], float | None]) -> None:
        super().__init__()
        for record in records:
            self.append(record)
        #: What the summary and the plot are made from.
        self.analysis = analysis
        self._headroom: Callable[[], float | None] | float | None = headroom

    def budget(self, time: float | None = None) -> dict[str, Array]:
        """The part of the covariance, (n, n), that is due to each source: "initial", "noise" and each event's name.

        ``time`` is one of the study's times or events, and by default its end. The parts add up to `covariance`.
        """
        budgets, time = self.analysis.budgets, self.analysis.end if time is None else time
        times = self["time"]
        nearest = float(times[np.abs(times - time).argmin()])
        if not abs(nearest - time) <= _SAME_TIME * (times[-1] - times[0]):
            raise ValueError(f"time is {time!r}, at which the study has not looked. Add it to times")
        if nearest not in budgets:
            why = next(record.reason for record in reversed(list(self)) if record.time == nearest)
            raise ValueError(f"the study has no covariance at the time {moment(nearest)}, as {why}")
        return {source: part.copy() for source, part in budgets[nearest].items()}

    def covariance(self, time: float | None = None) -> Array:
        """LinCov's ``P``, (n, n), after all events at that ``time``: by default, at the end."""
        P: Array = np.sum(list(self.budget(time).values()), axis=0)
        return P

    @property
    def headroom(self) -> float | None:
        """The factor on every σ, of ``cov``, ``noise`` and the events, at which the first limit is reached."""
        # It takes a search, so that waits until it is asked for.
        if callable(self._headroom):
            self._headroom = self._headroom()
        return self._headroom

    @property
    def trusted_until(self) -> float | None:
        """The last time up to which every record is "ok", those of its events too. ``None`` if there is none."""
        times, statuses = self["time"], self["status"]
        trusted = times[times < times[statuses != "ok"].min(initial=np.inf)]
        return float(trusted[-1]) if len(trusted) else None

    def summary(self) -> str:
        """The verdict, what did it and what would mend it, the headroom and the budget."""
        return as_text(self)

    def html(self) -> str:
        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        names, budgets, end, events, again = self.analysis
        plain = {time: {source: part.tolist() for source, part in each.items()} for time, each in budgets.items()}
        analysis = names, plain, end, events, again and tuple(again)
        return {**super().__getstate__(), "analysis": analysis, "headroom": self.headroom}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        names, plain, end, events, again = state["analysis"]
        budgets = {time: {source: np.array(part) for source, part in each.items()} for time, each in plain.items()}
        self.analysis = Analysis(names, budgets, end, events, again and TrackAgain(*again))
        self._headroom = state["headroom"]
