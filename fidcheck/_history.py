"""The reports of a run or a sweep."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from ._arrays import Array
from ._episodes import Alert, Episodes
from ._measures import MEASURES, MOMENT_MEASURES
from ._report import Report
from ._summary import counted, summarise
from ._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

R = TypeVar("R", bound=Report)

_CARRIED = tuple(f"carried.{name}" for name in MOMENT_MEASURES)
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
}
_FEWEST_ALERTS = 100


class History(Generic[R]):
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

    def _add(self, report: R) -> tuple[bool, bool]:
        """Whether the report starts an episode, and whether it is the first unchecked for its reason."""
        index = getattr(report, "index", self._tally.steps)
        self._reports.append(report)
        return self._episodes.add(report, index), self._tally.add(report, index)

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
        first = self._tally.steps - len(self)
        values = (_cell(report, key, first + k) for k, report in enumerate(self._reports))
        return np.fromiter(values, _COLUMNS[key], len(self))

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
        """A short table with a verdict. It counts every step, also those that are no longer kept."""
        return summarise(self.name, self._tally, self.alerts, self._episodes.count, self._notes)

    def plot(self, measures: str | Iterable[str] | None = None, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw the measures over time, with their limits and the episodes shaded.

        ``ax`` is one axes for each measure, or a single one for them all.
        """
        from ._plot import plot_history

        return plot_history(self, measures, ax)

    def __repr__(self) -> str:
        tally = self._tally
        kept = f", the last {len(self):,} kept" if len(self) < tally.steps else ""
        return f"<History {self._counts()}{kept}>"

    def _counts(self) -> str:
        tally = self._tally
        name = "" if self.name is None else f"{self.name!r} "
        flagged, unchecked = tally.statuses["flagged"], tally.statuses["unchecked"]
        return f"{name}{counted(tally.steps, 'step')}, {flagged:,} flagged, {unchecked:,} unchecked"


def _cell(report: Report, key: str, position: int) -> Any:
    if key == "index":
        return getattr(report, "index", position)
    owner = getattr(report, "carried", None) if "." in key else report
    value = getattr(owner, key.removeprefix("carried."), None)
    return np.nan if value is None and _COLUMNS[key] is float else value
