"""Two campaigns side by side."""

from __future__ import annotations

import math

import numpy as np

from .._records.campaign import Pool
from .._records.text import counted, measure_name, number, wrapped
from .._records.views import as_comparison
from .campaign import whose
from .evidence import share
from .summary import Summary
from .tables import FOUR, Table, is_nonlinear


@as_comparison.register
def compare_campaigns(pool: Pool, other: Pool) -> Summary:
    return Summary("\n".join(filter(None, [comparison(pool, other).text(), wrapped([_pairing(pool, other)])])))


def comparison(pool: Pool, other: Pool) -> Table:
    """The last column is the other's figure over this one's, with its standard error where the runs are paired."""
    ours, theirs = _figures(pool), _figures(other)
    rows = [["verdict", pool.judgement.verdict, other.judgement.verdict, ""]]
    for label in dict.fromkeys([*ours, *theirs]):
        a, b = ours.get(label), theirs.get(label)
        show = share if label.startswith("outside") else number
        ratio = _paired_ratio(pool, other, label.removeprefix("rms error of ")) if label.startswith("rms") else None
        ratio = ratio or (_ratio(b, a) if a is not None and b is not None and label != "runs" else "")
        rows.append([label, *("-" if each is None else show(each) for each in (a, b)), ratio])
    return Table("Two designs", ("", *design_names(pool, other), "ratio"), rows)


def design_names(pool: Pool, other: Pool) -> tuple[str, str]:
    a, b = pool.totals.name, other.totals.name
    return (a or "this", b or "other") if a != b else ("this", "other")


def _figures(pool: Pool) -> dict[str, float]:
    figures, peaks = {"runs": float(len(pool.totals.finished))}, pool.totals.peaks
    for design in pool.judgement.designs:
        if design.truth is not None:
            figures[f"mean NEES{whose(design)} (ideal {number(design.truth.ideal)})"] = design.truth.nees
            figures[f"outside the 99% ellipsoid{whose(design)}"] = design.truth.outside
        figures |= {f"mean NIS of {name}{whose(design)}": each.nis for name, each in design.sensors.items()}
    figures |= {f"rms error of {name}": rms for name, (rms, _) in pool.totals.overall_errors().items()}
    worst = {f"worst {measure_name(name)}": peaks[name][0] for name in FOUR if name in peaks}
    return figures | (worst if is_nonlinear(peaks) else {})


def _pairs(pool: Pool, other: Pool) -> list[int]:
    both = set(pool.totals.finished) & set(other.totals.finished)
    return sorted(k for k in both if pool.seeds and other.seeds and pool.seeds[k] == other.seeds[k])


def _paired_ratio(pool: Pool, other: Pool, state: str) -> str | None:
    """Of two rms errors, by the delta method."""
    squares = [
        [each.totals.squares.get(k, {}).get(state, np.nan) for k in _pairs(pool, other)] for each in (pool, other)
    ]
    a, b = np.array(squares)[:, ~np.isnan(squares).any(axis=0)]
    if len(a) < 2 or not (a.any() and b.any()):
        return None
    ratio = math.sqrt(b.mean() / a.mean())
    return f"{ratio:.3f} ± {ratio / 2 * np.std(b / b.mean() - a / a.mean(), ddof=1) / math.sqrt(len(a)):.3f}"


def _pairing(pool: Pool, other: Pool) -> str:
    if pairs := _pairs(pool, other):
        return (
            f"{counted(len(pairs), 'run')} share their seeds, and give the ratio of each error, ± its standard error."
        )
    return "The two have no seed in common, so chance counts for more in each ratio. Run both with one seed."


def _ratio(a: float, b: float) -> str:
    return number(a / b) if b and math.isfinite(b) else "-"
