"""The terms: each is one way in which the world may differ from the filter's model."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .error_model import ErrorModel, Sensor
from .measurements import MOST_PARTS, parts_of
from .shadow import Worlds

# What a term must add to the log likelihood. By chance, one term in 5,000 adds 7. A colour has more to adjust, and
# a scale or an input can mimic a factor on Q, which is the commoner fault. An edit is there in plain sight.
_COSTS = {"Q": 7.0, "R": 7.0, "start": 7.0, "bias": 7.0, "delay": 7.0, "colour": 10.0, "edit": 4.0}
_COSTS |= dict.fromkeys(("scale", "input", "drift", "noise"), 8.0)
# These move the mean of the innovations, and not their variance.
LINEAR = ("bias", "scale", "delay", "input", "drift")
# The most sensors that get terms, and channels that may be coloured. The cost of a pass grows with both.
_MOST_SENSORS, _MOST_COLOURED = 12, 12
# The search for a colour's time constant starts at this many of the sensor's intervals.
_FIRST_TIME = 8.0
_LEAST_FACTOR = 1e-6
# A clamp is taken to move only the estimate, unless the data say otherwise. It puts a state on one or two values,
# from one side each, in this share of its edits, of which there are at least so many.
_CLAMP_SHARE, _FEWEST_CLAMPS = 0.9, 5


class Parameter(NamedTuple):
    """A number that is added to the ``rows`` of the array ``target`` of `Worlds`, less its ``neutral`` value."""

    target: str | int  # an int stands for that sensor's coefficients
    rows: list[int]
    neutral: float
    step: float  # for its derivative
    low: float = -math.inf
    high: float = math.inf
    default: float | None = None  # in a world without its term, if not the neutral value

    @property
    def is_variance(self) -> bool:
        return self.target in ("start", "q", "r", "colour")


class Term(NamedTuple):
    kind: str
    parameters: tuple[int, ...]
    cost: float
    # Two terms that adjust the same thing cannot be in one world.
    adjusts: frozenset[Hashable]
    sensor: int | None = None
    component: int | None = None
    states: tuple[int, ...] = ()


class Terms:
    """All candidates for one model. A world is a vector with a value for each of their parameters."""

    def __init__(self, model: ErrorModel) -> None:
        self.model = model
        self.parameters: list[Parameter] = []
        self.all: list[Term] = []
        self._add_process_noise()
        self._add_inputs()
        coloured = 0
        for k in sorted(range(len(model.sensors)), key=lambda k: -model.sensors[k].updates)[:_MOST_SENSORS]:
            self._add_sensor(k, model.sensors[k])
            if coloured + len(model.sensors[k].channels) <= _MOST_COLOURED:
                coloured += len(model.sensors[k].channels)
                self._add_colour(k, model.sensors[k])
        self._add("start", [_factor("start", [0])._replace(low=1.0)])
        #: The world that the filter assumes, and the one that the search starts from.
        self.neutral = np.array([each.neutral for each in self.parameters])
        self.default = np.array([each.neutral if each.default is None else each.default for each in self.parameters])

    def worlds(self, vectors: Array) -> Worlds:
        """From one vector in each column."""
        model, count = self.model, vectors.shape[1]
        rows = {"start": 1, "q": 1 + len(model.noise.groups) + len(model.noise.silent), "u": 1 + 3 * model.n}
        rows |= dict.fromkeys(("r", "colour", "log_time"), model.channels)
        arrays: dict[str | int, Array] = {name: np.zeros((size, count)) for name, size in rows.items()}
        sizes = [2 * len(parts_of(len(sensor.channels))) + 3 for sensor in model.sensors]
        coefficients = [np.eye(size, 1).repeat(count, axis=1) for size in [*sizes, 1]]
        arrays |= dict(enumerate(coefficients))
        arrays["start"][:] = arrays["r"][:] = arrays["u"][0] = arrays["q"][: 1 + len(model.noise.groups)] = 1.0
        for parameter, values in zip(self.parameters, vectors, strict=True):
            offset = 0.0 if parameter.target == "log_time" else parameter.neutral
            arrays[parameter.target][parameter.rows] += values - offset
        for each in coefficients[:-1]:
            each[-1] = each[-2] ** 2
        return Worlds(**{name: arrays[name] for name in rows}, coefficients=coefficients)

    def _add(
        self,
        kind: str,
        parameters: list[Parameter],
        among: int = 1,
        sensor: int | None = None,
        component: int | None = None,
        states: Iterable[int] = (),
    ) -> None:
        """A term that is one ``among`` several of its sort has that many more chances to fit by luck."""
        first = len(self.parameters)
        self.parameters += parameters
        adjusts = frozenset((each.target, k) for each in parameters for k in each.rows)
        cost = _COSTS[kind] + math.log(among)
        indices = tuple(range(first, len(self.parameters)))
        self.all.append(Term(kind, indices, cost, adjusts, sensor, component, tuple(states)))

    def _add_process_noise(self) -> None:
        groups, alike, silent = self.model.noise
        if groups:
            self._add("Q", [_factor("q", range(1, 1 + len(groups)))])
        choices = [*alike, *((k,) for k in range(len(groups)) if len(groups) > 1)]
        for chosen in choices:
            states = sorted(state for k in chosen for state in groups[k])
            self._add("Q", [_factor("q", [1 + k for k in chosen])], len(choices) + 1, states=states)
        for part, state in enumerate(silent, 1 + len(groups)):
            if sigma := self.model.sigma[state]:
                noise = Parameter("q", [part], 0.0, 1e-7 * sigma**2, low=0.0)
                self._add("noise", [noise], len(silent), states=[state])

    def _add_inputs(self) -> None:
        model, n = self.model, self.model.n
        groups, alike, _ = model.noise
        together = [sorted(state for k in chosen for state in groups[k]) for chosen in alike]
        choices = [[k] for k in model.changing] + [states for states in together if set(states) <= set(model.changing)]
        for states in choices:
            self._add("input", [Parameter("u", [1 + k for k in states], 0.0, 1e-3)], len(choices), states=states)
        drifting = [
            k for k in range(model.lasting) if model.sigma[k] and any(each.F is not None for each in model.cycles)
        ]
        for k in drifting:
            drift = Parameter("u", [1 + n + k], 0.0, 1e-3 * model.sigma[k] / model.step)
            self._add("drift", [drift], len(drifting), states=[k])
        for k in range(model.lasting):
            edits = [each for each in model.edits if each.move[k]]
            if edits:
                clamp = len(edits[0].x) == len(edits[0].move) and _is_clamp([(e.x[k], e.move[k] > 0) for e in edits])
                self._add("edit", [Parameter("u", [1 + 2 * n + k], 0.0, 1e-3, 0.0, 1.0, float(clamp))], states=[k])

    def _add_sensor(self, k: int, sensor: Sensor) -> None:
        size, parts = len(sensor.channels), len(parts_of(len(sensor.channels)))
        components = range(size) if 1 < size <= MOST_PARTS else range(0)
        self._add("R", [_factor("r", sensor.channels)], sensor=k)
        self._add("scale", [Parameter(k, list(range(1 + parts, 1 + 2 * parts)), 0.0, 1e-6)], sensor=k)
        self._add("delay", [Parameter(k, [1 + 2 * parts], 0.0, 1e-4 * self.model.step)], sensor=k)
        if not components:
            self._add("bias", [Parameter(k, [1], 0.0, float(sensor.sigma.max()) or 1.0)], sensor=k)
        for j in components:
            self._add("bias", [Parameter(k, [1 + j], 0.0, sensor.sigma[j] or 1.0)], size, k, j)
            self._add("scale", [Parameter(k, [1 + parts + j], 0.0, 1e-6)], size + 1, k, j)
            if sensor.diagonal:
                self._add("R", [_factor("r", [sensor.channels[j]])], size + 1, k, j)

    def _add_colour(self, k: int, sensor: Sensor) -> None:
        """Its variance, its time constant, and the factor on the white noise that is left."""
        channels, shortest, longest = list(sensor.channels), sensor.interval / 2, 10 * self.model.duration
        first, bounds = math.log(_FIRST_TIME * sensor.interval), np.log([shortest, max(longest, 20 * shortest)])
        time = Parameter("log_time", channels, first, 1e-4, *bounds)
        self._add("colour", [Parameter("colour", channels, 0.0, 1e-5, low=0.0), time, _factor("r", channels)], sensor=k)


def _factor(target: str, rows: Iterable[int]) -> Parameter:
    return Parameter(target, list(rows), 1.0, 1e-3 * _LEAST_FACTOR, low=_LEAST_FACTOR)


def _is_clamp(edits: list[tuple[float, bool]]) -> bool:
    """Each edit is the value that it left, and whether it came from below."""
    landings = set(edits)
    if len(edits) < _FEWEST_CLAMPS or len(landings) > len({value for value, _ in landings}):
        return False
    commonest = sorted(np.unique([value for value, _ in edits], return_counts=True)[1])[-2:]
    return bool(sum(commonest) >= _CLAMP_SHARE * len(edits))
