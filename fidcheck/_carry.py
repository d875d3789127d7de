"""The recursion of the carried check. docs/carried.md derives it.

The true error, whitened by the filter's own covariance, is ``S y + b + ½ T[y yᵀ − I] + r`` with
``y ~ N(0, I)``. In these coordinates every term of a healthy filter is of order one or less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ._arrays import Array
from ._lapack import identity, lq
from ._moments import Moments


class Carry(NamedTuple):
    S: Array  # (r, k)
    b: Array  # (r,)
    T: Array | None = None  # (r, k²)
    # The covariance of all but the linear term: that of r, plus ½⟨Tᵢ, Tⱼ⟩.
    W: Array | None = None

    def moments(self) -> Moments:
        C = self.S.dot(self.S.T)
        if self.W is None:
            return Moments(self.b, C, 0.0)
        return Moments(self.b, C + self.W, sum(self.W.diagonal().tolist()))


def start(rank: int) -> Carry:
    return Carry(identity(rank), np.zeros(rank))


def mapped(carry: Carry, M: Array) -> Carry:
    """The error ``M e``."""
    if carry.T is None or carry.W is None:
        return Carry(M.dot(carry.S), M.dot(carry.b))
    return Carry(M.dot(carry.S), M.dot(carry.b), M.dot(carry.T), M.dot(carry.W).dot(M.T))


def widened(carry: Carry, extra: int) -> Carry:
    """The error with ``extra`` independent standard Gaussians appended: noise that is a model's input."""
    r, k = carry.S.shape
    S, b = scipy.linalg.block_diag(carry.S, identity(extra)), np.pad(carry.b, (0, extra))
    if carry.T is None or carry.W is None:
        return Carry(S, b)
    return Carry(S, b, np.pad(carry.T.reshape(r, k, k), (0, extra)).reshape(r + extra, -1), np.pad(carry.W, (0, extra)))


def advance(carry: Carry, G: Array, H: Array | None, N: Array, shift: Array | None) -> Carry:
    """The error ``G e + ½ H[e, e] + N w − shift``, for ``H`` flattened to (m, r²)."""
    GS, b, U, W = mapped(carry, G)
    k = GS.shape[1]
    S, rotation = lq(np.concatenate([GS, N], axis=1))
    if shift is not None:
        b -= shift
    if H is not None:
        V = congruent(H, carry.S.T)
        half = 0.5 * V
        b += half.dot(identity(k).ravel())
        cross = (half if U is None else U + half).dot(half.T)
        cross += cross.T.copy()
        W = cross if W is None else W + cross
        U = V if U is None else U + V
    return Carry(S, b, None if U is None else congruent(U, rotation[:, :k]), W)


def congruent(T: Array, A: Array) -> Array:
    """``A Tᵢ Aᵀ`` for each flattened slab ``Tᵢ``."""
    m, (rows, columns) = len(T), A.shape
    twice: Array = A @ T.reshape(m * columns, columns).dot(A.T).reshape(m, columns, rows)
    return twice.reshape(m, rows * rows)
