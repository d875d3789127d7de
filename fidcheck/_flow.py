"""Integrate the variational equations, with tolerances that follow the covariance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._arrays import Array, all_finite, row_norms
from ._model import ModelFailure
from ._variational import Parts, Variational

# Relative to each value, and to its state's σ.
_RELATIVE, _OF_SIGMA = 1e-12, 1e-9
# The integrator is restarted, with a new difference step and tolerances, after this many steps or
# when a σ has changed by this factor.
_SEGMENT, _DRIFT = 12, 4.0
_UNCONTROLLED = 1e150


class IntegrationFailure(ModelFailure):
    def __init__(self, t: float, why: object) -> None:
        super().__init__(f"the integration failed at t = {t:.9g}: {why}")


class Snapshot(NamedTuple):
    parts: Parts
    # What the differences and rounding have put into a deviation, J and a bend, per state.
    errors: Array


def integrate(system: Variational, start: Array, times: Array) -> Iterator[Snapshot]:
    """From the (n, ·) matrix ``start`` at ``times[0]``, one snapshot for each time."""
    from scipy.integrate import DOP853

    t, state = float(times[0]), start.ravel()
    relative_errors = np.zeros((3, system.n))
    yield Snapshot(system.split(state), relative_errors.copy())
    failures: list[ModelFailure] = []

    def rates(t: float, state: Array) -> Array:
        try:
            return system.rates(t, state)
        except ModelFailure as failure:
            # A trial step may overshoot the model's domain. NaN makes the integrator try a shorter one.
            if all_finite(state):
                failures[:] = [failure]
            return np.full(len(state), np.nan)

    end, done = float(times[-1]), 1
    dt = abs(end - t) * 1e-4
    while done < len(times):
        try:
            noise = np.array(system.calibrate(t, state))
        except ModelFailure as failure:
            raise IntegrationFailure(t, failure) from failure
        sigma = _sigma(system.split(state))
        atol = _tolerances(system.split(state), sigma, 10 * dt * noise)
        solver = DOP853(rates, t, state, end, rtol=_RELATIVE, atol=atol, first_step=min(dt, abs(end - t)))
        for _ in range(_SEGMENT):
            failures.clear()
            solver.step()
            if solver.status == "failed":
                raise IntegrationFailure(t, failures[0] if failures else "the solution is singular or too stiff there")
            t, state, dt = solver.t, solver.y, solver.h_abs
            now = _sigma(system.split(state))
            relative_errors += noise * solver.step_size / np.where(now > 0, np.maximum(now, sigma), np.inf)
            between = None
            while done < len(times) and (t - times[done]) * solver.direction >= 0:
                between = between or solver.dense_output()
                found = state if times[done] == t else between(times[done])
                if not all_finite(found):
                    raise IntegrationFailure(times[done], failures[0] if failures else "the solution overflows")
                parts = system.split(found)
                yield Snapshot(parts, (relative_errors + _RELATIVE) * _sigma(parts))
                done += 1
            if done == len(times) or (now > _DRIFT * sigma).any() or (sigma > _DRIFT * now).any():
                break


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
