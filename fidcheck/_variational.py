"""The right-hand side of the variational equations of ``dx/dt = f(t, x)``, without derivatives of ``f``.

Along a whitened direction ``y``, the flow is the curve ``x + h Φy + ½ h² Ψ[y, y]``. The rates of ``Φy``
and ``Ψ[y, y]`` are the first and second derivatives of ``f`` along that curve, in ``h``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, row_norms
from ._derivatives import as_jacobian, hessian_along
from ._model import Model
from ._stencil import sigma_parts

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
    step: float = _STEPS[0]

    def __post_init__(self) -> None:
        self.model = Model(self.f, "f", (self.n,), self.vectorized, size=self.n, sized_by="mean")
        self._differenced = self.directions.size > 0 and (
            self.jacobian is None or (self.order == 2 and self.hessian is None)
        )

    def split(self, state: Array) -> Parts:
        columns = state.reshape(self.n, -1)
        first = 1 + self.directions.shape[1]
        second = first + (len(self.directions) if self.order == 2 else 0)
        return Parts(columns[:, 0], columns[:, 1:first], columns[:, first:second], columns[:, second:])

    def rates(self, t: float, state: Array) -> Array:
        parts = self.split(state)
        curves = [self._curve(parts, self.step), self._curve(parts, self.step / 2)] if self._differenced else []
        value, changes = self._around(t, parts.x, [*curves, parts.deviations])
        J, bends = parts.J, parts.bends
        if self._differenced:
            slopes, bends = _extrapolated(changes[0], changes[1], self.step)
            J, bends = slopes[:, : J.shape[1]], bends[:, : parts.bends.shape[1]]
        if self.jacobian is not None:
            A = as_jacobian(_at(self.jacobian, t, parts.x), self.n, "jacobian", self.n)
            J = A @ parts.J
            if self.hessian is not None and bends.size:
                H = hessian_along(_at(self.hessian, t, parts.x), parts.J, "hessian", self.n)
                squares = self.directions[:, :, None] * self.directions[:, None, :]
                bends = A @ parts.bends + H @ squares.reshape(len(squares), -1).T
        return np.column_stack([value, J, bends, changes[-1]]).ravel()

    def calibrate(self, t: float, state: Array) -> tuple[Array, Array, Array]:
        """Choose the step. Return the error of ``f``, of the rate of ``J`` and of the rate of a bend, per state."""
        parts = self.split(state)
        steps = _STEPS if self._differenced else ()
        value, changes = self._around(t, parts.x, [*(self._curve(parts, h) for h in steps), parts.J, parts.deviations])
        # Rounding x changes f too.
        sigma = row_norms(np.column_stack([parts.J, parts.deviations]))
        coarseness = float((np.abs(parts.x) / np.where(sigma > 0, sigma, np.inf)).max())
        response = np.abs(np.column_stack([np.zeros(self.n), *changes[-2:]])).max(axis=1)
        rounding = self.model.eps * (np.abs(value) + response)
        noise = rounding + self.model.eps * coarseness * response
        if not steps:
            return noise, np.zeros(self.n), np.zeros(self.n)
        found = [_extrapolated(a, b, h) for a, b, h in zip(changes, changes[1:], steps[:-1], strict=False)]

        def errors(k: int) -> list[Array]:
            moved = [np.abs(found[k][d] - found[k + 1][d]).max(axis=1) for d in (0, 1)]
            # The next step's rounding is in what moved, and may also hide from it by chance.
            return [moved[d] + 4 ** (d + 1) * rounding / steps[k] ** (d + 1) for d in range(self.order)]

        scale = np.maximum(response, np.abs(changes[0]).max(axis=1))
        scale = np.where(scale > 0, scale, np.inf)
        weights = [float((sum(errors(k)) / scale).sum()) for k in range(len(found) - 1)]
        # A step so small that it moves no bit of x agrees perfectly with the next.
        best = min(
            range(len(weights)),
            key=lambda k: weights[k] + self.model.eps * coarseness / steps[k] ** self.order,
        )
        self.step = steps[best]
        chosen = errors(best)
        return noise, chosen[0], chosen[-1] * (self.order == 2)

    def _curve(self, parts: Parts, h: float) -> Array:
        along = h * parts.J @ self.directions.T
        bend = h * h / 2 * parts.bends if self.order == 2 else 0.0
        return np.concatenate([bend + along, bend - along], axis=1)

    def _around(self, t: float, x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        """``f(t, x)``, and its change at each group of offsets, (n, ·), from one batch."""
        self.model.function = lambda point: self.f(t, point)
        values = self.model(x + np.concatenate([*offsets, np.zeros((self.n, 1))], axis=1).T)
        ends = np.cumsum([group.shape[1] for group in offsets])
        return values[-1], np.split((values[:-1] - values[-1]).T, ends[:-1], axis=1)


def _extrapolated(wide: Array, narrow: Array, step: float) -> tuple[Array, Array]:
    coarse, fine = sigma_parts(wide, step), sigma_parts(narrow, step / 2)
    return (4 * fine[0] - coarse[0]) / 3, (4 * fine[1] - coarse[1]) / 3


def _at(derivative: Any, t: float, x: Array) -> Any:
    return derivative(t, x.copy()) if callable(derivative) else derivative
