"""The second-order recursion of the carried check. docs/carried.md derives it.

The true error, whitened by the filter's own covariance, is ``S y + b + ½ T[y yᵀ − I] + r`` with
``y ~ N(0, I)``. In these coordinates every term of a healthy filter is of order one or less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._check.filter_step import Transition
from .._math.arrays import Array, trace
from .._math.lapack import identity, lq, triangularise
from .._math.square_root import covariance_gap
from .._measures.moments import Moments


class QuadraticError(NamedTuple):
    """``None`` stands for what a sound linear filter has: the identity for ``S``, and zero for the rest."""

    rank: int
    S: Array | None = None  # (r, k)
    b: Array | None = None  # (r,)
    T: Array | None = None  # (r, k²)
    # The covariance of all but the linear term: that of r, plus ½⟨Tᵢ, Tⱼ⟩.
    W: Array | None = None

    @property
    def ideal(self) -> bool:
        return self.S is None and self.b is None and self.W is None

    @property
    def scatter(self) -> float:
        return 0.0 if self.W is None else trace(self.W)

    def control_variate(self) -> QuadraticError:
        """The error that the filter would have if its models were linear."""
        return QuadraticError(self.rank, self.S)

    def moments(self) -> Moments:
        C = identity(self.rank) if self.S is None else self.S.dot(self.S.T)
        d = np.zeros(self.rank) if self.b is None else self.b
        return Moments(d, C if self.W is None else C + self.W, self.scatter)

    def advanced(self, transition: Transition) -> QuadraticError:
        G, N, consistent, H, shift, _, _ = transition
        _, S, b, U, W = self
        b = None if b is None else G.dot(b)
        if shift is not None:
            b = -shift if b is None else b - shift
        if U is not None and W is not None:
            U, W = G.dot(U), G.dot(W).dot(G.T)
        if H is not None:
            V = H if S is None else congruent(H, S.T)
            half = 0.5 * V
            mean = half.dot(identity(self.rank if S is None else S.shape[1]).ravel())
            cross = (half if U is None else U + half).dot(half.T)
            cross += cross.T.copy()
            b, W, U = mean if b is None else b + mean, cross if W is None else W + cross, V if U is None else U + V

        if S is None and consistent:
            return QuadraticError(len(G), None, b, None if U is None else congruent(U, G), W)
        GS = G if S is None else G.dot(S)
        columns = np.concatenate([GS, N], axis=1)
        if U is None:
            # A slip that has stopped is forgotten in time, and the cheap case above applies again.
            return QuadraticError(len(G), None if covariance_gap(columns) is None else triangularise(columns), b)
        S, rotation = lq(columns)
        return QuadraticError(len(G), S, b, congruent(U, rotation[:, : GS.shape[1]]), W)


def congruent(T: Array, A: Array) -> Array:
    """``A Tᵢ Aᵀ`` for each flattened slab ``Tᵢ``."""
    m, (rows, columns) = len(T), A.shape
    twice: Array = A @ T.reshape(m * columns, columns).dot(A.T).reshape(m, columns, rows)
    return twice.reshape(m, rows * rows)
