"""The model's outputs at a filter's own sigma points, which need not be asked for again."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.square_root import SquareRoot
from .model import Model
from .stencil import SPREAD, Stencil


class FilterPoints(NamedTuple):
    """The outputs at the mean, and then at ``± spread`` along the columns of the root."""

    spread: float
    outputs: Array

    @property
    def outer(self) -> bool:
        """Whether they stand in for a stencil's sigma points, rather than for its near points."""
        return self.spread == SPREAD

    @property
    def fit_a_stencil(self) -> bool:
        # Two spreads that are nearly the same say nothing about the slope at the mean.
        return self.outer or not 0.7 < self.spread / SPREAD < 1.3

    def completed(self, model: Model, stencil: Stencil, x: Array, offsets: Array) -> Array:
        """The outputs at all of a stencil's ``offsets`` from ``x``."""
        missing, order = _layout(stencil, self.outer)
        outputs: Array = np.concatenate([self.outputs, model(model.points(x, offsets[missing]))])[order]
        return outputs


@lru_cache(maxsize=16)
def _layout(stencil: Stencil, outer: bool) -> tuple[Array, Array]:
    """The points that the filter lacks, and the order that puts them and the filter's in place."""
    rank, near = stencil.rank, stencil.near_count
    plus, minus = (near, near + rank) if outer else (0, rank + stencil.checks)
    known = np.r_[near + 2 * rank, plus : plus + rank, minus : minus + rank]
    missing = np.setdiff1d(np.arange(near + 2 * rank), known)
    return missing, np.argsort(np.r_[known, missing])


def filter_points(prior: SquareRoot, outputs: Array, weights: Array) -> FilterPoints | None:
    """From a scaled unscented transform's outputs, (2n + 1, m), and its weights in the mean."""
    if prior.singular or len(outputs) != 2 * prior.rank + 1 or weights[1] <= 0:
        return None
    spread = math.sqrt(0.5 / weights[1])
    return FilterPoints(SPREAD if abs(spread / SPREAD - 1) < 1e-12 else spread, outputs)
