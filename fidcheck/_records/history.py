"""The reports of a run or a sweep."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from .._math.arrays import Array
from .._measures.values import MEASURES, MOMENT_MEASURES
from .._pickles import Portable
from .episodes import Alert, Episodes
from .overview import Overview
from .report import Report
from .tally import Tally, Verdict, restored_tally
from .text import counted
from .views import as_figure, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

R = TypeVar("R", bound=Report)

_CARRIED = tuple(f"carried.{name}" for name in (*MOMENT_MEASURES, "risk"))
_COLUMNS: dict[str, type] = {
    "index": int,
    "time": float,
    "kind": object,
    "track": object,
    "status": object,
    "flagged": bool,
    "causes": object,
    "dimension": float,
    **dict.fromkeys((*MEASURES, "min_kurtosis", *_CARRIED, "carried.dimension"), float),
    "carried.flagged": bool,
    "restarted": bool,
    "reason": object,
    "sensor": object,
    "nis": float,
}
# However few steps are kept, this many alerts are.
_FEWEST_ALERTS = 100


class History(Portable, Generic[R]):
    """Reports in order. ``history[k]`` is one report, and ``history["esmd"]`` a column, (steps,).

    A value that was not computed is NaN in its column.
    """

    def __init__(self, name: str | None = None, keep: int | None = None) -> None:
        if keep is not None and (not isinstance(keep, numbers.Integral) or keep < 0):
            raise ValueError(f"keep must be a number of steps, or None for all, not {keep!r}")
        self.name = name
        self._reports: deque[R] = deque(maxlen=None if keep is None else int(keep))
        self._tally = Tally()
        self._episodes = Episodes(None if keep is None else max(int(keep) // 10, _FEWEST_ALERTS))
        self._notes: list[str] = []

    def append(self, report: R) -> tuple[bool, bool]:
        """Returns whether the report starts an episode, and whether it is the first unchecked for its reason."""
        index = getattr(report, "index", self.steps)
        self._reports.append(report)
        return self._episodes.add(report, index), self._tally.add(report, index)

    def note(self, remark: str, *, unwatched: bool = False) -> None:
        """Add a sentence to the summary, or count a filter that is ``unwatched`` for that reason."""
        if unwatched:
            self._tally.unwatched.add(remark)
        else:
            self._notes.append(remark)

    @property
    def steps(self) -> int:
        """How many reports there have been, also those that are no longer kept."""
        return self._tally.total.steps

    @property
    def has_news(self) -> bool:
        """Whether the summary has anything to say."""
        return bool(self.steps or self._notes or self._tally.unwatched.total)

    @property
    def verdict(self) -> Verdict:
        """It is "flagged" if any step was; else "incomplete" if a real part of the run went unseen; else "ok"."""
        return self._tally.verdict

    def __len__(self) -> int:
        return len(self._reports)

    def __iter__(self) -> Iterator[R]:
        return iter(list(self._reports))

    @overload
    def __getitem__(self, key: int) -> R: ...
    @overload
    def __getitem__(self, key: slice) -> list[R]: ...
    @overload
    def __getitem__(self, key: str) -> Array: ...
    def __getitem__(self, key: int | slice | str) -> R | list[R] | Array:
        if isinstance(key, slice):
            return list(self._reports)[key]
        if not isinstance(key, str):
            return self._reports[key]
        if key not in _COLUMNS:
            raise KeyError(f"there is no column {key!r}; choose from {', '.join(_COLUMNS)}")
        reports = list(self._reports)
        first = self.steps - len(reports)
        values = (_cell(report, key, first + k) for k, report in enumerate(reports))
        return np.fromiter(values, _COLUMNS[key], len(reports))

    def to_dict(self) -> dict[str, Array]:
        """Every column, by name: ``pandas.DataFrame(history.to_dict())``."""
        return {key: self[key] for key in _COLUMNS}

    @property
    def alerts(self) -> list[Alert]:
        """The episodes in which a limit was passed."""
        return self._episodes.alerts()

    @property
    def trusted_until(self) -> float | None:
        """The last time up to which every report is "ok", or ``None`` if not even the first is.

        Steps without a time are given by their index.
        """
        report = self._tally.trusted
        return None if report is None else getattr(report, "index", None) if report.time is None else report.time

    def summary(self) -> str:
        """The verdict, each filter and the worst alerts. It counts every step, also those that are no longer kept."""
        return as_text(self._overview())

    def plot(self, measures: str | Iterable[str] | None = None, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw the risk, each sensor's NIS and the measures over time, with their limits and the alerts.

        ``ax`` is one axes for each panel, or a single one for them all.
        """
        return as_figure(self, measures, ax)

    def emptied(self) -> History[R]:
        """A new history with this one's name and size."""
        return History(self.name, self._reports.maxlen)

    def counts(self) -> str:
        """The name, and how many steps there are, flagged and unchecked."""
        name = "" if self.name is None else f"{self.name!r} "
        flagged, unchecked = (self._tally.total.statuses[status] for status in ("flagged", "unchecked"))
        return f"{name}{counted(self.steps, 'step')}, {flagged:,} flagged, {unchecked:,} unchecked"

    def html(self) -> str:
        """The summary as a table, which is how a notebook shows a history."""
        return as_html(self._overview())

    def _overview(self) -> Overview:
        return Overview(self.name, self._tally, self.alerts, self._episodes.count, self._notes)

    def __repr__(self) -> str:
        kept = f", the last {len(self):,} kept" if len(self) < self.steps else ""
        return f"<History {self.counts()}{kept}>"

    def _repr_html_(self) -> str:
        return self.html()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "keep": self._reports.maxlen,
            "reports": list(self._reports),
            "tally": self._tally.plain(),
            "episodes": self._episodes.plain(),
            "notes": self._notes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        History.__init__(self, state["name"], state["keep"])
        self._reports.extend(state["reports"])
        self._tally, self._notes = restored_tally(state["tally"]), state["notes"]
        self._episodes.restore(state["episodes"])


def _cell(report: Report, key: str, position: int) -> Any:
    if key == "index":
        return getattr(report, "index", position)
    owner = getattr(report, "carried", None) if "." in key else report
    value = getattr(owner, key.removeprefix("carried."), None)
    return np.nan if value is None and _COLUMNS[key] is float else value
