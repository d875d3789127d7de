"""Keep the monitor's calls of a model from leaving any trace."""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._generators import Restore, reachable, save
from ._global_random import save_global

# The search for a model's own generators is repeated now and then, in case one has been replaced.
_SEARCH_EVERY = 256
_MOST_MODELS = 256


class _Local(threading.local):
    shield: Shield | None = None


_local = _Local()


def probing() -> bool:
    """Whether this thread is inside a check, where no filter's step counts as one."""
    return _local.shield is not None


def identify(function: Any) -> object:
    """The same key for every closure, partial or bound method made from one piece of code."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None)
    # Hashing a code object is slow, and its place in its file tells it from others as well.
    return type(function) if code is None else (code.co_filename, code.co_firstlineno, code.co_code)


@dataclass(slots=True)
class _Sighting:
    holders: list[Any]
    generators: list[Any]
    uses: int = 0


class Sightings:
    """The generators that each model was last seen to reach."""

    def __init__(self) -> None:
        self._known: dict[object, _Sighting] = {}

    def generators(self, function: Any, arguments: tuple[Any, ...]) -> list[Any]:
        key = identify(function)
        seen = self._known.get(key)
        # The same code in another closure or object has generators of its own.
        if seen is None or seen.uses == _SEARCH_EVERY or (seen.generators and _moved(seen, function, arguments)):
            if len(self._known) >= _MOST_MODELS:
                self._known.clear()
            seen = self._known[key] = _Sighting(_holders(function, arguments), reachable([function, *arguments]))
        seen.uses += 1
        return seen.generators


def _holders(function: Any, arguments: tuple[Any, ...]) -> list[Any]:
    items = (getattr(function, "__self__", function), *arguments)
    return [item for item in items if not isinstance(item, int | float | np.ndarray)]


def _moved(seen: _Sighting, function: Any, arguments: tuple[Any, ...]) -> bool:
    return list(map(id, seen.holders)) != list(map(id, _holders(function, arguments)))


class Shield:
    """A context that silences numpy's floating-point errors and restores the random generators."""

    __slots__ = ("_errors", "_outer", "_restores", "_sightings")

    def __init__(self, sightings: Sightings) -> None:
        self._sightings = sightings
        self._restores: list[Restore] = []

    def __enter__(self) -> None:
        self._outer, _local.shield = _local.shield, self
        self._errors = np.errstate(all="ignore")
        self._errors.__enter__()

    def __exit__(self, *exception: object) -> None:
        _local.shield = self._outer
        self._errors.__exit__(None, None, None)
        for restore in reversed(self._restores):
            restore()


def protect(function: Any, *arguments: Any) -> None:
    """Have any random numbers that ``function`` draws from now on put back when the check ends.

    The monitor does this for a step's model. An adapter calls it before it runs a user's function itself.
    """
    shield = _local.shield
    if shield is None:
        return
    if not shield._restores:
        shield._restores = save_global()
    # A long batch passes through one shield, which must not grow with it.
    if len(shield._restores) < _MOST_MODELS:
        shield._restores.extend(map(save, shield._sightings.generators(function, arguments)))
