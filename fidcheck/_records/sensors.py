"""Running statistics of what a filter is compared with: a sensor's innovations and missed updates, and the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from operator import add, mul
from typing import NamedTuple

from .._math.gaussians import IDEAL_RISK, critical_value
from .entries import Truth

# A statistic casts doubt beyond this many standard errors.
_SURE = 4.0
# A filter has stopped listening after this many skips in a row, if that is also this much longer than any gap that
# it has come back from. A slow sensor, or a planned outage, has such gaps.
_FEWEST_SKIPS, _LONGER = 25, 1.5
# One run's errors are correlated in time, wholly so for a constant state. But however they are correlated, a mean
# of events that each have the chance p is over a half with a chance of at most 2p (Markov's inequality).
FAR_TAIL = 1e-4
_FEWEST_TRUTHS = 10
# In that mean the k-th truth weighs k², so that the latest fifth of the run makes up half of it.
_RECENCY = 3.0
# The most runs of one filter that are told apart.
_MOST_RUNS = 10_000


@dataclass
class SensorTally:
    """Sums over the innovations, each component in its own σ."""

    count: int = 0
    components: int = 0
    nis: float = 0.0
    flagged: int = 0
    sums: list[float] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)
    # Of each innovation with the one before.
    products: list[float] = field(default_factory=list)
    last: tuple[float, ...] = ()

    def add(self, nis: float, innovation: tuple[float, ...], flagged: bool) -> None:
        size = len(innovation)
        self.count += 1
        self.components += size
        self.nis += nis
        self.flagged += flagged
        if len(self.sums) < size:
            for sums in (self.sums, self.squares, self.products):
                sums += [0.0] * (size - len(sums))
        # Each sum stops at the shorter of its terms.
        self.sums[:size] = map(add, self.sums, innovation)
        self.squares[:size] = map(add, self.squares, map(mul, innovation, innovation))
        self.products[: min(size, len(self.last))] = map(add, self.products, map(mul, innovation, self.last))
        self.last = innovation

    @property
    def ideal(self) -> float:
        """Of the mean NIS."""
        return self.components / self.count

    @property
    def ratio(self) -> float:
        """The mean NIS over its ideal."""
        return self.nis / self.components

    @property
    def in_doubt(self) -> bool:
        """Whether the mean, the variance or the lag-one correlation is clearly not that of white noise."""
        departures = [*self.sums, *self.products, *((each - self.count) / math.sqrt(2) for each in self.squares)]
        return max(map(abs, departures)) > _SURE * math.sqrt(self.count)

    def bias(self, k: int) -> float:
        return self.sums[k] / self.count

    def correlation(self, k: int) -> float:
        mean = self.bias(k)
        variance = self.squares[k] / self.count - mean * mean
        if self.count < 3 or not 0 < variance < math.inf:
            return 0.0
        return max(-1.0, min((self.products[k] / (self.count - 1) - mean * mean) / variance, 1.0))


@dataclass
class SkipTally:
    """The updates of one sensor that were called without a measurement, or that a gate turned away."""

    count: int = 0
    # The run of skips that is going on, the step at which it began, and the longest that has ended.
    in_a_row: int = 0
    since: int = 0
    longest: int = 0

    def skip(self, step: int) -> None:
        self.count += 1
        self.in_a_row += 1
        self.since = self.since if self.in_a_row > 1 else step

    def hear(self) -> None:
        self.longest, self.in_a_row = max(self.longest, self.in_a_row), 0

    @property
    def stopped(self) -> bool:
        return self.in_a_row >= max(_FEWEST_SKIPS, _LONGER * self.longest)


class NeesSums(NamedTuple):
    """Over the truths of one run."""

    truths: int
    nees: float
    dimensions: int
    outside: int


def is_outside(truth: Truth, tail: float = IDEAL_RISK) -> bool:
    # Where P allows no error at all, the dimension is zero, and the NEES zero or infinite.
    return truth.nees > critical_value(max(truth.dimension, 1), tail)


@dataclass
class TruthTally:
    count: int = 0
    nees: float = 0.0
    dimensions: int = 0
    outside: int = 0
    # The sums of the carried check's forecasts, and how many there were.
    forecast: float = 0.0
    risk: float = 0.0
    forecasts: int = 0
    # For each state by name: how often its truth was known, and how often its error was within 3 σ.
    states: dict[str, tuple[int, int]] = field(default_factory=dict)
    far_share: float = 0.0
    stays_outside: bool = False
    # The sums at the end of each run, where one filter is started again and again.
    ends: list[tuple[int, float, int, int]] = field(default_factory=list)

    @property
    def total(self) -> NeesSums:
        return NeesSums(self.count, self.nees, self.dimensions, self.outside)

    def runs(self) -> list[NeesSums]:
        ends = pairwise([(0, 0.0, 0, 0), *self.ends, self.total])
        return [NeesSums(b[0] - a[0], b[1] - a[1], b[2] - a[2], b[3] - a[3]) for a, b in ends if b[0] > a[0]]

    def end_run(self) -> bool:
        """At a restart. Returns whether the truths since the last one are enough to be a run."""
        is_run = self.count - (self.ends[-1][0] if self.ends else 0) >= _FEWEST_TRUTHS
        self.ends += [(self.count, self.nees, self.dimensions, self.outside)] * (is_run and len(self.ends) < _MOST_RUNS)
        return is_run

    def add(self, truth: Truth) -> bool:
        """True when it first shows that the truth stays outside."""
        self.count += 1
        self.nees += truth.nees
        self.dimensions += truth.dimension
        self.outside += is_outside(truth)
        if truth.forecast is not None and truth.risk is not None:
            self.forecasts += 1
            self.forecast += truth.forecast
            self.risk += truth.risk
        for name, error, sigma in zip(truth.names, truth.errors, truth.sigmas, strict=True):
            if not math.isnan(error):
                known, inside = self.states.get(name, (0, 0))
                self.states[name] = known + 1, inside + (abs(error) <= 3 * sigma)
        self.far_share += (is_outside(truth, FAR_TAIL) - self.far_share) * _RECENCY / (self.count + _RECENCY - 1)
        first = not self.stays_outside and self.count >= _FEWEST_TRUTHS and self.far_share > 0.5
        self.stays_outside |= first
        return first
