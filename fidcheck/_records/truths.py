"""Running statistics of a filter's real errors, and the test of whether the truth stays outside."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .._math.chi_square import IDEAL_RISK, critical_value
from .entries import Truth

# One run's errors are correlated in time, wholly so for a constant state. But however they are correlated, a mean
# of events that each have the chance p is over a half with a chance of at most 2p (Markov's inequality).
FAR_TAIL = 1e-4
_FEWEST_TRUTHS = 10
# In that mean the k-th truth weighs k², so that the latest fifth of the run makes up half of it.
_RECENCY = 3.0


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

    def add(self, truth: Truth) -> bool:
        """True when it first shows that the truth stays outside."""
        self.count += 1
        self.nees += truth.nees
        self.dimensions += truth.dimension
        # Where P allows no error at all, the dimension is zero, and the NEES zero or infinite.
        dimension = max(truth.dimension, 1)
        self.outside += truth.nees > critical_value(dimension, IDEAL_RISK)
        if truth.forecast is not None and truth.risk is not None:
            self.forecasts += 1
            self.forecast += truth.forecast * truth.dimension
            self.risk += truth.risk
        for name, error, sigma in zip(truth.names, truth.errors, truth.sigmas, strict=True):
            if not math.isnan(error):
                known, inside = self.states.get(name, (0, 0))
                self.states[name] = known + 1, inside + (abs(error) <= 3 * sigma)
        far = truth.nees > critical_value(dimension, FAR_TAIL)
        self.far_share += (far - self.far_share) * _RECENCY / (self.count + _RECENCY - 1)
        first = not self.stays_outside and self.count >= _FEWEST_TRUTHS and self.far_share > 0.5
        self.stays_outside |= first
        return first
