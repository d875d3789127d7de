"""Running statistics of one sensor's innovations, and what they suggest."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .text import counted, number

# A statistic is remarked on beyond this many standard errors, and beyond these sizes: a bias in σ, a lag-one
# correlation, and a factor in the mean NIS.
_SURE, _BIAS, _CORRELATION, _FACTOR = 4.0, 0.5, 0.4, 2.0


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
        self.count += 1
        self.components += len(innovation)
        self.nis += nis
        self.flagged += flagged
        for sums in (self.sums, self.squares, self.products):
            sums += [0.0] * (len(innovation) - len(sums))
        for k, value in enumerate(innovation):
            self.sums[k] += value
            self.squares[k] += value * value
            self.products[k] += value * self.last[k] if k < len(self.last) else 0.0
        self.last = innovation

    @property
    def ratio(self) -> float:
        """The mean NIS over its ideal."""
        return self.nis / self.components

    def describe(self, suggest: bool) -> str:
        worst = max(range(len(self.sums)), key=lambda k: abs(self.sums[k]))
        bias, correlation = self.sums[worst] / self.count, max(map(self._correlation, range(len(self.sums))), key=abs)
        where = f" in z[{worst}]" if len(self.sums) > 1 else ""
        text = (
            f"{counted(self.count, 'update')}, mean NIS {number(self.nis / self.count)} "
            f"(ideal {number(self.components / self.count)}), bias {bias:+.2f} σ{where}, "
            f"lag-one correlation {correlation:.2f}."
        )
        hint = self._suggestion(bias, self._variance(worst), correlation) if suggest else None
        return text if hint is None else f"{text} That suggests {hint}."

    def _variance(self, k: int) -> float:
        mean = self.sums[k] / self.count
        return max(self.squares[k] / self.count - mean * mean, 0.0)

    def _correlation(self, k: int) -> float:
        mean, variance = self.sums[k] / self.count, self._variance(k)
        if self.count < 3 or not 0 < variance < math.inf:
            return 0.0
        return max(-1.0, min((self.products[k] / (self.count - 1) - mean * mean) / variance, 1.0))

    def _suggestion(self, bias: float, variance: float, correlation: float) -> str | None:
        error = _SURE / math.sqrt(self.count)
        if abs(bias) > max(_BIAS, error * math.sqrt(max(variance, 1.0))):
            return "a bias in the sensor or in its model"
        clear = abs(self.ratio - 1) > _SURE * math.sqrt(2 / self.components)
        if correlation > max(_CORRELATION, error) and self.ratio > 1:
            return "too little Q, or something that the model leaves out"
        if clear and self.ratio > _FACTOR:
            return "too little R or Q, or outliers"
        if (clear and self.ratio < 1 / _FACTOR) or correlation < -max(_CORRELATION, error):
            return "too much R or Q, so that the filter is pessimistic"
        return None
