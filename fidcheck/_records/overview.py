"""All that a summary tells of a run."""

from __future__ import annotations

from typing import NamedTuple

from .episodes import Alert
from .fit import FAILED, Fit
from .remedy import Remedy
from .report import Record
from .tally import Tally, Verdict


class Overview(NamedTuple):
    name: str | None
    tally: Tally
    # The episodes that are kept, and how many there have been.
    alerts: list[Alert]
    episodes: int
    notes: list[str]
    flags: list[Record]
    fits: tuple[Fit, ...]
    # By the filter's label, where they have been tried.
    remedies: dict[str | None, tuple[Remedy, ...]]

    @property
    def is_complete(self) -> bool:
        return is_complete(self.tally, self.fits)

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.tally, self.fits)


def is_complete(tally: Tally, fits: tuple[Fit, ...]) -> bool:
    return tally.is_complete and not any((fit.reason or "").startswith(FAILED) for fit in fits)


def verdict_of(tally: Tally, fits: tuple[Fit, ...]) -> Verdict:
    if tally.total.verdict == "flagged" or any(fit.flagged for fit in fits):
        return "flagged"
    return "ok" if is_complete(tally, fits) else "incomplete"
