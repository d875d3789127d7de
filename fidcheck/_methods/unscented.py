"""The moments of the scaled unscented transform."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._arrays import Array
from .._frame import Frame
from .._moments import Moments
from .base import Method


@dataclass(frozen=True)
class Unscented(Method):
    """2n + 1 sigma points at ``α √(n + κ)`` σ, along the columns of the lower Cholesky factor.

    ``kappa=None`` means ``3 − n``, so the default points lie at √3 σ. ``beta ≥ alpha²`` keeps the
    covariance positive. It gives ``smdm``, ``esmd``, ``mcr`` and ``wussadl``, and no carried check.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = None

    _provides = frozenset({"smdm", "esmd", "mcr", "wussadl"})
    _needs_sigma_points = True

    def __post_init__(self) -> None:
        for name, value in [("alpha", self.alpha), ("beta", self.beta), ("kappa", self.kappa or 0)]:
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, not {value!r}")
        if self.alpha <= 0:
            raise ValueError(f"alpha must be positive, not {self.alpha!r}")

    def _admit(self, n: int) -> None:
        if self.kappa is not None and n + self.kappa <= 0:
            raise ValueError(f"kappa must exceed −n = {-n}, but is {self.kappa}")

    def _spread(self, n: int) -> float:
        return self.alpha * math.sqrt(3.0 if self.kappa is None else n + self.kappa)

    def _moments(self, frame: Frame, measures: Sequence[str]) -> Moments:
        slope, bend, A = frame.slope, frame.bend, frame.A
        if slope is None or bend is None:
            return Moments(np.zeros(len(A)), frame.linear_covariance)
        # Written about the centre point, the transform has no large weights that cancel.
        d = 0.5 * np.add.reduce(bend, axis=1)
        left = np.concatenate([slope, A, bend, d[:, None]], axis=1)
        weights = _weights(A.shape[1], frame.spread**2 / 4, self.beta - self.alpha**2)
        return Moments(d, frame.linear_covariance + (left * weights).dot(left.T))


@lru_cache(maxsize=16)
def _weights(rank: int, of_bends: float, of_shift: float) -> Array:
    """The slopes' covariance takes the place of LinCov's, and the bends and the mean's shift add to it."""
    return np.repeat([1.0, -1.0, of_bends, of_shift], [rank, rank, rank, 1])
