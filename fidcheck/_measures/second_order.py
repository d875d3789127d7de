"""The moments of the model's second-order Taylor expansion."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from .._math.arrays import Array, square_norm
from .._math.cumulants import quadratic_cumulant, quadratic_moments
from .._pickles import Portable
from .._probing.expansion import Expansion
from .moments import Moments


@dataclass(frozen=True)
class SecondOrder(Portable):
    """Expand the model to second order. It is the default of `check` and `sweep`, and of monitors up to 8 states.

    With the whitened tensor ``H`` (m, n, n): ``dᵢ = ½ tr Hᵢ`` and ``Cᵢⱼ = δᵢⱼ + ½ ⟨Hᵢ, Hⱼ⟩``. It costs
    ``n² + 3n + 1`` evaluations of the model unless exact derivatives are given, and takes at most
    150 states.

    ``refresh`` is accepted and has no effect: every step is measured. `Ensemble` is the way to call a model less.
    """

    refresh: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.refresh, numbers.Integral) or self.refresh < 1:
            raise ValueError(f"refresh must be a positive integer, not {self.refresh!r}")


def second_order_moments(expansion: Expansion) -> Moments:
    m, r = expansion.A.shape
    H, C = expansion.white_H, expansion.linear_covariance
    scatter = 0.0 if expansion.mismatch is None else square_norm(expansion.mismatch)
    if H is None:
        return Moments(np.zeros(m), C, scatter, lambda B, order: np.zeros((len(B),) * order))
    d, spread = quadratic_moments(H, r)

    def cumulant(B: Array, order: int) -> Array:
        return quadratic_cumulant(B @ expansion.A, (B @ H).reshape(-1, r, r), order)

    return Moments(d, C + spread, scatter + 0.5 * square_norm(H), cumulant)
