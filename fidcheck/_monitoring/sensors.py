"""Tell a filter's sensors apart, and name them.

A sensor is known by its model and the size of its measurement. Where several go through one model, as all of a linear
filter's do, their ``H`` tells them apart: one that reads other states is another sensor, and so is one that returns
unchanged after a different one. An ``H`` that keeps changing is one sensor.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from .._math.arrays import Array
from .._probing.isolation import identify
from .step import Step

# An H that has had more values than this is one that changes, even if it comes back to one of them.
_FEW = 4
# Models that are remembered at a time, and sensors of one model. A program may make new ones without end.
_MOST_MODELS, _MOST_SENSORS = 1024, 32


@dataclass
class _Sensor:
    name: str
    # Which entries of H have ever been other than zero.
    pattern: Array | None
    # The values that it has had, the first first, until there are more than a few.
    marks: list[Hashable]
    latest: Hashable
    constant: bool = False

    def could_be(self, H: Array | None) -> bool:
        if self.constant or H is None or self.pattern is None or H.shape != self.pattern.shape:
            return not self.constant
        return bool(((self.pattern & (H != 0)).any(axis=1) | ~H.any(axis=1) | ~self.pattern.any(axis=1)).all())

    def always_changes(self, H: Array | None) -> bool:
        """Whether it has had many values, and ``H`` is one more that reads the same states."""
        many = len(self.marks) > _FEW and not self.constant
        return many and H is not None and self.pattern is not None and (H != 0).tobytes() == self.pattern.tobytes()


@dataclass
class _Family:
    """The sensors of one model and size, in the filters that were made at one line."""

    name: str
    sensors: list[_Sensor] = field(default_factory=list)

    def name_of(self, mark: Hashable, H: Array | None) -> str:
        for sensor in self.sensors:
            if sensor.latest == mark:
                return sensor.name
        if self.sensors and self.sensors[0].always_changes(H):
            return self.sensors[0].name
        found = self.find(H) or self._new(mark, H)
        if mark in found.marks[:-1] and len(found.marks) <= _FEW and len(self.sensors) < _MOST_SENSORS:
            return self._split(found, mark)
        if len(found.marks) <= _FEW and mark not in found.marks:
            found.marks.append(mark)
        if H is not None:
            same = found.pattern is not None and found.pattern.shape == H.shape
            found.pattern = (H != 0) | found.pattern if same and found.pattern is not None else H != 0
        found.latest = mark
        return found.name

    def find(self, H: Array | None) -> _Sensor | None:
        found = next((sensor for sensor in self.sensors if sensor.could_be(H)), None)
        return self.sensors[-1] if found is None and len(self.sensors) >= _MOST_SENSORS else found

    def _new(self, mark: Hashable, H: Array | None) -> _Sensor:
        name = f"{self.name} #{len(self.sensors) + 1}" if self.sensors else self.name
        self.sensors.append(_Sensor(name, None if H is None else H != 0, [mark], mark))
        return self.sensors[-1]

    def _split(self, old: _Sensor, mark: Hashable) -> str:
        """The value that has returned is a sensor of its own. The one that came first keeps the name."""
        own = self._new(mark, None)
        own.constant = True
        if old.marks[0] == mark:
            own.name, old.name = old.name, own.name
        old.marks.remove(mark)
        return own.name


class Sensors:
    def __init__(self) -> None:
        self._names: dict[tuple[Hashable, int | None], str] = {}
        self._families: dict[tuple[str | None, Hashable, int | None], _Family] = {}

    def name(self, step: Step, origin: str | None, size: int, H: Array | None) -> str:
        """The name that was given, or else one that is made up. ``H`` is the filter's own, (m, n), if it has one."""
        if step.sensor is not None:
            return str(step.sensor)
        model = _model_of(step)
        if (origin, model, size) not in self._families:
            if len(self._families) >= _MOST_MODELS:
                self._families.clear()
                self._names.clear()
            self._families[origin, model, size] = _Family(self._model_name(step, model, size))
        mark = step.sensor_mark if step.sensor_mark is not None or H is None else H.tobytes()
        return self._families[origin, model, size].name_of(mark, H)

    def name_of_skipped(self, step: Step, origin: str | None) -> str:
        """An update without a measurement need not show which sensor it stands for, so it is a known one if it can."""
        if step.sensor is not None:
            return str(step.sensor)
        model, H = _model_of(step), step.jacobian
        H = np.array(H, float, ndmin=2) if isinstance(H, np.ndarray | list) and np.any(H) else None
        for (its_origin, its_model, size), family in reversed(list(self._families.items())):
            if H is None and its_origin == origin and (its_model == model or model is None):
                return family.sensors[0].name
            if H is not None and (its_origin, its_model, size) == (origin, model, len(H)):
                return family.name_of(H.tobytes(), H)
        return self._model_name(step, model, None) if H is None else self.name(step, origin, len(H), H)

    def _model_name(self, step: Step, model: Hashable, size: int | None) -> str:
        if (model, size) not in self._names:
            source = step.model if step.source is None else step.source
            name, taken = step.sensor_type or ("H" if source is None else _name_of(source)), set(self._names.values())
            if size is None:
                return name
            names = [name, f"{name} (size {size})", f"{name} ({len(taken) + 1})"]
            self._names[model, size] = next(each for each in names if each not in taken or each is names[-1])
        return self._names[model, size]


def _model_of(step: Step) -> Hashable:
    source = step.model if step.source is None else step.source
    return step.sensor_type or (None if source is None else identify(source))


def _name_of(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name, code = getattr(function, "__name__", type(function).__name__), getattr(function, "__code__", None)
    if name == "<lambda>" and code is not None:
        return f"the lambda at {os.path.basename(code.co_filename)}:{code.co_firstlineno}"
    return str(name)
