"""One step of a filter, once it has been read into arrays, and what an audit can find in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.square_root import SquareRoot
from .._measures.states import Labels
from .._probing.propagation import Propagation
from .._probing.space import Space
from .._records.report import Kind, NoiseSource

# A filter that never symmetrises its P drifts further from symmetry than rounding in one step.
ASYMMETRY = 1e-3


class Estimate(NamedTuple):
    """A filter's state, and the way to add to it and subtract it."""

    x: Array  # (n,)
    P: Array  # (k, k)
    eps: float  # the precision that P is stored in
    shape: tuple[int, ...]  # in which the user has x
    space: Space
    coarse_type: np.dtype[Any] | None = None  # of x, unless that is float64

    def plus(self, d: Array) -> Array:
        moved: Array = self.space.add(self.x, d[None], self.shape)[0]
        return moved

    def minus(self, a: Array, b: Array) -> Array:
        """``a − b``, for two states, in the space of ``P``."""
        difference: Array = self.space.subtract(a[None], b, self.shape)[0]
        return difference if len(difference) == len(self.P) else a - b


class Reported(NamedTuple):
    """What the filter has shown of its step. ``None`` stands for what an EKF would do."""

    x: Array | None = None
    P: Array | None = None
    eps: float = 0.0
    K: Any = None
    z: Array | None = None
    expected: Array | None = None
    innovation: Array | None = None
    S: Any = None
    # Gives the points, (N, n), and their weights in the mean and in the covariance.
    sigma_points: Callable[[], tuple[Any, Any, Any]] | None = None
    coarse_type: np.dtype[Any] | None = None


class FilterStep(NamedTuple):
    kind: Kind
    before: Estimate
    prior: SquareRoot  # of the P before
    propagation: Propagation
    outputs: Space
    reported: Reported
    labels: Labels
    sigma_point: bool
    noise: NoiseSource


class Fault(NamedTuple):
    """Without a ``cause`` it is a remark. Unless ``flagged``, it only counts once the carried check shows its harm."""

    cause: str | None
    reason: str
    flagged: bool = False
