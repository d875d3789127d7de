"""Tails of χ² variables, and of the squared length of any Gaussian."""

from __future__ import annotations

import math
from functools import lru_cache

from scipy.special import chdtrc, chdtri

from .arrays import Array, square_norm, trace
from .lapack import identity

# The share of a Gaussian that lies outside its own 99% ellipsoid.
IDEAL_RISK = 0.01
# A Gaussian this near the standard one has that share to four digits.
_STANDARD = 2e-5


@lru_cache(maxsize=1024)
def critical_value(dimension: int, tail: float) -> float:
    """What a χ² variable exceeds with the probability ``tail``."""
    return float(chdtri(dimension, tail))


def tail(dimension: float, value: float) -> float:
    return float(chdtrc(dimension, max(value, 0.0)))


def share_outside(d: Array, C: Array) -> float:
    """The share of ``N(d, C)`` outside the 99% ellipsoid of ``N(0, I)``.

    This is Pearson's fit of a shifted χ² to the first three cumulants of the squared length. It is exact
    where ``d = 0`` and ``C`` is a multiple of the identity.
    """
    if square_norm(C - identity(len(C))) + square_norm(d) ** 2 < _STANDARD**2:
        return IDEAL_RISK
    scale = trace(C) + square_norm(d)
    if not 0 < scale < math.inf:
        return 0.0 if scale <= 0 else 1.0
    C, d = C / scale, d / math.sqrt(scale)
    moved = C.dot(d)
    second = square_norm(C) + 2 * float(d.dot(moved))
    third = float((C.dot(C) * C).sum()) + 3 * square_norm(moved)
    excess = critical_value(len(d), IDEAL_RISK) / scale - 1
    if third <= 0:
        return float(excess < 0)
    degrees = second * (second / third) ** 2
    return tail(degrees, degrees + excess * second / third)
