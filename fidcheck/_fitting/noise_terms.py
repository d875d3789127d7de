"""The terms that change the noise, and leave the mean of the innovations as it is."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._math.arrays import Array
from .assumptions import Assumptions
from .error_model import ErrorModel
from .terms import Parameter, Term

FACTOR = Parameter(1.0, 1e-9, 1e-6, is_variance=True)


def added_variance(step: float) -> Parameter:
    return Parameter(0.0, step, 0.0, is_variance=True)


@dataclass(frozen=True, kw_only=True)
class _Factor(Term):
    plain = True
    parameters: tuple[Parameter, ...] = (FACTOR,)

    def widens(self, *values: float) -> bool:
        return values[0] >= 1

    def remedy(self, values: Array, sigma: float) -> Array:
        """A factor that the data cannot tell from zero is not set to zero."""
        return np.maximum(values, min(sigma, 1.0))


@dataclass(frozen=True, kw_only=True)
class FirstCovariance(_Factor):
    kind, form = "unexplained", "start"

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        assumed.start[column] = values[0]


@dataclass(frozen=True, kw_only=True)
class ProcessNoise(_Factor):
    """A factor on some ``parts`` of Q."""

    kind = "Q"
    parts: tuple[int, ...]

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return frozenset(("q", part) for part in self.parts)

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        for part in self.parts:
            assumed.q[part, column] *= values[0]


@dataclass(frozen=True, kw_only=True)
class AddedNoise(Term):
    """More variance for one state in each predict."""

    kind, form, plain = "Q", "noise", True
    part: int

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        assumed.q[self.part, column] += values[0]


@dataclass(frozen=True, kw_only=True)
class _OfChannels(Term):
    channels: tuple[int, ...]

    def scale_R(self, assumed: Assumptions, column: int, factor: float) -> None:
        for channel in self.channels:
            assumed.r[channel, column] *= factor

    def adjusting(self, *names: str) -> frozenset[Hashable]:
        return frozenset((name, channel) for name in names for channel in self.channels)

    def sigma_of_z(self, model: ErrorModel) -> Array:
        return np.concatenate([sensor.sigma for sensor in model.sensors])[list(self.channels)]


@dataclass(frozen=True, kw_only=True)
class MeasurementNoise(_Factor, _OfChannels):
    kind = "R"

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return self.adjusting("r")

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.scale_R(assumed, column, values[0])


@dataclass(frozen=True, kw_only=True)
class Colour(_OfChannels):
    """A Gauss–Markov error: its variance in units of R, the logarithm of its time, and the factor on R beside it."""

    kind = "colour"

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return self.adjusting("r", "error state")

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        variance, log_time, white = values
        self.scale_R(assumed, column, white)
        for channel in self.channels if variance else ():
            assumed.colour[channel, column], assumed.rate[channel, column] = variance, math.exp(-log_time)

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        coloured, white = (tuple((self.sigma_of_z(model) * math.sqrt(each)).tolist()) for each in values[::2])
        time = math.exp(values[1])
        return {"value": time, "sigma": time * float(sigmas[1]), "coloured": coloured, "white": white}


@dataclass(frozen=True, kw_only=True)
class Walk(_OfChannels):
    """A random walk in one channel: the variance that it gains in a unit of time, in units of R."""

    kind = "wander"

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return self.adjusting("error state")

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        assumed.walk[self.channels[0], column] += values[0]

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        variance = float(self.sigma_of_z(model)[0]) ** 2
        return {"value": variance * float(values[0]), "sigma": variance * float(sigmas[0])}


@dataclass(frozen=True, kw_only=True)
class SharedError(_OfChannels):
    """A white error that several ``sensors`` have in common: its variance in units of R, and that of the rest."""

    kind = "shared"
    sensors: tuple[int, ...]
    error_states: range

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return self.adjusting("r")

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.scale_R(assumed, column, values[1])
        for state in self.error_states:
            assumed.colour[state, column], assumed.rate[state, column] = values[0], math.inf

    def remedy(self, values: Array, sigma: float) -> Array:
        """The mean of k readings has the variance ``shared + own / k``, as if each had k times that."""
        return np.array([0.0, max(len(self.sensors) * values[0] + values[1], 1.0)])

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        total = float(values.sum())
        partners = tuple(model.sensors[k].name for k in self.sensors[1:])
        sigma = math.hypot(*(values[::-1] * sigmas)) / total**2
        return {"value": float(values[0]) / total, "sigma": sigma, "partners": partners}
