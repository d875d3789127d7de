"""Call a user's function on many points, and subtract its outputs the user's way."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._arrays import EPS, EPS_SINGLE, Array, all_finite, as_floats, precision

Residual = Callable[[Any, Any], Any]


class Uncheckable(Exception):
    """The input is sound, but no measure of it would be."""


class ModelFailure(Uncheckable):
    """The model raised an exception, or was not finite, at a probe point."""


class RandomModel(ModelFailure):
    """The model gave two answers to one question."""


class OutputError(ValueError):
    """The model returned something that is not a vector of the right size."""


@dataclass(slots=True)
class Model:
    """``function(x, *args, **kwargs)``, with ``x`` in the user's ``shape``."""

    function: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    vectorized: bool = False
    angles: tuple[int, ...] = ()
    residual: Residual | None = None
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    size: int | None = None
    sized_by: str = "its earlier output"
    # Learnt from the outputs.
    eps: float = EPS
    eps_guessed: bool = False
    output_shape: tuple[int, ...] = ()

    def __call__(self, points: Array) -> Array:
        """Map (N, n) to (N, m). The function may write into ``points``."""
        function, args, kwargs = self.function, self.args, self.kwargs
        try:
            if self.vectorized:
                raw = function(points, *args, **kwargs)
            else:
                # Each output is copied at once, as some functions return the same buffer every time.
                raw = [np.array(function(x, *args, **kwargs)) for x in points.reshape(-1, *self.shape)]
        except Exception as error:
            raise ModelFailure(f"{self.name} raised {describe(error)} at a probe point") from error
        return self._stack(raw, len(points))

    def _stack(self, raw: Any, count: int) -> Array:
        try:
            stacked = np.asarray(raw)
        except ValueError:
            raise OutputError(f"{self.name} returns outputs of different sizes or shapes") from None
        try:
            values = as_floats(stacked, f"the output of {self.name}")
        except ValueError as error:
            raise OutputError(*error.args) from None
        shape = values.shape[1:]
        if values.shape[:1] != (count,):
            raise OutputError(
                f"{self.name} is declared vectorized, so it must map ({count}, n) to ({count}, m), "
                f"but it returned shape {values.shape}"
            )
        size = math.prod(shape)
        if size == 0 or size != max(shape, default=1):
            raise OutputError(f"{self.name} must return a vector, but returned shape {shape}")
        if self.size not in (None, size):
            raise OutputError(f"{self.name} returned a vector of size {size}, but {self.sized_by} implies {self.size}")
        self.size, self.output_shape = size, shape
        self.eps = max(self.eps, precision(stacked))
        if not all_finite(values):
            raise ModelFailure(f"{self.name} returned NaN or inf at a probe point")
        return values.reshape(count, size)

    def around(self, x: Array, offsets: Array) -> tuple[Array, Array]:
        """``g(x)``, (m,), and ``g(x + offset) − g(x)``, (m, N − 1). The last offset must be zero.

        The mean goes last so that a model which caches its input is left as the filter would leave it.
        """
        return self.centred(self(x + offsets))

    def centred(self, values: Array) -> tuple[Array, Array]:
        """As `around`, from the outputs, (N, m)."""
        centre = values[-1]
        # A float32 model often hands its result back as float64.
        first = values.item(0)
        if self.eps == EPS and first == float(np.float32(first)) and _fits_single(values):
            self.eps, self.eps_guessed = EPS_SINGLE, True
        return centre, self.subtract(values[:-1], centre).T

    def deviations(self, x: Array, offsets: Array) -> Array:
        """``g(x + offset) − g(x)``, (N, m), for any offsets."""
        return self.around(x, np.concatenate([offsets, np.zeros((1, len(x)))]))[1].T

    def subtract(self, values: Array, centre: Array) -> Array:
        """Each row of ``values``, (N, m), less ``centre``, (m,)."""
        if self.residual is None:
            difference: Array = values - centre
        else:
            difference = self._by_residual(self.residual, values, centre)
        if self.angles:
            size = difference.shape[1]
            if not all(-size <= k < size for k in self.angles):
                raise ValueError(f"angles holds {self.angles}, but {self.name} has {size} outputs")
            # Unlike a modulo, this leaves a small difference exactly as it is.
            turns = np.round(difference[:, self.angles] / math.tau)
            difference[:, self.angles] -= math.tau * turns
        return difference

    def _by_residual(self, residual: Residual, values: Array, centre: Array) -> Array:
        shape = (-1, *(self.output_shape or (1,)))
        pairs = zip(values.copy().reshape(shape), np.tile(centre, len(values)).reshape(shape), strict=True)
        try:
            rows = np.array([np.array(residual(a, b), dtype=float).ravel() for a, b in pairs])
        except Exception as error:
            raise OutputError(f"residual raised {describe(error)}") from error
        if not all_finite(rows):
            raise ModelFailure("residual returned NaN or inf at a probe point")
        return rows

    def require_repeatable(self, x: Array) -> None:
        first, second = self(np.array([x])), self(np.array([x]))
        # A threaded sum may round differently from one call to the next.
        if (np.abs(first - second) > 16 * self.eps * np.abs(first)).any():
            raise RandomModel(
                f"{self.name} gives different outputs for the same input. "
                "Take the random draw out of the model: noise belongs in its covariance"
            )


def _fits_single(values: Array) -> bool:
    return bool((values == values.astype(np.float32)).all())


def describe(error: BaseException) -> str:
    return f"{type(error).__name__} ({error})" if str(error) else type(error).__name__
