"""What `fidcheck.campaign` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._pickles import Portable
from .judgement import Judgement, judge
from .tally import Verdict
from .text import counted
from .totals import Totals, restored_totals
from .views import as_comparison, as_figure, as_html, as_summary, write_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Pool(NamedTuple):
    """All that is told of a campaign. Its runs have either seeds or the paths of their logs."""

    totals: Totals
    judgement: Judgement
    seeds: tuple[tuple[int, int], ...]
    logs: tuple[str, ...]


class Campaign(Portable):
    """Many runs of one simulation, with one verdict.

    The arrays have a row for each call of `Monitor.truth` in a run. Each row is over the runs that got so far.
    """

    def __init__(self, totals: Totals, seeds: Sequence[tuple[int, int]] = (), logs: Sequence[str] = ()) -> None:
        self._pool = Pool(totals, judge(totals), tuple(seeds), tuple(logs))

    @property
    def verdict(self) -> Verdict:
        """It is "flagged" if the runs together show a fault; else "incomplete" if any raised or went unseen."""
        return self._pool.judgement.verdict

    @property
    def seeds(self) -> tuple[tuple[int, int], ...]:
        """``simulate(np.random.default_rng(seeds[k]))`` repeats run ``k`` alone."""
        return self._pool.seeds

    @property
    def failures(self) -> dict[int, str]:
        """What each run that raised has raised, by the run's number."""
        return dict(self._pool.totals.failures)

    @property
    def nees(self) -> Array:
        """The mean of ``eᵀ P⁻¹ e``, (rows,)."""
        return self._pool.totals.mean("nees")

    @property
    def outside(self) -> Array:
        """The share of the runs with the truth outside the filter's 99% ellipsoid, (rows,)."""
        return self._pool.totals.mean("outside")

    @property
    def rms(self) -> Array:
        """The root of each state's mean squared error, (rows, n). It is NaN where the truth is not known."""
        return self._roots("square")

    @property
    def sigma(self) -> Array:
        """The root of the mean of each state's variance in the filter's ``P``, (rows, n)."""
        return self._roots("variance")

    def summary(self, full: bool = False) -> str:
        """The verdict, and each problem with what to do. ``full`` adds the tables, and every run that stands out."""
        return as_summary(self._pool, full)

    def compare(self, other: Campaign) -> str:
        """A table of this design beside the ``other``. With the same seeds, their errors are compared run by run."""
        return as_comparison(self._pool, self._beside(other)[0])

    def plot(self, other: Campaign | None = None) -> Figure:
        """Draw the mean NEES in its χ² bounds, the share outside, the errors beside σ, and each sensor's NIS."""
        return as_figure(self._pool, *self._beside(other))

    def to_html(self, path: str | os.PathLike[str], other: Campaign | None = None) -> None:
        """Write a report that needs no other file, with the ``other`` design beside this one if it is given."""
        write_report(self._pool, path, *self._beside(other))

    def _beside(self, other: Campaign | None) -> list[Pool]:
        if other is not None and not isinstance(other, Campaign):
            raise TypeError(f"other must be the result of fidcheck.campaign, not {other!r:.60}")
        return [] if other is None else [other._pool]  # noqa: SLF001 (this class's own)

    def _roots(self, quantity: str) -> Array:
        totals = self._pool.totals
        columns = [totals.mean(quantity, name) for name in totals.parts(quantity)]
        roots = np.full((len(self.nees), len(columns)), np.nan)
        for k, column in enumerate(columns):
            roots[: len(column), k] = np.sqrt(column)
        return roots

    def __repr__(self) -> str:
        return f"<Campaign {self.verdict}, {counted(len(self.seeds or self._pool.logs), 'run')}>"

    def _repr_html_(self) -> str:
        return as_html(self._pool)

    def __getstate__(self) -> dict[str, Any]:
        return {"totals": self._pool.totals.plain(), "seeds": self.seeds, "logs": self._pool.logs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Campaign.__init__(self, restored_totals(state["totals"]), state["seeds"], state["logs"])
