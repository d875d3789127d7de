"""When a verdict that is read at every step has to wait for a new fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._fitting.fit import Fitted
from .._math.arrays import Array
from .._records.sensors import SensorTally

# The data may grow by a factor between these before they are fitted again, and by its cube beyond so many updates.
_LEAST_GROWTH, _MOST_GROWTH, _AMPLE = 1.1, 2.0, 500
# A risk within this factor of its limit could soon be on the other side.
_NEAR = 2.0
# The innovations are looked at each time that they have grown by this share, and have changed if a statistic has
# moved by this many standard errors.
_LOOK_EVERY, _CHANGED = 0.02, 5.0


class Sums(NamedTuple):
    """Over one sensor's innovations: for each component, the sum of its values, squares and lag-one products."""

    updates: int
    totals: Array


class Schedule:
    """A fit stands until the data have grown enough to tip it, or until the innovations look different."""

    def __init__(self) -> None:
        self._due = self._next_look = 0.0
        self._sums: dict[str, Sums] = {}

    def note_fits(self, count: int, fits: Iterable[Fitted], sensors: Iterable[tuple[str, SensorTally]]) -> None:
        growth = min(map(_growth, fits), default=1.0)
        self._due, self._next_look, self._sums = count * growth, count * (1 + _LOOK_EVERY), _pooled(sensors)

    def is_due(self, count: int, sensors: Iterable[tuple[str, SensorTally]]) -> bool:
        """``count`` is that of the updates and truths so far."""
        if count >= self._due:
            return True
        if count < self._next_look:
            return False
        self._next_look = count * (1 + _LOOK_EVERY)
        return any(_has_changed(self._sums.get(name), now) for name, now in _pooled(sensors).items())


def _growth(fitted: Fitted) -> float:
    fit, nearest_miss = fitted
    if fit.risk is not None and fit.limit is not None and fit.limit / _NEAR < fit.risk < fit.limit * _NEAR:
        return _LEAST_GROWTH
    # What a term adds to the likelihood grows with the data.
    growth = min(max(1 / max(nearest_miss, 1e-9), _LEAST_GROWTH), _MOST_GROWTH)
    return growth**3 if fit.updates > _AMPLE else growth


def _pooled(sensors: Iterable[tuple[str, SensorTally]]) -> dict[str, Sums]:
    pooled: dict[str, Sums] = {}
    for name, each in sensors:
        key, totals = f"{name} {len(each.sums)}", np.array([each.sums, each.squares, each.products])
        count, before = pooled.get(key, (0, 0.0))
        pooled[key] = Sums(count + each.count, before + totals)
    return pooled


def _has_changed(then: Sums | None, now: Sums) -> bool:
    if then is None or now.updates <= then.updates:
        return then is None
    fresh, usual = now.updates - then.updates, then.totals / then.updates
    square = np.maximum(usual[1], now.totals[1] / now.updates)
    spread = np.array([np.sqrt(square), math.sqrt(2) * square, square]) * math.sqrt(1 / fresh + 1 / then.updates)
    return bool((np.abs((now.totals - then.totals) / fresh - usual) > _CHANGED * spread).any())
