"""Someone else's propagator, in place of ``dx/dt = f(t, x)``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._math.arrays import Array
from .._probing.model import Model


@dataclass(frozen=True)
class Propagator:
    """``flow(x, t0, t1)`` gives the state, (n,), at ``t1`` from the state ``x``, (n,), at ``t0``.

    `sweep` and `study` take it in place of ``f``. Its derivatives come from differences, with a step that suits its
    own tolerance and rounding. With ``vectorized=True`` it maps (N, n) to (N, n).
    """

    flow: Callable[[Any, float, float], Any]

    def __post_init__(self) -> None:
        if not callable(self.flow):
            raise ValueError(f"flow must be a function of (x, t0, t1), not {self.flow!r}")


# A class, so that a process pool can pickle it.
@dataclass(frozen=True)
class Batches:
    """Calls a propagator on many states."""

    propagator: Propagator
    vectorized: bool

    def model(self, n: int, t0: float, t1: float) -> Model:
        return Model(self.propagator.flow, "flow", (n,), self.vectorized, args=(t0, t1), size=n, sized_by="mean")

    def __call__(self, points: Array, t0: float, t1: float) -> Array:
        return self.model(points.shape[1], t0, t1)(points.copy())
