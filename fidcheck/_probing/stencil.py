"""Where to evaluate a model, and the central differences of what it returns."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._math.arrays import Array

# The sigma points lie this many σ out, where they match a Gaussian's fourth moment.
SPREAD = math.sqrt(3.0)
# Up to this rank the differences are one small matrix product. That matrix grows as rank⁴.
_FUSED = 10
# Fused matrices that a stencil keeps. A filter's own sigma points may lie at any step.
_MOST_STEPS = 32


def sigma_offsets(rank: int, spread: float) -> Array:
    """The 2 rank + 1 sigma points of a standard Gaussian, the centre last."""
    axes = spread * np.eye(rank)
    return np.concatenate([axes, -axes, np.zeros((1, rank))])


def sigma_parts(deviations: Array, spread: float) -> tuple[Array, Array]:
    """The slope and the second difference along each axis, both (m, rank), from (m, 2 rank)."""
    rank = deviations.shape[1] // 2
    plus, minus = deviations[:, :rank], deviations[:, rank:]
    return (plus - minus) / (2 * spread), (plus + minus) / spread**2


def quadratic_map(points: Array, J: Array, H: Array) -> Array:
    """``J y + ½ H[y, y]``, (N, m), for each row ``y`` of ``points`` and ``H`` flattened to (m, r²)."""
    image: Array = points @ J.T + quadratic_term(H, points.T).T
    return image


def quadratic_term(H: Array, Y: Array) -> Array:
    """``½ H[y, y]``, (m, N), for each column ``y`` of ``Y``, (r, N)."""
    rank, count = Y.shape
    term: Array = 0.5 * H.dot((Y[:, None, :] * Y).reshape(rank * rank, count))
    return term


class Stencil:
    """Pairs of points at ``± step`` along the axes and, for second order, between each two axes.

    The points between axes lie at the same distance as the others. They therefore share no
    coordinate with them, and their slopes, which the axes predict, expose the model's noise.
    A ``reduced`` stencil leaves out most of these checks: it takes one side only of all but two
    directions between axes, and for first order it has the axes alone. A ``wide`` one has no checks
    at all. It is for a step of √3, at which its points on the axes are the sigma points.
    """

    def __init__(self, rank: int, order: int, reduced: bool, wide: bool) -> None:
        self.rank, self.order, self.reduced, self._wide = rank, order, reduced, wide
        self._rows, self._columns = np.triu_indices(rank if order == 2 else 0, 1)
        axes = np.eye(rank)
        between = (axes[self._rows] + axes[self._columns]) / math.sqrt(2)
        fewest = 0 if wide or (reduced and order == 1) else 2
        spare = max(0, fewest - len(between))
        generic = np.cos(np.outer(np.arange(1, spare + 1), np.arange(rank) + 0.9) + 0.1) / math.sqrt(rank)
        self.directions = np.concatenate([axes, between, generic])
        self.checks = fewest if reduced else len(self.directions) - rank
        self.near_count = len(self.directions) + rank + self.checks
        sizes = [rank, rank * rank if order == 2 else 0, self.checks, rank, rank, rank, rank]
        ends = np.cumsum(sizes).tolist()
        # The column blocks of `differences`.
        self.J, self.H, self.misfit, self.slope, self.bend, self.cubic, self.quartic = (
            slice(end - size, end) for size, end in zip(sizes, ends, strict=True)
        )
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self._fused: dict[float, tuple[Array, Array]] = {}

    def near(self, step: float) -> Array:
        paired, single = np.split(self.directions, [self.rank + self.checks])
        return np.concatenate([step * paired, -step * paired, step * single])

    def derivatives(self, deviations: Array, step: float) -> tuple[Array, Array, Array, Array]:
        """From the deviations at `near`: J, H flattened, the second differences and the misfit."""
        rank, paired = self.rank, self.rank + self.checks
        slopes, bends = sigma_parts(deviations[:, : 2 * paired], step)
        J, diagonal = slopes[:, :rank], bends[:, :rank]
        misfit = step * (slopes[:, rank:] - J @ self.directions[rank:paired].T)
        if self.order == 1:
            return J, J[:, :0], diagonal, misfit
        one_sided = 2 * (deviations[:, 2 * paired :] / step - J @ self.directions[paired:].T) / step
        return J, self.tensor(np.concatenate([bends, one_sided], axis=1)), diagonal, misfit

    def tensor(self, bends: Array) -> Array:
        """``H``, (m, r²), from ``H[y, y]`` along each of the `directions`."""
        rank, rows, columns = self.rank, self._rows, self._columns
        diagonal = bends[:, :rank]
        H = np.empty((len(bends), rank, rank))
        H[:, range(rank), range(rank)] = diagonal
        cross = bends[:, rank : rank + len(rows)] - (diagonal[:, rows] + diagonal[:, columns]) / 2
        H[:, rows, columns] = H[:, columns, rows] = cross
        return H.reshape(len(H), -1)

    def offsets(self, step: float) -> Array:
        """The `near` points, then the sigma points at √3 unless those are among them, then the centre."""
        return self._fuse(step)[0] if self.rank <= _FUSED else self._offsets(step)

    def differences(self, deviations: Array, step: float) -> Array:
        """All the column blocks, side by side, from the deviations at `offsets`."""
        if self.rank > _FUSED:
            return self._differences(deviations, step)
        blocks: Array = deviations.dot(self._fuse(step)[1])
        return blocks

    def norms(self, blocks: Array) -> list[float]:
        """The Frobenius norm of each block."""
        norms: list[float] = np.sqrt(np.add.reduce(blocks * blocks).dot(self._membership)).tolist()
        return norms

    def _offsets(self, step: float) -> Array:
        outer = sigma_offsets(self.rank, SPREAD)
        return np.concatenate([self.near(step), outer[-1:] if self._wide else outer])

    def _differences(self, deviations: Array, step: float) -> Array:
        J, H, diagonal, misfit = self.derivatives(deviations[:, : self.near_count], step)
        slope, bend = (J, diagonal) if self._wide else sigma_parts(deviations[:, self.near_count :], SPREAD)
        if self.reduced and self.order == 1:
            # The step is a filter's own and need not be small, so Richardson's rule takes out its h² term.
            J = J - (slope - J) * step**2 / (SPREAD**2 - step**2)
        quartic = bend - diagonal if self.order == 2 else np.zeros_like(bend)
        return np.concatenate([J, H, misfit, slope, bend, slope - J, quartic], axis=1)

    def _fuse(self, step: float) -> tuple[Array, Array]:
        if step not in self._fused:
            if len(self._fused) >= _MOST_STEPS:
                self._fused.clear()
            offsets = self._offsets(step)
            self._fused[step] = offsets, self._differences(np.eye(len(offsets) - 1), step)
        return self._fused[step]


@lru_cache(maxsize=16)
def stencil(rank: int, order: int, reduced: bool = False, wide: bool = False) -> Stencil:
    return Stencil(rank, order, reduced, wide)
