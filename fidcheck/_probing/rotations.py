"""Add to and subtract vectors that hold quaternions or rotation matrices, each of which has an error of 3 numbers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array, all_finite, norm
from .errors import ModelFailure
from .space import Space

QUATERNION, MATRIX = 4, 9
# The most ways in which rotations are placed in one vector. Only a state that is all zeros and ones has many.
_MOST_LAYOUTS = 16


class Block(NamedTuple):
    start: int
    size: int  # QUATERNION or MATRIX

    def of(self, vectors: Array) -> Array:
        return vectors[..., self.start : self.start + self.size]

    def flaw(self, vector: Array) -> float:
        """How far this part of the vector is from being a rotation."""
        part = self.of(vector)
        if len(part) < self.size or self.size == QUATERNION:
            return abs(norm(part) - 1) if len(part) == self.size else np.inf
        C = part.reshape(3, 3)
        return norm(C.dot(C.T) - np.eye(3)) if np.linalg.det(C) > 0 else np.inf


Layout = tuple[Block, ...]


class Chart(NamedTuple):
    """An error ``d`` turns each rotation ``q`` into ``q ⊗ exp(scale d)``, or with ``left`` into ``exp(scale d) ⊗ q``.

    The product is Hamilton's. JPL's product, or a rotation that is stored the other way round, only swaps the sides.
    """

    blocks: Layout = ()
    scalar_last: bool = False
    left: bool = False
    scale: float = 1.0

    def space(self, angles: tuple[int, ...] = ()) -> Space:
        """``angles`` are indices into the vector."""
        moved = (k - sum(size - 3 for start, size in self.blocks if start < k) if k >= 0 else k for k in angles)
        return Space(tuple(moved), self.minus, self.plus, batched=True)

    def plus(self, x: Array, d: Array) -> Array:
        """(n,) and (N, k) give (N, n)."""
        parts, at, taken = [], 0, 0
        for block in self.blocks:
            end = taken + block.start - at
            parts += [x[at : block.start] + d[:, taken:end], self._turned(block.of(x), d[:, end : end + 3])]
            at, taken = block.start + block.size, end + 3
        return np.concatenate([*parts, x[at:] + d[:, taken:]], axis=1)

    def minus(self, a: Array, b: Array) -> Array:
        """(N, n) less (n,) or (N, n) gives (N, k)."""
        if not (all_finite(a) and all_finite(b)):
            raise ModelFailure("a rotation is not finite")
        parts, at = [], 0
        for block in self.blocks:
            new, old = self._rotation(block.of(a)), self._rotation(block.of(b)).inv()
            turn = (new * old if self.left else old * new).as_rotvec() / self.scale
            parts += [a[:, at : block.start] - b[..., at : block.start], turn]
            at = block.start + block.size
        return np.concatenate([*parts, a[:, at:] - b[..., at:]], axis=1)

    def without_rotations(self, x: Array) -> Array:
        """``x`` with three zeros for each rotation."""
        parts: list[Array] = []
        at = 0
        for block in self.blocks:
            parts, at = [*parts, x[at : block.start], np.zeros(3)], block.start + block.size
        return np.concatenate([*parts, x[at:]])

    def _turned(self, old: Array, d: Array) -> Array:
        turn = _rotations().from_rotvec(self.scale * d)
        if len(old) == MATRIX:
            C, step = old.reshape(3, 3), turn.as_matrix()
            new = (step @ C if self.left else C @ step).reshape(-1, MATRIX)
        else:
            q = self._rotation(old)
            new = norm(old) * (turn * q if self.left else q * turn).as_quat()
            new = new if self.scalar_last else new[:, [3, 0, 1, 2]]
        return np.where(d.any(axis=1, keepdims=True), new, old)

    def _rotation(self, numbers: Array) -> Any:
        if numbers.shape[-1] == MATRIX:
            return _rotations().from_matrix(numbers.reshape(*numbers.shape[:-1], 3, 3))
        return _rotations().from_quat(numbers if self.scalar_last else numbers[..., [1, 2, 3, 0]])


def _rotations() -> Any:
    # It takes long to import, and most filters have no rotation.
    from scipy.spatial.transform import Rotation

    return Rotation


def blocks_in(x: Array, tolerance: float) -> list[Block]:
    """The parts of ``x`` that could be a rotation, the best first."""
    blocks = (Block(start, size) for size in (MATRIX, QUATERNION) for start in range(len(x) - size + 1))
    flaws = {block: flaw for block in blocks if (flaw := block.flaw(x)) < tolerance}
    return sorted(flaws, key=lambda block: max(flaws[block], 1e-6))


def layouts(blocks: list[Block], surplus: int) -> list[Layout]:
    """Each choice among the ``blocks`` by which a vector has ``surplus`` more numbers than its error."""
    return list(itertools.islice(_layouts(sorted(blocks), surplus), _MOST_LAYOUTS)) if surplus > 0 else []


def _layouts(blocks: list[Block], surplus: int) -> Iterator[Layout]:
    if not surplus:
        yield ()
    elif sum(block.size - 3 for block in blocks) >= surplus > 0:
        for block in blocks:
            later = [each for each in blocks if each.start >= block.start + block.size]
            yield from ((block, *rest) for rest in _layouts(later, surplus - block.size + 3))
