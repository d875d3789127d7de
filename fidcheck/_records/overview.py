"""All that a summary tells of a run."""

from __future__ import annotations

from typing import NamedTuple

from .episodes import Alert
from .fit import Fit
from .remedy import Remedy
from .report import Record
from .tally import Tally, Verdict


class Overview(NamedTuple):
    name: str | None
    verdict: Verdict
    tally: Tally
    # The episodes that are kept, and how many there have been.
    alerts: list[Alert]
    episodes: int
    notes: list[str]
    flags: list[Record]
    fits: tuple[Fit, ...]
    # By the filter's label, where they have been tried.
    remedies: dict[str | None, tuple[Remedy, ...]]
