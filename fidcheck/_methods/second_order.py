"""The moments of the model's second-order Taylor expansion."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, square_norm
from .._cumulants import quadratic_cumulant, quadratic_moments
from .._frame import Frame
from .._moments import Moments
from .base import Method

MAX_STATES = 150


@dataclass(frozen=True)
class SecondOrder(Method):
    """The default method, and the only one that a monitor can carry from step to step.

    With the whitened tensor ``H`` (m, n, n): ``dᵢ = ½ tr Hᵢ`` and ``Cᵢⱼ = δᵢⱼ + ½ ⟨Hᵢ, Hⱼ⟩``. It costs
    ``n² + 3n + 1`` evaluations of the model unless exact derivatives are given, and takes at most
    150 states.

    With ``refresh`` above 1, a monitor measures a predict only as often as its curvature changes, and at
    least every ``refresh`` predicts. Those between are "unchecked", but are still carried.
    """

    refresh: int = 1

    _order = 2
    _provides = frozenset({"smdm", "esmd", "mcr", "esmdole", "wussadl", "wussos", "wussolc", "skewness", "kurtosis"})

    def __post_init__(self) -> None:
        if not isinstance(self.refresh, numbers.Integral) or self.refresh < 1:
            raise ValueError(f"refresh must be a positive integer, not {self.refresh!r}")

    def _admit(self, n: int) -> None:
        if n > MAX_STATES:
            raise ValueError(
                f"SecondOrder takes at most {MAX_STATES} states, not {n}: its tensors grow as n³. "
                "Pass method=fidcheck.Unscented()"
            )

    def _moments(self, frame: Frame, measures: Sequence[str]) -> Moments:
        m, r = frame.A.shape
        H, C = frame.white_H, frame.linear_covariance
        scatter = 0.0 if frame.mismatch is None else square_norm(frame.mismatch)
        if H is None:
            return Moments(np.zeros(m), C, scatter, lambda B, order: np.zeros((len(B),) * order))
        d, spread = quadratic_moments(H, r)

        def cumulant(B: Array, order: int) -> Array:
            return quadratic_cumulant(B @ frame.A, (B @ H).reshape(-1, r, r), order)

        return Moments(d, C + spread, scatter + 0.5 * square_norm(H), cumulant)
