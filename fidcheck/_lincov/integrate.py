"""Integrate the variational equations, with tolerances that follow the covariance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array, all_finite, row_norms
from .._probing.errors import ModelFailure
from .variational import Parts, Variational

# Relative to each value, and to its state's σ.
_RELATIVE, _OF_SIGMA = 1e-12, 1e-9
# The integrator is restarted, with a new difference step and tolerances, after this many steps or
# when a σ has changed by this factor.
_SEGMENT, _DRIFT = 12, 4.0
# A tolerance that no error reaches.
_UNCONTROLLED = 1e150


class IntegrationFailure(ModelFailure):
    def __init__(self, t: float, why: object) -> None:
        super().__init__(f"the integration failed at t = {t:.9g}: {why}")


class Snapshot(NamedTuple):
    parts: Parts
    # What the differences and rounding have put into a deviation, J and a bend, per state.
    errors: Array


def integrate(system: Variational, start: Array, times: Array, max_step: float = math.inf) -> Iterator[Snapshot]:
    """From the (n, ·) matrix ``start`` at ``times[0]``, one snapshot for each time.

    It stops at every one of ``times``, so that nothing which happens in one of their intervals is stepped over.
    """
    integrator = _Integrator(system, float(times[0]), start.ravel(), abs(times[-1] - times[0]) * 1e-4, max_step)
    for time in times.tolist():
        integrator.advance_to(time)
        yield integrator.snapshot()


class _Integrator:
    def __init__(self, system: Variational, t: float, state: Array, first_step: float, max_step: float) -> None:
        self._system, self._t, self._state, self._step, self._max_step = system, t, state, first_step, max_step
        self._relative_errors = np.zeros((3, system.n))
        # Of the rates, and each state's σ, as at the last calibration, and the steps that it is still good for.
        self._noise, self._sigma, self._steps_left = np.zeros((3, system.n)), np.zeros(system.n), 0
        self._failure: ModelFailure | None = None

    def snapshot(self) -> Snapshot:
        parts = self._system.split(self._state)
        return Snapshot(parts, (self._relative_errors + _RELATIVE) * _sigma(parts))

    def advance_to(self, end: float) -> None:
        from scipy.integrate import DOP853

        # f may switch at either end, as a burn does, so it is only asked about times between them.
        earliest, latest = sorted([math.nextafter(self._t, end), math.nextafter(end, self._t)])

        def rates(t: float, state: Array) -> Array:
            return self._rates(min(max(t, earliest), latest), state)

        while self._t != end:
            if self._steps_left <= 0:
                self._calibrate(min(max(self._t, earliest), latest))
            atol = _tolerances(self._system.split(self._state), self._sigma, 10 * self._step * self._noise)
            first = min(self._step, abs(end - self._t))
            solver = DOP853(rates, self._t, self._state, end, self._max_step, _RELATIVE, atol, first_step=first)
            while self._steps_left > 0 and self._t != end:
                self._take_step(solver)

    def _rates(self, t: float, state: Array) -> Array:
        try:
            return self._system.rates(t, state)
        except ModelFailure as failure:
            # A trial step may overshoot the model's domain. NaN makes the integrator try a shorter one.
            if all_finite(state):
                self._failure = failure
            return np.full(len(state), np.nan)

    def _calibrate(self, t: float) -> None:
        try:
            self._noise = np.array(self._system.calibrate(t, self._state))
        except ModelFailure as failure:
            raise IntegrationFailure(t, failure) from failure
        self._sigma, self._steps_left = _sigma(self._system.split(self._state)), _SEGMENT

    def _take_step(self, solver: Any) -> None:
        self._failure = None
        solver.step()
        if solver.status == "failed" or not all_finite(solver.y):
            raise IntegrationFailure(self._t, self._failure or "the solution is singular or too stiff there")
        # A step that was cut short by the end of its interval says little about the next.
        self._step = solver.h_abs if solver.status == "running" else max(solver.h_abs, self._step)
        self._t, self._state = float(solver.t), solver.y
        now, then = _sigma(self._system.split(self._state)), self._sigma
        self._relative_errors += self._noise * solver.step_size / np.where(now > 0, np.maximum(now, then), np.inf)
        drifted = (now > _DRIFT * then).any() or (then > _DRIFT * now).any()
        self._steps_left = 0 if drifted else self._steps_left - 1


def _sigma(parts: Parts) -> Array:
    if parts.J.size:
        return row_norms(np.column_stack([parts.J, 1e-6 * parts.bends]))
    sigma: Array = row_norms(parts.deviations) / np.sqrt(max(parts.deviations.shape[1], 1))
    return sigma


def _tolerances(parts: Parts, sigma: Array, noise: Array) -> Array:
    """A state without variance has no scale of its own, and follows the steps that the others need."""
    floor = np.where(sigma > 0, _OF_SIGMA * sigma, _UNCONTROLLED)
    own = np.maximum(_OF_SIGMA * sigma, noise[0])
    # Large curvature, or a far trajectory, is not wanted to more digits than the rest.
    columns = [np.where(own > 0, own, _UNCONTROLLED)[:, None]]
    for block, error in zip(parts[1:], (noise[1], noise[2], noise[0]), strict=True):
        columns.append(np.maximum(floor, error)[:, None] + _OF_SIGMA * np.abs(block))
    return np.concatenate(columns, axis=1).ravel()
