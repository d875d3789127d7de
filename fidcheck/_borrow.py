"""Take over the evaluations that a filter has made at its own sigma points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array
from ._model import Model
from ._root import Root
from ._stencil import SPREAD


class Borrowed(NamedTuple):
    """The outputs at the mean, and then at ``± spread`` along the columns of the root."""

    spread: float
    outputs: Array

    @property
    def outer(self) -> bool:
        """Whether they stand in for a stencil's sigma points, rather than for its near points."""
        return self.spread == SPREAD

    def completed(self, model: Model, points: Array) -> Array:
        """The outputs at all the ``points`` of a lean first-order stencil."""
        centre, known = self.outputs[:1], self.outputs[1:]
        if self.outer:
            return np.concatenate([model(points[: len(known)]), known, centre])
        return np.concatenate([known, model(points[len(known) : -1]), centre])


def borrow(prior: Root, outputs: Array, weights: Any) -> Borrowed | None:
    """From a scaled unscented transform's outputs, (2n + 1, m), and its weights in the mean."""
    if prior.singular or len(outputs) != 2 * prior.rank + 1:
        return None
    spread = math.sqrt(0.5 / weights[1])
    if abs(spread / SPREAD - 1) < 1e-12:
        return Borrowed(SPREAD, outputs)
    # Two spreads that are nearly the same say nothing about the slope at the mean.
    return None if 0.7 < spread / SPREAD < 1.3 else Borrowed(spread, outputs)
