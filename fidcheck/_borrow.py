"""Take over the evaluations that a filter has made at its own sigma points."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array
from ._model import Model
from ._root import Root
from ._stencil import SPREAD, Stencil


class Borrowed(NamedTuple):
    """The outputs at the mean, and then at ``± spread`` along the columns of the root."""

    spread: float
    outputs: Array

    @property
    def outer(self) -> bool:
        """Whether they stand in for a stencil's sigma points, rather than for its near points."""
        return self.spread == SPREAD

    def completed(self, model: Model, stencil: Stencil, points: Array) -> Array:
        """The outputs at all of a stencil's ``points``."""
        missing, order = _layout(stencil, self.outer)
        outputs: Array = np.concatenate([self.outputs, model(points[missing])])[order]
        return outputs


@lru_cache(maxsize=16)
def _layout(stencil: Stencil, outer: bool) -> tuple[Array, Array]:
    """The points that are not borrowed, and the order that puts them and the borrowed ones in place."""
    rank, near = stencil.rank, stencil.near_count
    plus, minus = (near, near + rank) if outer else (0, rank + stencil.checks)
    known = np.r_[near + 2 * rank, plus : plus + rank, minus : minus + rank]
    missing = np.setdiff1d(np.arange(near + 2 * rank), known)
    return missing, np.argsort(np.r_[known, missing])


def borrow(prior: Root, outputs: Array, weights: Any) -> Borrowed | None:
    """From a scaled unscented transform's outputs, (2n + 1, m), and its weights in the mean."""
    if prior.singular or len(outputs) != 2 * prior.rank + 1:
        return None
    spread = math.sqrt(0.5 / weights[1])
    if abs(spread / SPREAD - 1) < 1e-12:
        return Borrowed(SPREAD, outputs)
    # Two spreads that are nearly the same say nothing about the slope at the mean.
    return None if 0.7 < spread / SPREAD < 1.3 else Borrowed(spread, outputs)
