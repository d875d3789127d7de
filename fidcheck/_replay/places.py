"""Places in a call that hold numbers: its arguments, their attributes and items, and its result."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .scratch import attributes_of, is_copied

# How deep the search for numbers goes, the most items of one container, and the most numbers in one place.
_DEPTH, _BREADTH, _LARGEST = 3, 64, 4_000_000


class Call(NamedTuple):
    args: list[Any]
    kwargs: dict[str, Any]
    result: Any = None


class Attribute(NamedTuple):
    name: str


# From a `Call` on: attributes, and the keys of items.
Place = tuple[Any, ...]
ARGS, KWARGS, RESULT = range(3)


def get(tree: Any, place: Place) -> Any:
    for key in place:
        tree = getattr(tree, key.name) if type(key) is Attribute else tree[key]
    return tree


def read(tree: Any, place: Place) -> Array:
    """A copy in float64, in the user's shape."""
    return np.array(get(tree, place), float)


def write(tree: Any, place: Place, values: Array) -> None:
    """In the shape and the type that the user has there."""
    replace(tree, place, lambda old: _like(old, values))


def writer(tree: Any, place: Place) -> Callable[[Array], None]:
    """As `write`, for a tree that is written to again and again."""
    holder, key, old = get(tree, place[:-1]), place[-1], get(tree, place)
    if isinstance(holder, tuple) or type(old) is not np.ndarray:
        return partial(write, tree, place)
    put = partial(object.__setattr__, holder, key.name) if type(key) is Attribute else partial(holder.__setitem__, key)
    shape = old.shape
    return lambda values: put(values.copy() if values.shape == shape else values.reshape(shape).copy())


def replace(tree: Any, place: Place, new_for: Callable[[Any], Any]) -> Any:
    """Returns the tree, which is a new one if it is a tuple."""
    if not place:
        return new_for(tree)
    key = place[0]
    old = getattr(tree, key.name) if type(key) is Attribute else tree[key]
    if (new := replace(old, place[1:], new_for)) is old:
        return tree
    if type(key) is Attribute:
        object.__setattr__(tree, key.name, new)
    elif isinstance(tree, tuple):
        items = [new if k == key % len(tree) else each for k, each in enumerate(tree)]
        return tree._make(items) if hasattr(tree, "_make") else tuple(items)
    else:
        tree[key] = new
    return tree


def _like(old: Any, values: Array) -> Any:
    if isinstance(old, np.ndarray):
        new = values.reshape(old.shape).copy()
        return new if type(old) is np.ndarray else new.view(type(old))
    if isinstance(old, list | tuple):
        items = values.reshape(np.shape(old)).tolist()
        return old._make(items) if hasattr(old, "_make") else type(old)(items)
    return values.item()


def numbers_in(call: Call) -> dict[Place, Array]:
    """In the order of the arguments, and then of the result."""
    found: dict[Place, Array] = {}
    for k, value in enumerate(call.args):
        found.update(_leaves(value, (ARGS, k), 0))
    for name, value in call.kwargs.items():
        found.update(_leaves(value, (KWARGS, name), 0))
    if isinstance(call.result, tuple | list):
        # A pair of numbers is a scalar filter's x and P.
        for k, value in enumerate(call.result[:_BREADTH]):
            found.update(_leaves(value, (RESULT, k), 1))
    else:
        found.update(_leaves(call.result, (RESULT,), 0))
    return found


def _leaves(item: Any, place: Place, depth: int) -> Iterator[tuple[Place, Array]]:
    if (values := _as_numbers(item)) is not None:
        yield place, values
    elif depth < _DEPTH:
        for key, part in _parts(item):
            yield from _leaves(part, (*place, key), depth + 1)


def _parts(item: Any) -> list[tuple[Any, Any]]:
    if isinstance(item, tuple):
        return list(enumerate(item[:_BREADTH]))
    if isinstance(item, list | deque):
        # A filter may keep its estimate as the last of all that it has had.
        return [(-1, item[-1])] if item else []
    if isinstance(item, dict):
        return list(item.items()) if len(item) <= _BREADTH else []
    return [(Attribute(name), value) for name, value in attributes_of(item).items()] if is_copied(item) else []


def _as_numbers(item: Any) -> Array | None:
    if isinstance(item, np.ndarray):
        return np.array(item, float) if item.dtype.kind in "fiu" and 0 < item.size <= _LARGEST else None
    if isinstance(item, list | tuple) and 0 < len(item) <= _BREADTH:
        rows = [each if isinstance(each, list | tuple) else [each] for each in item]
        regular = len({len(row) for row in rows}) == 1 and len({isinstance(each, list | tuple) for each in item}) == 1
        return (
            np.array(item, float) if regular and rows[0] and all(_is_number(n) for row in rows for n in row) else None
        )
    return np.array(item, float) if _is_number(item) else None


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real) and not isinstance(item, bool)
