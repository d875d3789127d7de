"""The terms that move the mean of the innovations. Their remedies move the estimate."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from .._math.arrays import Array
from .assumptions import Assumptions
from .error_model import ErrorModel
from .measurements import Columns
from .terms import Parameter, Term

# An edit is there in plain sight, so less speaks for it. A clamp moves only the estimate, unless as much speaks
# against that.
_PRICE_OF_AN_EDIT = 4.0
# A term that is either there or not.
ALL_OR_NOTHING = Parameter(1.0, 1e-6, 1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class _OfSensor(Term):
    moves = True
    sensor: int
    columns: Columns

    def add(self, assumed: Assumptions, column: int, row: int, amount: float) -> None:
        assumed.coefficients[self.sensor][row, column] += amount


@dataclass(frozen=True, kw_only=True)
class Bias(_OfSensor):
    kind = "bias"

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.add(assumed, column, self.columns.bias(self.component or 0), values[0])


@dataclass(frozen=True, kw_only=True)
class Delay(_OfSensor):
    kind, from_motion, approximation = "delay", True, 0.03

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.add(assumed, column, self.columns.delay, values[0])
        self.add(assumed, column, self.columns.delay + 1, values[0] ** 2)


@dataclass(frozen=True, kw_only=True)
class _Mixing(_OfSensor):
    """The sensor reads ``M h(x)``. With an ``other`` component, ``M`` mixes the two."""

    from_motion = True
    other: int | None = None

    @property
    def parts(self) -> list[int]:
        return [k for k in (self.component, self.other) if k is not None] or list(range(self.columns.parts))

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return frozenset(("mix", self.sensor, part) for part in self.parts)

    def mix(self, assumed: Assumptions, column: int, same: float, across: tuple[float, float] = (0.0, 0.0)) -> None:
        """Add to the diagonal of ``M``, and to the two entries off it."""
        for part in self.parts:
            self.add(assumed, column, self.columns.mix(part, part), same)
        if self.component is not None and self.other is not None:
            self.add(assumed, column, self.columns.mix(self.component, self.other), across[0])
            self.add(assumed, column, self.columns.mix(self.other, self.component), across[1])

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        return super().facts(model, values, sigmas) | {"other": self.other}


@dataclass(frozen=True, kw_only=True)
class Scale(_Mixing):
    kind, approximation = "scale", 0.01

    @property
    def price(self) -> float:
        """Where the readings hardly vary it ties with a bias, which claims less about the other readings."""
        return super().price + 1.0

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.mix(assumed, column, values[0])


@dataclass(frozen=True, kw_only=True)
class Turn(_Mixing):
    """By an angle in radians, from ``component`` towards ``other``."""

    kind, form, approximation = "axes", "turn", 0.01

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.mix(assumed, column, math.cos(values[0]) - 1, (-math.sin(values[0]), math.sin(values[0])))


@dataclass(frozen=True, kw_only=True)
class Flip(_Mixing):
    kind, form, from_motion = "axes", "sign", False
    parameters: tuple[Parameter, ...] = (ALL_OR_NOTHING,)

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.mix(assumed, column, -2 * values[0])

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        return {"value": -1.0, "sigma": 0.0}


@dataclass(frozen=True, kw_only=True)
class Swap(_Mixing):
    kind, form, from_motion = "axes", "swap", False
    parameters: tuple[Parameter, ...] = (ALL_OR_NOTHING,)

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        self.mix(assumed, column, -values[0], (values[0], values[0]))


@dataclass(frozen=True, kw_only=True)
class Ramp(Term):
    """One channel's error grows by so many of its σ in a unit of time, and keeps what it has reached."""

    kind, form, moves = "wander", "ramp", True
    sensor: int
    channel: int

    @property
    def adjusts(self) -> frozenset[Hashable]:
        return frozenset([("error state", self.channel)])

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        assumed.slope[self.channel, column] += values[0]

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        sigma = float(model.sensors[self.sensor].sigma[self.component or 0])
        return {"value": sigma * float(values[0]), "sigma": sigma * float(sigmas[0])}


@dataclass(frozen=True, kw_only=True)
class _OfMotion(Term):
    """It multiplies these ``columns`` of each cycle's U."""

    moves = True
    columns: tuple[int, ...]

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        for k in self.columns:
            assumed.u[k, column] += values[0]


@dataclass(frozen=True, kw_only=True)
class InputGain(_OfMotion):
    kind, from_motion, approximation = "input", True, 0.03


@dataclass(frozen=True, kw_only=True)
class Drift(_OfMotion):
    kind, form, approximation = "input", "drift", 0.02


@dataclass(frozen=True, kw_only=True)
class Edited(_OfMotion):
    """The share of the user's edits of a state that the truth does not follow."""

    kind, form = "input", "edit"

    @property
    def is_clamp(self) -> bool:
        return not self.parameters[0].is_free

    @property
    def price(self) -> float:
        return -_PRICE_OF_AN_EDIT if self.is_clamp else _PRICE_OF_AN_EDIT

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        moves = [float(each.move[self.states[0]]) for each in model.edits]
        ways = {math.copysign(1.0, move) for move in moves if move}
        return super().facts(model, values, sigmas) | {"setting": sum(ways)}
