"""Tables, for a terminal or a page, and the measures of a run as one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._measures.limits import carried_limits, ceiling
from .._records.tally import Peak
from .._records.text import measure_name, number, printable

FOUR = ("smdm", "esmd", "mcr", "wussadl")


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        """The first column holds names, and the others numbers."""
        rows = [list(map(printable, row)) for row in (self.header, *self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        cells = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
        return ["  " + "   ".join(row).rstrip() for row in cells]

    def text(self) -> str:
        return "\n".join([printable(f"{self.title}:"), *self.lines()]) if self.rows else ""


def limit_of(label: str, limits: Mapping[str, float], dimension: int) -> float | None:
    """The value above which a measure, or a "carried." one, is flagged."""
    name = label.removeprefix("carried.")
    own = limits if name == label else carried_limits(limits)
    return ceiling(name, own[name], dimension) if name in own else None


def against_limit(label: str, value: float, limits: Mapping[str, float], dimension: int) -> str:
    """Such as "SMDM 6.7 (limit 0.5)". It has the digits that tell it from a limit that it has passed."""
    limit, name = limit_of(label, limits, dimension), label.removeprefix("carried.")
    scale, unit = (100, "%") if name == "risk" else (1, "")
    if limit is None:
        return f"{measure_name(name)} {number(scale * value)}{unit}"
    texts = (number(scale * value), *(f"{scale * value:.{k}g}" for k in range(4, 10)))
    shown = next((text for text in texts if text != number(scale * limit) or not value > limit), number(scale * value))
    return f"{measure_name(name)} {shown}{unit} (limit {number(scale * limit)}{unit})"


def is_nonlinear(peaks: Mapping[str, Peak]) -> bool:
    return any(peaks[name][0] > 0 for name in ("smdm", "esmdole", "wussadl") if name in peaks)


def measure_lines(peaks: Mapping[str, Peak], limits: Mapping[str, float], accumulated: bool = False) -> list[str]:
    """The worst of the paper's four measures, unless the run is linear."""
    if not is_nonlinear(peaks):
        return []
    lines = []
    for title, prefix in [("Worst in one step", ""), *[("Worst accumulated", "carried.")] * accumulated]:
        found = [(prefix + name, peaks[prefix + name]) for name in FOUR if prefix + name in peaks]
        parts = [against_limit(label, _shown(value), limits, dimension) for label, (value, _, dimension) in found]
        lines += [f"{title}: {', '.join(parts)}."] * bool(parts)
    return lines


def peak_table(peaks: Mapping[str, Peak], limits: Mapping[str, float], over: Mapping[str, int] | None = None) -> Table:
    """``over`` counts the steps at which each was over its limit."""
    rows = []
    for label, (value, step, dimension) in sorted(peaks.items(), key=lambda item: "." in item[0]):
        limit = limit_of(label, limits, dimension)
        row = [measure_name(label), number(value), str(step), "-" if limit is None else number(limit)]
        rows.append(row if over is None else [*row, f"{over.get(label, 0):,}"])
    return Table("The measures", ["measure", "worst", "at step", "limit", *["steps over"] * (over is not None)], rows)


def _shown(value: float) -> float:
    """Two digits are enough for a small one, and rounding is no measure."""
    return float(f"{round(value, 12):.2g}") if math.isfinite(value) and value < 0.1 else value
