"""The right-hand side of the variational equations of ``dx/dt = f(t, x)``, without derivatives of ``f``.

Along a whitened direction ``y``, the flow is the curve ``x + h Φy + ½ h² Ψ[y, y]``. The rates of ``Φy``
and ``Ψ[y, y]`` are the first and second derivatives of ``f`` along that curve, in ``h``. The process noise obeys
``Q' = A Q + Q Aᵀ + Qc``, where ``A Q`` is likewise the derivative of ``f`` along the columns of ``Q``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._math.arrays import Array, row_norms
from .._probing.model import Model
from .._probing.propagation import Derivative, as_jacobian, hessian_along
from .._probing.stencil import sigma_parts
from .process_noise import Density, in_sigmas

# In σ. Richardson's rule pairs each with the next.
_STEPS = tuple(0.9 * 2.0**-k for k in range(16))


class Variations(NamedTuple):
    """The columns of the integrated (n, ·) matrix."""

    x: Array  # (n,)
    J: Array  # Φ S
    curvatures: Array  # Ψ[y, y] along each direction
    Q: Array  # (n, n), or (n, 0) without process noise
    deviations: Array  # of whole trajectories, from x

    def packed(self) -> Array:
        """Column after column, which makes the system's Jacobian banded."""
        return np.column_stack(self).ravel("F")

    @property
    def sigma(self) -> Array:
        """Of each state."""
        if not (self.J.size or self.Q.size):
            rms: Array = row_norms(self.deviations) / np.sqrt(max(self.deviations.shape[1], 1))
            return rms
        noise = np.sqrt(np.abs(self.Q.diagonal()))[:, None] if self.Q.size else self.Q
        return row_norms(np.concatenate([self.J, 1e-6 * self.curvatures, noise], axis=1))


@dataclass
class Variational:
    f: Callable[[float, Any], Any]
    n: int
    vectorized: bool
    # (k, r): the axes, and for second order the directions between them. Empty for trajectories alone.
    directions: Array
    order: int
    jacobian: Derivative = None
    hessian: Derivative = None
    density: Density | None = None

    def __post_init__(self) -> None:
        self.model = Model(self.f, "f", (self.n,), self.vectorized, size=self.n, sized_by="mean")
        first = self.jacobian is None and (self.directions.size > 0 or self.density is not None)
        second = self.hessian is None and self.directions.size > 0 and self.order == 2
        # For each derivative that has to come from differences.
        self.steps = {d: _STEPS[0] for d, needed in [(1, first), (2, second)] if needed}
        widths = [1, self.directions.shape[1], len(self.directions) * (self.order == 2), self.n * bool(self.density)]
        self._ends = np.cumsum(widths).tolist()

    def split(self, state: Array) -> Variations:
        columns, (_, J, curvatures, Q) = state.reshape(-1, self.n).T, self._ends
        return Variations(
            columns[:, 0], columns[:, 1:J], columns[:, J:curvatures], columns[:, curvatures:Q], columns[:, Q:]
        )

    def rates(self, t: float, state: Array) -> Array:
        parts = self.split(state)
        lines, sizes = _lines(parts)
        probes = [self._probe(parts, lines, d, h) for d, step in self.steps.items() for h in (step, step / 2)]
        value, changes = self._around(t, parts.x, [*probes, parts.deviations])
        pairs = zip(self.steps.items(), changes[::2], changes[1::2], strict=False)
        found = {d: _extrapolated(wide, narrow, d, step) for (d, step), wide, narrow in pairs}
        slopes, curvatures, rank = found.get(1, lines), found.get(2, parts.curvatures), parts.J.shape[1]
        if self.jacobian is not None:
            A = as_jacobian(_at(self.jacobian, t, parts.x), self.n, "jacobian", self.n)
            slopes = A @ lines
            if self.hessian is not None and curvatures.size:
                H = hessian_along(_at(self.hessian, t, parts.x), parts.J, "hessian", self.n)
                squares = self.directions[:, :, None] * self.directions[:, None, :]
                curvatures = A @ parts.curvatures + H @ squares.reshape(len(squares), -1).T
        AQ = slopes[:, rank:] * sizes
        Q = AQ if self.density is None else AQ + AQ.T + self.density.at(t, parts.x)
        return Variations(value, slopes[:, :rank], curvatures, Q, changes[-1]).packed()

    def stiffness(self, t: float, state: Array) -> Any:
        """The sparse Jacobian of `rates`, near enough for an implicit solver: each column moves by ``A``."""
        parts = self.split(state)
        steps = np.maximum(1e-3 * parts.sigma, self.model.eps**0.5 * np.abs(parts.x))
        A = self._around(t, parts.x, [np.diag(steps)])[1][0] / np.where(steps > 0, steps, np.inf)
        count, (*_, first, last) = len(state) // self.n, self._ends
        across = scipy.sparse.lil_matrix((count, count))
        if last > first:
            across[first:last, first:last] = A
        return scipy.sparse.kron(scipy.sparse.identity(count), A) + scipy.sparse.kron(across, np.eye(self.n))

    def calibrate(self, t: float, state: Array) -> tuple[Array, Array, Array]:
        """Choose the steps. Return the error of ``f``, and of the rates of ``J`` and of a curvature, per state."""
        parts = self.split(state)
        lines = _lines(parts)[0]
        probes = [self._probe(parts, lines, d, h) for d in self.steps for h in _STEPS]
        value, changes = self._around(t, parts.x, [*probes, lines, parts.deviations])
        # Rounding x changes f too.
        sigma = row_norms(np.column_stack([lines, parts.deviations]))
        coarseness = self.model.eps * float((np.abs(parts.x) / np.where(sigma > 0, sigma, np.inf)).max())
        response = np.abs(np.column_stack([np.zeros(self.n), *changes[-2:]])).max(axis=1)
        rounding = self.model.eps * (np.abs(value) + response)
        errors = {1: np.zeros(self.n), 2: np.zeros(self.n)}
        for k, d in enumerate(self.steps):
            ladder = changes[k * len(_STEPS) : (k + 1) * len(_STEPS)]
            self.steps[d], errors[d] = _best_step(ladder, d, response, rounding, coarseness)
        return rounding + coarseness * response, errors[1], errors[2]

    def clock_noise(self, t: float, later: float, state: Array) -> Array:
        """What the rounding of the time puts into ``f``, per state."""
        x = self.split(state).x
        change = np.abs(self._around(later, x, [])[0] - self._around(t, x, [])[0])
        noise: Array = change * math.ulp(t) / (abs(later - t) or math.inf)
        return noise

    def _probe(self, parts: Variations, lines: Array, derivative: int, h: float) -> Array:
        """Straight lines serve the first derivative, and bear a larger step than the curves do."""
        along = h * (lines if derivative == 1 else parts.J @ self.directions.T)
        curvature = 0.0 if derivative == 1 else h * h / 2 * parts.curvatures
        return np.concatenate([curvature + along, curvature - along], axis=1)

    def _around(self, t: float, x: Array, offsets: list[Array]) -> tuple[Array, list[Array]]:
        """``f(t, x)``, and its change at each group of offsets, (n, ·), from one batch."""
        self.model.function = lambda point: self.f(t, point)
        values = self.model(x + np.concatenate([*offsets, np.zeros((self.n, 1))], axis=1).T)
        changes, ends = (values[:-1] - values[-1]).T, accumulate((group.shape[1] for group in offsets), initial=0)
        return values[-1], [changes[:, start:end] for start, end in pairwise(ends)]


def _lines(parts: Variations) -> tuple[Array, Array]:
    """The columns of ``J``, and those of ``Q`` at the length of one σ, with the sizes that they had."""
    if not parts.Q.size:
        return parts.J, np.zeros(0)
    columns, sizes = in_sigmas(parts.Q, parts.sigma)
    return np.concatenate([parts.J, columns], axis=1), sizes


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


def _at(derivative: Derivative, t: float, x: Array) -> Any:
    return derivative(t, x.copy()) if callable(derivative) else derivative
