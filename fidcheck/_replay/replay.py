"""One call of a predict or an update, as a function of x, P and z."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.lapack import cholesky, eigenvalues, positive_root
from .._math.square_root import SquareRoot, agree
from .._probing.space import Space
from .parts import Parts, moved_points
from .places import Place, get, numbers_in, read, write, writer
from .scratch import Scratch

# At this share of its P, a sigma-point filter is an EKF. A power of two scales without rounding.
SMALL = 2.0**-14
# A recovered matrix is taken to be one of short decimals if it is this near to one, in its own scale.
_SHORT_DIGITS, _NEARLY = 7, 1e-10
# Two angles this many radians apart are the same.
_WRAPPED = 1e-6


class Numbers(NamedTuple):
    """What a call was given, and what came out: flat vectors and square matrices."""

    x: Array
    P: Array
    z: Array | None
    new_x: Array
    new_P: Array


class Replay:
    """``frozen`` is a copy of the call from before it ran."""

    def __init__(self, function: Callable[..., Any], frozen: Scratch, parts: Parts, real: Numbers) -> None:
        self.real, self.parts = real, parts
        self._function, self._frozen, call = function, frozen, frozen.fresh()
        self._points = None if parts.points is None else read(call, parts.points)
        self._write_x, self._write_P = writer(call, parts.x), writer(call, parts.P)
        # Replays work in float64, so any other P has to be written even where it is the real one.
        self._holds_P = getattr(get(call, parts.P), "dtype", None) == np.float64
        self._write_z, end = [], 0
        for place in parts.z:
            start, end = end, end + np.size(get(call, place))
            self._write_z.append((writer(call, place), slice(start, end)))

    def __call__(
        self, x: Array, P: Array | float = 1.0, z: Array | None = None, others: Mapping[Place, Array] | None = None
    ) -> tuple[Array, Array]:
        """The new x and P. A number for ``P`` is a factor on the real one, and ``z`` is the real one by default."""
        done = self._run(x, P, z, others)
        return read(done, self.parts.new_x).ravel(), read(done, self.parts.new_P).reshape(self.real.new_P.shape)

    def moved(self, x: Array, factor: float = 1.0, z: Array | None = None) -> Array:
        """The new x alone."""
        return read(self._run(x, factor, z, None), self.parts.new_x).ravel()

    def _run(
        self, x: Array, P: Array | float, z: Array | None, others: Mapping[Place, Array] | None
    ) -> tuple[Any, ...]:
        """The fields of the `Call`, once it has run."""
        call = self._frozen.fresh()
        self._write_x(x)
        if isinstance(P, np.ndarray):
            self._write_P(P)
        elif P != 1 or not self._holds_P:
            self._write_P(P * self.real.P)
        if self._points is not None and self.parts.points is not None and not isinstance(P, np.ndarray):
            write(call, self.parts.points, moved_points(self._points, self.real.x, x, P))
        if z is not None:
            for write_part, span in self._write_z:
                write_part(z[span])
        for place, values in others.items() if others else ():
            write(call, place, values)
        return call.args, call.kwargs, self._function(*call.args, **call.kwargs)

    def given(self) -> dict[Place, Array]:
        """All the numbers that the call was given."""
        return numbers_in(self._frozen.fresh())

    def gives_the_same(self, eps: float) -> bool:
        """As the real call, which has worked to this precision."""
        (new_x, new_P), real = self(self.real.x), self.real
        sigma = np.sqrt(np.abs(real.new_P.diagonal()))
        same_P = agree(new_P, real.new_P, 10 * eps**0.5, sigma)
        return bool(same_P and np.allclose(new_x, real.new_x, 64 * eps, eps**0.5 * sigma.max()))


def angles_of(replay: Replay, root: SquareRoot) -> set[int]:
    """The states that the function wraps: a whole turn in one makes no difference, and half a turn does."""
    x, new_x, found = replay.real.x, replay.real.new_x, set()
    for k in np.flatnonzero(np.abs(x) <= math.tau).tolist() if x.shape == new_x.shape == root.sigma.shape else ():
        turn = math.copysign(math.tau, -x[k]) * np.eye(len(x))[k]
        with suppress(Exception):
            whole, half = (abs(replay.moved(x + each)[k] - new_x[k]) for each in (turn, turn / 2))
            found |= {k} if whole < _WRAPPED < half else set()
    return found


class Scene(NamedTuple):
    """A replay, with the root of its P and the way to add and subtract its states."""

    replay: Replay
    root: SquareRoot
    space: Space
    # Whether the real call has worked in float64, as replays do.
    exact: bool
    # What the rounding of x may come to, in σ.
    rounding: float

    def plus(self, x: Array, step: Array) -> Array:
        moved: Array = x + step if self.space.plus is None else self.space.add(x, step[None], x.shape)[0]
        return moved

    def minus(self, a: Array, b: Array) -> Array:
        return self.space.minus(a, b, a.shape)

    def rows_minus(self, a: Array, b: Array) -> Array:
        """Each row of ``a`` less ``b``, or less its own row of ``b``."""
        if b.ndim == 1 or self.space.residual is None:
            return self.space.subtract(a, b, a.shape[1:])
        return np.array([self.minus(*pair) for pair in zip(a, b, strict=True)])


def without_dust(matrix: Array, scale: Array) -> Array:
    """With zero for each entry that is only the rounding of its recovery. ``scale`` is what matters in each."""
    kept: Array = matrix * (np.abs(matrix) > _NEARLY * scale)
    return kept


def tidied(matrix: Array) -> Array:
    """In short decimals where it is within rounding of them, so that a constant matrix is recovered to the bit."""
    short = np.array([float(f"{each:.{_SHORT_DIGITS}g}") for each in matrix.flat]).reshape(matrix.shape)
    return np.where(np.abs(short - matrix) <= 10 * _NEARLY * np.abs(matrix), short, matrix)


def nearest_covariance(matrix: Array, sigma: Array) -> Array:
    """Symmetric, and without the negative variance that rounding or sigma points leave. ``sigma`` is its scale."""
    nearest: Array = (matrix + matrix.T) / 2
    if cholesky(nearest) is not None:
        return nearest
    scale = np.outer(*[np.where(sigma > 0, sigma, 1.0)] * 2)
    if eigenvalues(nearest / scale)[0] < 0:
        root = positive_root(nearest / scale)
        nearest = scale * root.dot(root.T)
    return nearest
