"""What a monitor remembers about each model that it has met."""

from __future__ import annotations

import functools
import os
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._audit.filter_step import Estimate
from .._math.arrays import side_of
from .._probing.errors import RandomModel
from .._probing.isolation import identify, protect
from .._probing.model import Model
from .._probing.reach import reach
from .options import ModelOptions
from .step import Step

# A program may make new models without end.
_MOST_MODELS = 1024


def model_key(step: Step, label: str | None) -> Hashable:
    """``label`` is the track's."""
    return label, step.kind, identify(step.model if step.source is None else step.source)


class Models:
    def __init__(self) -> None:
        # For each model that has been tried twice on one input: why it is random, or None.
        self._random: dict[Hashable, str | None] = {}
        self._reaches_filter: dict[Hashable, bool] = {}
        self._sensors: dict[Hashable, str] = {}

    def make_safe(self, key: Hashable, step: Step, before: Estimate, options: ModelOptions) -> None:
        """Have the model's random draws put back. Raises `RandomModel` if it is not to be called at all."""
        if why := self._random.get(key):
            raise RandomModel(why)
        if not callable(function := step.model):
            return

        def trial() -> None:
            noise = [np.zeros(side_of(step.noise))] if step.augmented else []
            vectorized = options.vectorized or step.vectorized
            x = before.x[None] if vectorized else before.x.reshape(before.shape)
            function(x.copy(), *(w[None] if vectorized else w for w in noise), *step.args, **step.kwargs)

        try:
            protect(function if step.source is None else step.source, *_arguments(step), trial=trial, key=key)
        except RandomModel as error:
            self.note_random(key, error)
            raise

    def require_repeatable(self, key: Hashable, model: Model | None, x: Any) -> None:
        if model is not None and key not in self._random:
            model.require_repeatable(x)
            _remember(self._random, key, None)

    def note_random(self, key: Hashable, error: RandomModel) -> None:
        _remember(self._random, key, str(error))

    def reaches(self, key: Hashable, step: Step, target: object) -> bool:
        """Whether the step's model can get at ``target``, to read or write its attributes."""
        if key not in self._reaches_filter:
            _remember(self._reaches_filter, key, id(target) in reach([step.model, *_arguments(step)]).objects)
        return self._reaches_filter[key]

    def sensor(self, step: Step, size: int | None) -> str:
        """The name that was given, or else one for the model and the size of its output."""
        if step.sensor is not None:
            return str(step.sensor)
        source = step.model if step.source is None else step.source
        key = identify(source), size
        if key not in self._sensors:
            name = "H" if source is None else _name_of(source)
            taken = set(self._sensors.values())
            names = [name, f"{name} (size {size})", f"{name} ({len(taken) + 1})"]
            _remember(self._sensors, key, next(each for each in names if each not in taken or each is names[-1]))
        return self._sensors[key]


def _arguments(step: Step) -> tuple[Any, ...]:
    return *step.args, *step.kwargs.values()


def _name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name, code = getattr(function, "__name__", type(function).__name__), getattr(function, "__code__", None)
    if name == "<lambda>" and code is not None:
        return f"the lambda at {os.path.basename(code.co_filename)}:{code.co_firstlineno}"
    return str(name)


def _remember(known: dict[Hashable, Any], key: Hashable, value: Any) -> None:
    if len(known) >= _MOST_MODELS:
        known.clear()
    known[key] = value
