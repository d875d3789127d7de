"""Follow states that a filter has appended, cloned, dropped or reordered without saying so."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._math.arrays import Array
from .._math.square_root import SquareRoot, factor
from .transition import Transition, linear


def match_states(old: Array, new: Array, tolerance: float) -> tuple[Array, Array]:
    """Indices into the ``old`` and the ``new`` covariance at which both have the same block."""
    sigma = np.sqrt(np.abs(new.diagonal()))
    close = tolerance * np.outer(sigma, sigma)
    size = min(len(old), len(new))
    if (np.abs(old[:size, :size] - new[:size, :size]) <= close[:size, :size]).all():
        return np.arange(size), np.arange(size)
    before: list[int] = []
    after: list[int] = []
    # Whether each new state could be each old one, given those that have been matched.
    alike = np.abs(old.diagonal() - new.diagonal()[:, None]) <= close.diagonal()[:, None]
    for i in range(len(new)):
        if candidates := alike[i].nonzero()[0].tolist():
            # Of states that look alike, the next in order is the likeliest.
            j = next((j for j in candidates if not before or j > before[-1]), candidates[0])
            alike[i:] &= np.abs(old[:, j] - new[i:, i, None]) <= close[i:, i, None]
            alike[:, j] = False
            before.append(j)
            after.append(i)
    return np.array(before, int), np.array(after, int)


def regression(old: SquareRoot, new: SquareRoot, before: Array, after: Array) -> Transition:
    """The matched states keep their errors. Each other new state is its regression on them, plus noise."""
    kept = new.S[after]
    block = factor(kept.dot(kept.T), "P")
    now, then = block.whiten(kept), block.whiten(old.S[before])
    return linear(now.T.dot(then), scipy.linalg.null_space(now) if block.rank else np.eye(new.rank))
