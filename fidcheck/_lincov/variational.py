"""The right-hand side of the variational equations of ``dx/dt = f(t, x)``, without derivatives of ``f``.

Along a whitened direction ``y``, the flow is the curve ``x + h Φy + ½ h² Ψ[y, y]``. The rates of ``Φy``
and ``Ψ[y, y]`` are the first and second derivatives of ``f`` along that curve, in ``h``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array, row_norms
from .._probing.exact import as_jacobian, hessian_along
from .._probing.model import Model
from .._probing.stencil import sigma_parts

# In σ. Richardson's rule pairs each with the next.
_STEPS = tuple(0.9 * 2.0**-k for k in range(16))


class Parts(NamedTuple):
    """The columns of the integrated (n, ·) matrix."""

    x: Array  # (n,)
    J: Array  # Φ S
    bends: Array  # Ψ[y, y] along each direction
    deviations: Array  # of whole trajectories, from x


@dataclass
class Variational:
    f: Callable[[float, Any], Any]
    n: int
    vectorized: bool
    # (k, r): the axes, and for second order the directions between them. Empty for trajectories alone.
    directions: Array
    order: int
    jacobian: Any = None
    hessian: Any = None

    def __post_init__(self) -> None:
        self.model = Model(self.f, "f", (self.n,), self.vectorized, size=self.n, sized_by="mean")
        exact = {1: self.jacobian, 2: self.hessian}
        # For each derivative that has to come from differences.
        self.steps = {d: _STEPS[0] for d in range(1, self.order + 1) if self.directions.size and exact[d] is None}

    def split(self, state: Array) -> Parts:
        columns = state.reshape(self.n, -1)
        first = 1 + self.directions.shape[1]
        second = first + (len(self.directions) if self.order == 2 else 0)
        return Parts(columns[:, 0], columns[:, 1:first], columns[:, first:second], columns[:, second:])

    def rates(self, t: float, state: Array) -> Array:
        parts = self.split(state)
        probes = [self._probe(parts, d, h) for d, step in self.steps.items() for h in (step, step / 2)]
        value, changes = self._around(t, parts.x, [*probes, parts.deviations])
        pairs = zip(self.steps.items(), changes[::2], changes[1::2], strict=False)
        found = {d: _extrapolated(wide, narrow, d, step) for (d, step), wide, narrow in pairs}
        J, bends = found.get(1, parts.J), found.get(2, parts.bends)
        if self.jacobian is not None:
            A = as_jacobian(_at(self.jacobian, t, parts.x), self.n, "jacobian", self.n)
            J = A @ parts.J
            if self.hessian is not None and bends.size:
                H = hessian_along(_at(self.hessian, t, parts.x), parts.J, "hessian", self.n)
                squares = self.directions[:, :, None] * self.directions[:, None, :]
                bends = A @ parts.bends + H @ squares.reshape(len(squares), -1).T
        return np.column_stack([value, J, bends, changes[-1]]).ravel()

    def calibrate(self, t: float, state: Array) -> tuple[Array, Array, Array]:
        """Choose the steps. Return the error of ``f``, of the rate of ``J`` and of the rate of a bend, per state."""
        parts = self.split(state)
        probes = [self._probe(parts, d, h) for d in self.steps for h in _STEPS]
        value, changes = self._around(t, parts.x, [*probes, parts.J, parts.deviations])
        # Rounding x changes f too.
        sigma = row_norms(np.column_stack([parts.J, parts.deviations]))
        coarseness = self.model.eps * float((np.abs(parts.x) / np.where(sigma > 0, sigma, np.inf)).max())
        response = np.abs(np.column_stack([np.zeros(self.n), *changes[-2:]])).max(axis=1)
        rounding = self.model.eps * (np.abs(value) + response)
        errors = {1: np.zeros(self.n), 2: np.zeros(self.n)}
        for k, d in enumerate(self.steps):
            ladder = changes[k * len(_STEPS) : (k + 1) * len(_STEPS)]
            self.steps[d], errors[d] = _best_step(ladder, d, response, rounding, coarseness)
        return rounding + coarseness * response, errors[1], errors[2]

    def _probe(self, parts: Parts, derivative: int, h: float) -> Array:
        """Straight lines serve the first derivative, and bear a larger step than the curves do."""
        along = h * (parts.J if derivative == 1 else parts.J @ self.directions.T)
        bend = 0.0 if derivative == 1 else h * h / 2 * parts.bends
        return np.concatenate([bend + along, bend - along], axis=1)

    def _around(self, t: float, x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        """``f(t, x)``, and its change at each group of offsets, (n, ·), from one batch."""
        self.model.function = lambda point: self.f(t, point)
        values = self.model(x + np.concatenate([*offsets, np.zeros((self.n, 1))], axis=1).T)
        ends = np.cumsum([group.shape[1] for group in offsets])
        return values[-1], np.split((values[:-1] - values[-1]).T, ends[:-1], axis=1)


def _extrapolated(wide: Array, narrow: Array, derivative: int, step: float) -> Array:
    found: Array = (4 * sigma_parts(narrow, step / 2)[derivative - 1] - sigma_parts(wide, step)[derivative - 1]) / 3
    return found


def _best_step(
    ladder: list[Array], derivative: int, response: Array, rounding: Array, coarseness: float
) -> tuple[float, Array]:
    """A step from the two neighbours whose derivatives agree best, and their error per state."""
    found = [_extrapolated(a, b, derivative, h) for a, b, h in zip(ladder, ladder[1:], _STEPS, strict=False)]
    powers = np.array(_STEPS[: len(found) - 1]) ** derivative
    # The next step's rounding is in what moved, and may also hide from it by chance.
    errors = np.abs(np.diff(found, axis=0)).max(axis=2) + 4**derivative * rounding / powers[:, None]
    scale = np.maximum(response, np.abs(ladder[0]).max(axis=1))
    # A step so small that it moves no bit of x agrees perfectly with the next.
    best = int(((errors / np.where(scale > 0, scale, np.inf)).sum(axis=1) + coarseness / powers).argmin())
    # Along an integration truncation adds up and rounding averages out, so the smaller of the two is taken.
    return _STEPS[best + 1], errors[best]


def _at(derivative: Any, t: float, x: Array) -> Any:
    return derivative(t, x.copy()) if callable(derivative) else derivative
