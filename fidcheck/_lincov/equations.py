"""The flow of ``dx/dt = f(t, x)``, expanded by its variational equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._math.arrays import Array, norm
from .._measures.methods import Plan
from .._probing.derivatives import Derivatives
from .._probing.errors import Uncheckable
from .._probing.exact import Derivative
from .._probing.expansion import Expansion, expand, require_precision
from .._probing.propagation import Propagation
from .._probing.space import Space
from .._probing.stencil import quadratic_map, sigma_offsets, sigma_parts, stencil
from .flow import Arrival, Gaussian
from .integrate import Snapshot, Solver, integrate
from .process_noise import Density, integrated_noise
from .variational import Parts, Variational

# For the derivatives of a user's residual, in σ.
_RESIDUAL_STEP = 0.01


@dataclass
class Equations:
    """A `Flow`."""

    f: Callable[[float, Any], Any]
    vectorized: bool
    space: Space
    solver: Solver
    jacobian: Derivative = None
    hessian: Derivative = None
    density: Density | None = None
    # What the last arc ended with, which spares the next one the search for it.
    step: float | None = None

    def arrivals(self, start: Gaussian, times: Array, plan: Plan) -> Iterator[Arrival | Uncheckable]:
        x, S, rank, n = start.x, start.root.S, start.root.rank, len(start.x)
        count = rank * (rank + 1) // 2 if plan.order == 2 else rank
        directions = stencil(rank, plan.order).directions[:count] if rank else np.zeros((0, 0))
        system = Variational(
            self.f, n, self.vectorized, directions, plan.order, self.jacobian, self.hessian, self.density
        )
        points = sigma_offsets(rank, plan.spread)[:-1] if plan.spread and rank else np.zeros((0, rank))
        bends, Q = np.zeros((n, count * (plan.order == 2))), np.zeros((n, n * bool(self.density)))
        # A state without variance has no tolerance yet, so the first step must be short.
        step = self.step if start.root.sigma.all() else None
        for time, snapshot in zip(
            times.tolist(),
            integrate(system, start.time, Parts(x, S, bends, Q, S @ points.T), times, self.solver, step),
            strict=True,
        ):
            self.step = snapshot.step
            try:
                yield Arrival(time, snapshot.parts.x, self._expansion(start, snapshot, plan))
            except Uncheckable as error:
                yield error

    def deviations(self, start: Gaussian, offsets: Array, times: Array) -> Iterator[Array]:
        for x, deviations in self._trajectories(start.time, start.x, offsets, times):
            yield self._apart(x, deviations)

    def moved(self, points: Array, t0: float, t1: float) -> Array:
        """Each of the ``points``, (N, n). They share their steps, so the solver's error is smooth across them."""
        ((x, deviations),) = self._trajectories(t0, points[-1], points - points[-1], np.array([t1]))
        moved: Array = x + deviations
        return moved

    def __getstate__(self) -> dict[str, Any]:
        # A worker only needs trajectories, and the user's other functions need not be fit to pickle.
        return {**vars(self), "jacobian": None, "hessian": None, "density": None}

    def _trajectories(self, t0: float, x: Array, offsets: Array, times: Array) -> Iterator[tuple[Array, Array]]:
        system, none = Variational(self.f, len(x), self.vectorized, np.zeros((0, 0)), 1), np.zeros((len(x), 0))
        step = self.step if offsets.any(axis=0).all() else None
        for parts, *_ in integrate(system, t0, Parts(x, none, none, none, offsets.T), times, self.solver, step):
            yield parts.x, parts.deviations.T

    def _apart(self, x: Array, deviations: Array) -> Array:
        """Deviations from ``x``, (N, n), as the user's angles or residual have them."""
        if self.space.residual is None:
            return self.space.subtract(deviations, np.zeros(len(x)), x.shape)
        return self.space.subtract(x + deviations, x, x.shape)

    def _expansion(self, start: Gaussian, snapshot: Snapshot, plan: Plan) -> Expansion:
        (x, J, bends, Q, deviations), errors, _ = snapshot
        rank = start.root.rank
        H = stencil(rank, 2).tensor(bends) if plan.order == 2 and rank else None
        if self.space.residual is not None and rank:
            around = stencil(rank, 2)
            flat = np.zeros((len(J), rank**2))
            offsets = quadratic_map(around.near(_RESIDUAL_STEP), J, flat if H is None else H)
            J, bent, _, _ = around.derivatives(self._apart(x, offsets).T, _RESIDUAL_STEP)
            H = None if H is None else bent
            errors = np.tile(errors.max(axis=1, keepdims=True), len(J)) if len(J) != len(x) else errors
        derivatives = Derivatives(J, H, noise=errors[0] + errors[1], J_error=errors[1], H_error=errors[2])
        if plan.spread and rank:
            slope, bend = sigma_parts(self._apart(x, deviations.T).T, plan.spread)
            derivatives = derivatives._replace(value=x, slope=slope, bend=bend, spread=plan.spread)
        noise = integrated_noise(Q, snapshot.parts.sigma)
        expansion = expand(Propagation(None, start.x, start.root, noise), derivatives)
        if not expansion.in_null_space:
            require_precision(expansion.root.in_sigmas(errors[1]), 1.0)
            require_precision(
                expansion.root.in_sigmas(errors[2]), 0.0 if expansion.white_H is None else norm(expansion.white_H)
            )
        return expansion
