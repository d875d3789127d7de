"""All that a summary tells of a run."""

from __future__ import annotations

from typing import NamedTuple

from .episodes import Alert
from .tally import Tally


class Overview(NamedTuple):
    name: str | None
    tally: Tally
    alerts: list[Alert]
    episodes: int
    notes: list[str]
