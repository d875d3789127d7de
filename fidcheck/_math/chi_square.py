"""Tails of χ² variables, and of the squared length of any Gaussian."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, chdtri

from .arrays import Array, square_norm, trace
from .lapack import identity

# The share of a Gaussian that lies outside its own 99% ellipsoid.
IDEAL_RISK = 0.01
# A Gaussian this near the standard one has that share to four digits.
_STANDARD = 2e-5
# Stands for zero in a divisor: the cumulants are those of a squared length whose mean is one.
_TINY = 1e-200


@lru_cache(maxsize=1024)
def critical_value(dimension: float, tail: float) -> float:
    """What a χ² variable exceeds with the probability ``tail``."""
    return float(chdtri(dimension, tail))


def tail(dimension: float, value: float) -> float:
    return float(chdtrc(dimension, max(value, 0.0)))


def share_outside(d: Array, C: Array) -> float:
    """The share of ``N(d, C)`` outside the 99% ellipsoid of ``N(0, I)``."""
    if square_norm(C - identity(len(C))) + square_norm(d) ** 2 < _STANDARD**2:
        return IDEAL_RISK
    scale = trace(C) + square_norm(d)
    if not 0 < scale < math.inf:
        return 0.0 if scale <= 0 else 1.0
    return float(shares_outside(d, C))


def shares_outside(d: Array, C: Array) -> Array:
    """As `share_outside`, for stacks of means, (…, r), and of covariances, (…, r, r), that are not zero.

    This is Pearson's fit of a shifted χ² to the first three cumulants of the squared length. It is exact
    where ``d = 0`` and ``C`` is a multiple of the identity.
    """
    square = d[..., :, None] * d[..., None, :]
    scale = (C + square).trace(axis1=-2, axis2=-1)
    C, square = C / scale[..., None, None], square / scale[..., None, None]
    second = (C * (C + 2 * square)).sum(axis=(-2, -1))
    third = np.maximum(((C @ C) * (C + 3 * square)).sum(axis=(-2, -1)), _TINY)
    excess = critical_value(d.shape[-1], IDEAL_RISK) / scale - 1
    degrees = second * (second / third) ** 2
    shares: Array = np.where(
        second > _TINY**0.5, chdtrc(degrees, np.maximum(degrees + excess * second / third, 0.0)), excess < 0
    )
    return shares
