"""Take over the evaluations that a filter has made at its own sigma points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, square_norm
from ._model import Model
from ._root import Root
from ._stencil import SPREAD, sigma_offsets

# How far, as a share of their spread, rounding may have moved the points.
_SAME = 1e-7


class Borrowed(NamedTuple):
    """The outputs at the mean, and then at ``± spread`` along the columns of the root."""

    spread: float
    outputs: Any

    @property
    def outer(self) -> bool:
        """Whether they stand in for a stencil's sigma points, rather than for its near points."""
        return self.spread == SPREAD

    def completed(self, model: Model, points: Array) -> Array:
        """The outputs at all the ``points`` of a lean first-order stencil."""
        count = len(self.outputs) - 1
        known = model.stack(self.outputs, count + 1)
        if self.outer:
            return np.concatenate([model(points[:count]), known[1:], known[:1]])
        return np.concatenate([known[1:], model(points[count:-1]), known[:1]])


def borrow(mean: Array, prior: Root, points: Any, outputs: Any, weights: Any) -> Borrowed | None:
    """``None`` unless the points are those of the unscented transform on this very root."""
    n = len(mean)
    if prior.singular or len(outputs) != 2 * n + 1 or not weights[1] > 0:
        return None
    spread = math.sqrt(0.5 / weights[1])
    gap = np.array(points)
    if gap.shape != (2 * n + 1, n) or gap.dtype.char != "d":
        return None
    gap -= mean
    gap = prior.whiten(gap.T).T
    gap[1:] -= sigma_offsets(n, spread)[:-1]
    if not square_norm(gap) < (_SAME * spread) ** 2:
        return None
    if abs(spread / SPREAD - 1) < 1e-12:
        return Borrowed(SPREAD, outputs)
    # Two spreads that are nearly the same say nothing about the slope at the mean.
    return None if 0.7 < spread / SPREAD < 1.3 else Borrowed(spread, outputs)
