"""Find the random generators that a model can draw from, so that probing it leaves a simulation's noise alone."""

from __future__ import annotations

import functools
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

Restore = Callable[[], None]

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_PLAIN = {type(None), bool, int, float, str, np.float64, np.ndarray, np.ufunc}
# Bounds on the search for a model's own generators.
_DEPTH, _BREADTH, _VISITS = 6, 100, 1000
# Their code draws from the global generators, or from one that it is handed.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "jax", "fidcheck"}


def save(generator: Any) -> Restore:
    if isinstance(generator, random.Random):
        return functools.partial(generator.setstate, generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return functools.partial(generator.set_state, generator.get_state(legacy=False))
    bits = getattr(generator, "bit_generator", generator)
    return functools.partial(setattr, bits, "state", bits.state)


def reachable(roots: Iterable[Any]) -> list[Any]:
    """The generators that a function can reach through its closure, globals, defaults, attributes and classes."""
    found, seen, level = [], {id(np.random.mtrand._rand)}, list(roots)
    for _ in range(_DEPTH + 1):
        following: list[Any] = []
        for item in level[:_VISITS]:
            if id(item) in seen or isinstance(item, random.SystemRandom):
                continue
            seen.add(id(item))
            if isinstance(item, _GENERATORS):
                found.append(item)
            else:
                following.extend(islice((held for held in _held_by(item) if type(held) not in _PLAIN), _BREADTH))
        level = following
    return found


def _held_by(item: Any) -> Iterator[Any]:
    if isinstance(item, FunctionType):
        yield from item.__defaults__ or ()
        yield from (item.__kwdefaults__ or {}).values()
        for cell in item.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents
        if not _from_library(item):
            yield from _named(item.__globals__, set(_names(item.__code__)))
    elif isinstance(item, functools.partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, dict):
        yield from islice(item.values(), _BREADTH)
    elif isinstance(item, list | tuple):
        yield from item[:_BREADTH]
    elif isinstance(item, type):
        yield from () if _from_library(item) else (*vars(item).values(), *item.__bases__)
    elif not isinstance(item, ModuleType):
        # The first is for a bound method such as rng.normal.
        yield getattr(item, "__self__", None) if callable(item) else None
        yield type(item)
        yield from getattr(item, "__dict__", {}).values()


def _from_library(item: Any) -> bool:
    name = item.__name__ if isinstance(item, ModuleType) else item.__module__
    return str(name).partition(".")[0] in _LIBRARIES


def _named(namespace: dict[str, Any], names: set[str], nested: bool = False) -> Iterator[Any]:
    for name in sorted(names & namespace.keys()):
        item = namespace[name]
        if isinstance(item, ModuleType) and not (nested or _from_library(item)):
            yield from _named(vars(item), names, True)
        yield item


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
