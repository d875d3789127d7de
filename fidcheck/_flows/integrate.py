"""Integrate the variational equations, with tolerances that follow the covariance."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array, all_finite
from .._probing.errors import ModelFailure
from .variational import Variational, Variations

# Relative to each value, and to its state's σ.
_RELATIVE, _OF_SIGMA = 1e-12, 1e-9
# The integrator is restarted, with a new difference step and tolerances, after this many steps or
# when a σ has changed by this factor.
_SEGMENT, _DRIFT = 12, 4.0
# A tolerance that no error reaches.
_UNCONTROLLED = 1e150
# The first step, as a share of the whole span, where no earlier one is known.
_FIRST_STEP = 1e-4
# A time that is so many times the length of its interval has a rounding that may show in f.
_EPOCH = 100.0
EXPLICIT, IMPLICIT = ("DOP853", "RK45", "RK23"), ("Radau", "BDF", "LSODA")
# The other solvers take shorter steps, and a multistep method loses its order at each restart.
_LONG_SEGMENT = 400
# An implicit solver has to step over a fast decay, so it follows a σ down only to this share of its largest.
_DECAYED = 1e-4
# The check may take so many steps, and so many more for each that a plain LinCov takes.
_FREE_STEPS, _PER_PLAIN_STEP = 400, 30
_TOO_SLOW = "the check takes far more steps than LinCov itself, as when the covariance is far too wide"
SINGULAR = "the solution is singular there, or so stiff that it takes solver='Radau'"


class IntegrationFailure(ModelFailure):
    def __init__(self, t: float, why: object) -> None:
        super().__init__(f"the integration failed at t = {t:.9g}: {why}")


class Solver(NamedTuple):
    name: str = "DOP853"
    max_step: float = math.inf


class Snapshot(NamedTuple):
    parts: Variations
    # What the differences and rounding have put into a deviation, J and a curvature, per state.
    errors: Array
    # The length of step that the solver would go on with.
    step: float


def allowance(plain_steps: int) -> int:
    return _FREE_STEPS + _PER_PLAIN_STEP * plain_steps


def integrate(
    system: Variational,
    t0: float,
    start: Variations,
    times: Array,
    solver: Solver,
    first_step: float | None = None,
    plain_steps: Callable[[], int] | None = None,
) -> Iterator[Snapshot]:
    """It stops at every one of ``times``, so that nothing which happens in one of their intervals is stepped over."""
    integrator = _Integrator(system, solver, t0, start.packed(), first_step or abs(times[-1] - t0) * _FIRST_STEP)
    steps, most = 0, functools.cache(lambda: math.inf if plain_steps is None else allowance(plain_steps()))
    for time in times.tolist():
        for reached in integrator.steps_to(time):
            steps += 1
            if steps > _FREE_STEPS and steps > most():
                raise IntegrationFailure(reached, _TOO_SLOW)
        yield integrator.snapshot()


class _Integrator:
    def __init__(self, system: Variational, solver: Solver, t: float, state: Array, first_step: float) -> None:
        self._system, self._solver, self._t, self._state, self._step = system, solver, t, state, first_step
        self._relative_errors, self._least_sigma = np.zeros((3, system.n)), np.zeros(system.n)
        # Of the rates, and each state's σ, as at the last calibration, and the steps that it is still good for.
        self._noise, self._sigma, self._steps_left = np.zeros((3, system.n)), np.zeros(system.n), 0
        # The solver counts from the origin, as an epoch would leave it too few digits.
        self._origin = self._earliest = self._latest = t
        self._elapsed, self._clock_noise = 0.0, np.zeros(system.n)
        self._failure: ModelFailure | None = None

    def snapshot(self) -> Snapshot:
        errors = (self._relative_errors + _RELATIVE) * self._sigma_now() + _OF_SIGMA * self._least_sigma
        return Snapshot(self._system.split(self._state), errors, self._step)

    def steps_to(self, end: float) -> Iterator[float]:
        """The time after each step."""
        # f may switch at either end, as a burn does, so it is only asked about times between them.
        self._earliest, self._latest = sorted([math.nextafter(self._t, end), math.nextafter(end, self._t)])
        span = end - self._origin
        while self._elapsed != span:
            if self._steps_left <= 0:
                self._calibrate()
            stepper = self._stepper(span)
            while self._steps_left > 0 and self._elapsed != span:
                self._take_step(stepper)
                yield self._t
        self._t = end

    def _stepper(self, end: float) -> Any:
        import scipy.integrate

        name, max_step = self._solver
        atol = _tolerances(self._system.split(self._state), self._sigma, 10 * self._step * self._noise)
        # What it puts into one state soon reaches the others.
        in_sigmas = (self._clock_noise / np.where(self._sigma > 0, self._sigma, np.inf)).max()
        atol[: self._system.n] += 10 * self._step * (self._clock_noise + in_sigmas * self._sigma)
        options: dict[str, Any] = {"max_step": max_step, "rtol": _RELATIVE, "atol": atol}
        if name in EXPLICIT:
            options["first_step"] = min(self._step, abs(end - self._elapsed))
        elif name == "LSODA":
            band = min(self._system.n ** (2 if self._system.density else 1), len(atol)) - 1
            options |= {"lband": band, "uband": band, "jac": lambda t, y: _banded(self._stiffness(t, y), band)}
        else:
            options["jac"] = self._stiffness
        return getattr(scipy.integrate, name)(self._rates, self._elapsed, self._state, end, **options)

    def _within(self, elapsed: float) -> float:
        return min(max(self._origin + elapsed, self._earliest), self._latest)

    def _rates(self, t: float, state: Array) -> Array:
        try:
            return self._system.rates(self._within(t), state)
        except ModelFailure as failure:
            # A trial step may overshoot the model's domain. NaN makes the integrator try a shorter one.
            if all_finite(state):
                self._failure = failure
            return np.full(len(state), np.nan)

    def _stiffness(self, t: float, state: Array) -> Any:
        try:
            return self._system.stiffness(self._within(t), state)
        except ModelFailure as failure:
            raise IntegrationFailure(self._t, failure) from failure

    def _calibrate(self) -> None:
        try:
            self._noise = np.array(self._system.calibrate(self._within(self._elapsed), self._state))
            if abs(self._t) > _EPOCH * (self._latest - self._earliest):
                later = self._within(
                    self._elapsed + math.copysign(self._step, self._latest + self._earliest - 2 * self._t)
                )
                self._clock_noise = self._system.clock_noise(self._within(self._elapsed), later, self._state)
        except ModelFailure as failure:
            raise IntegrationFailure(self._t, failure) from failure
        self._sigma = self._sigma_now()
        self._steps_left = _SEGMENT if self._solver.name == "DOP853" else _LONG_SEGMENT
        if self._solver.name in IMPLICIT:
            self._least_sigma = np.maximum(self._least_sigma, _DECAYED * self._sigma)

    def _take_step(self, stepper: Any) -> None:
        self._failure = None
        stepper.step()
        if stepper.status == "failed" or not all_finite(stepper.y):
            raise IntegrationFailure(self._t, self._failure or SINGULAR)
        # A step that was cut short by the end of its interval says little about the next.
        next_step = getattr(stepper, "h_abs", stepper.step_size)
        self._step = next_step if stepper.status == "running" else max(next_step, self._step)
        self._t, self._elapsed, self._state = self._origin + float(stepper.t), float(stepper.t), stepper.y
        now, then = self._sigma_now(), self._sigma
        self._relative_errors += self._noise * stepper.step_size / np.where(now > 0, np.maximum(now, then), np.inf)
        drifted = (now > _DRIFT * then).any() or (then > _DRIFT * now).any()
        self._steps_left = 0 if drifted else self._steps_left - 1

    def _sigma_now(self) -> Array:
        sigma: Array = np.maximum(self._system.split(self._state).sigma, self._least_sigma)
        return sigma


def _tolerances(parts: Variations, sigma: Array, noise: Array) -> Array:
    """A state without variance has no scale of its own, and follows the steps that the others need."""
    own, of_J, of_curvatures = np.maximum(_OF_SIGMA * sigma, noise)[:, :, None]
    of_Q = (of_J * sigma + (of_J * sigma).T)[:, : parts.Q.shape[1]] / 2
    floors = [own[:, 0], of_J, of_curvatures, of_Q, own]
    x, J, curvatures, Q, deviations = (np.where(floor > 0, floor, _UNCONTROLLED) for floor in floors)
    free = np.where(sigma > 0, 0.0, _UNCONTROLLED)[:, None]

    # Large curvature, or a far trajectory, is not wanted to more digits than the rest.
    def beside(floor: Array, block: Array) -> Array:
        tolerance: Array = floor + free + _OF_SIGMA * np.abs(block)
        return tolerance

    return Variations(
        x, beside(J, parts.J), beside(curvatures, parts.curvatures), Q, beside(deviations, parts.deviations)
    ).packed()


def _banded(matrix: Any, band: int) -> Array:
    """In the packed form that LSODA takes."""
    entries, packed = matrix.tocoo(), np.zeros((2 * band + 1, matrix.shape[1]))
    entries.eliminate_zeros()
    packed[band + entries.row - entries.col, entries.col] = entries.data
    return packed
