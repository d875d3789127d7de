"""A scratch copy of a call's arguments, which takes whatever a step stores, appends or sends."""

from __future__ import annotations

import copy
import datetime
import enum
import functools
import numbers
import pathlib
import sys
import weakref
from collections import deque
from contextlib import suppress
from itertools import islice
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._probing.generators import GENERATOR_TYPES, set_state, state_of

# Of a longer list or dict, only the end is copied at first. A larger array is copied once for all steps.
_LONG, _END, _LARGE_BYTES = 16, 4, 1 << 16
# The most objects of one call.
_MOST_OBJECTS = 2000
_ATOMS = {type(None), bool, int, float, str, np.float64, np.int64, FunctionType, type, ModuleType, np.ufunc}
_UNCHANGING = (
    numbers.Number, str, bytes, range, slice, frozenset, type, enum.Enum, pathlib.PurePath, np.generic, np.dtype,
    datetime.date, datetime.time, datetime.timedelta,
)  # fmt: skip
_CONTAINERS, _HOLDERS = (list, deque, dict), (list, deque, dict, set)
# Their objects only compute, and are shared. Those of the others lead out of the program, and get a stand-in.
_NUMERICAL = {"numpy", "scipy", "jax", "jaxlib", "sympy", "numba", "casadi", "autograd", "re", "operator"}
_OUTWARD = (sys.stdlib_module_names | {"matplotlib", "tqdm", "serial", "rospy", "rclpy", "fidcheck"}) - {"argparse"}


class Sink:
    """Stands in for a file, a logger, a lock or a plot, and takes anything."""

    def __getattr__(self, name: str) -> Sink:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> Sink:
        return self

    __enter__ = __getitem__ = __call__

    def __setitem__(self, *item: object) -> None: ...

    def __exit__(self, *exception: object) -> None: ...


class Copier:
    """One for each watched function. It copies the ``whole`` of long containers only once that has proved needed."""

    def __init__(self) -> None:
        self.whole = False
        #: The types that have had a stand-in.
        self.replaced: set[str] = set()
        self._large: dict[int, Any] = {}

    def __call__(self, item: Any, memo: dict[int, Any] | None = None) -> Any:
        """``memo`` gets each part of the copy."""
        return self._copy(item, {} if memo is None else memo)

    def shares(self, array: Any) -> bool:
        return id(array) in self._large

    def _copy(self, item: Any, memo: dict[int, Any]) -> Any:
        kind = type(item)
        if kind in _ATOMS:
            return item
        if id(item) not in memo:
            is_small_array = kind is np.ndarray and item.nbytes <= _LARGE_BYTES
            memo[id(item)] = item.copy() if is_small_array else self._made(item, memo)
        return memo[id(item)]

    def _made(self, item: Any, memo: dict[int, Any]) -> Any:
        if len(memo) > _MOST_OBJECTS * (1 + 100 * self.whole):
            raise MemoryError("it holds too many objects")
        if isinstance(item, tuple):
            parts = [self._copy(each, memo) for each in item]
            return item._make(parts) if hasattr(item, "_make") else tuple(parts)
        if isinstance(item, _CONTAINERS):
            return self._container(item, memo)
        if isinstance(item, np.ndarray):
            return self._array(item)
        if is_copied(item):
            return self._object(item, memo)
        if isinstance(item, MethodType):
            owner = self._copy(item.__self__, memo)
            return owner if isinstance(owner, Sink) else MethodType(item.__func__, owner)
        if isinstance(item, BuiltinFunctionType) and not isinstance(item.__self__, ModuleType | type | None):
            return getattr(self._copy(item.__self__, memo), item.__name__)
        if isinstance(item, functools.partial):
            return functools.partial(
                self._copy(item.func, memo), *self._copy(item.args, memo), **self._copy(item.keywords, memo)
            )
        if isinstance(item, (*GENERATOR_TYPES, set, bytearray)) or _package_of(type(item)) == "pandas":
            return copy.deepcopy(item)
        if isinstance(item, (*_UNCHANGING, BuiltinFunctionType, Sink)) or _package_of(type(item)) in _NUMERICAL:
            return item
        if hasattr(item, "__wrapped__"):
            return item
        self.replaced.add(type(item).__name__)
        return Sink()

    def _container(self, item: Any, memo: dict[int, Any]) -> Any:
        count = len(item) if self.whole or len(item) <= _LONG else _END
        twin = memo[id(item)] = _emptied(item)
        if isinstance(item, dict):
            items = item.items() if count == len(item) else reversed(list(islice(reversed(item.items()), count)))
            for key, value in items:
                twin[key] = value if type(value) in _ATOMS else self._copy(value, memo)
        else:
            items = item if count == len(item) else reversed(list(islice(reversed(item), count)))
            twin.extend([value if type(value) in _ATOMS else self._copy(value, memo) for value in items])
        return twin

    def _array(self, item: Any) -> Any:
        if self.whole or item.nbytes <= _LARGE_BYTES:
            return item.copy()
        if id(item) not in self._large:
            twin = self._large[id(item)] = item.copy()
            self._large[id(twin)] = twin
            weakref.finalize(item, _forget, self._large, id(item), id(twin))
        return self._large[id(item)]

    def _object(self, item: Any, memo: dict[int, Any]) -> Any:
        cls: type = type(item)
        twin = memo[id(item)] = SimpleNamespace() if cls is SimpleNamespace else object.__new__(_without_finaliser(cls))
        own = {k: v if type(v) in _ATOMS else self._copy(v, memo) for k, v in attributes_of(item).items()}
        for name, slot in _slots(cls).items():
            if name in own:
                slot.__set__(twin, own.pop(name))
        if own:
            vars(twin).update(own)
        return twin


class Scratch:
    """A copy that is put back as it was before each run, which is quicker than a new one."""

    def __init__(self, item: Any, copier: Copier) -> None:
        self._copier, self._parts = copier, dict[int, Any]()
        self._item = copier(item, self._parts)
        self._arrays: list[tuple[Any, Any]] = []
        self._holders: list[tuple[Any, Any, Any]] = []
        self._slots: list[tuple[Any, Any, Any]] = []
        self._generators: list[tuple[Any, Any]] = []

    def _note_contents(self) -> None:
        for part in self._parts.values():
            if isinstance(part, np.ndarray):
                if not self._copier.shares(part):
                    self._arrays.append((part, part.copy()))
            elif isinstance(part, _HOLDERS):
                self._note_holder(part)
            elif isinstance(part, GENERATOR_TYPES):
                self._generators.append((part, state_of(part)))
            elif not isinstance(part, (tuple, MethodType)) and is_copied(part):
                self._note_holder(getattr(part, "__dict__", {}))
                own, slots = attributes_of(part), _slots(_class_of(part))
                self._slots += [(part, slot, own[name]) for name, slot in slots.items() if name in own]
        self._parts.clear()

    def _note_holder(self, holder: Any) -> None:
        fill = holder.update if isinstance(holder, (dict, set)) else holder.extend
        self._holders.append((holder, holder.copy(), fill))

    def fresh(self) -> Any:
        """Always the same object, as it was at first."""
        if self._parts:
            self._note_contents()
            return self._item
        for array, numbers_ in self._arrays:
            array[...] = numbers_
        for holder, content, fill in self._holders:
            holder.clear()
            fill(content)
        for owner, slot, value in self._slots:
            slot.__set__(owner, value)
        for generator, state in self._generators:
            set_state(generator, state)
        return self._item


def is_copied(item: Any) -> bool:
    """Whether it is an object of the user's own making, whose attributes are all that there is to it."""
    return _is_copied(_class_of(item))


def attributes_of(item: Any) -> dict[str, Any]:
    found: dict[str, Any] = getattr(item, "__dict__", {})
    for name, slot in _slots(_class_of(item)).items():
        with suppress(AttributeError):
            found = {**found, name: slot.__get__(item)}
    return found


@functools.lru_cache(maxsize=256)
def _is_copied(cls: type) -> bool:
    if cls is SimpleNamespace:
        return True
    foreign = _package_of(cls) in _OUTWARD | _NUMERICAL | {"pandas"}
    try:
        object.__new__(_without_finaliser(cls))
    except TypeError:
        return False
    return not foreign and not issubclass(cls, enum.Enum)


@functools.lru_cache(maxsize=256)
def _without_finaliser(cls: type) -> type:
    """A copy that is let go must not close what the original has open."""
    if not hasattr(cls, "__del__") or _package_of(cls) in _OUTWARD:
        return cls
    return type(cls.__name__, (cls,), {"__del__": lambda self: None, "__slots__": (), "__module__": cls.__module__})


@functools.lru_cache(maxsize=256)
def _slots(cls: type) -> dict[str, Any]:
    members = (each for base in cls.__mro__ if "__slots__" in vars(base) for each in vars(base).items())
    return {name: slot for name, slot in members if isinstance(slot, MemberDescriptorType)}


def _package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]


def _emptied(item: Any) -> Any:
    if type(item) in (list, dict):
        return type(item)()
    if isinstance(item, deque):
        return deque(maxlen=item.maxlen)
    cls: Any = type(item)
    return cls(item.default_factory) if hasattr(item, "default_factory") else cls.__new__(cls)


def _class_of(item: object) -> type:
    return type(item)


def _forget(table: dict[int, Any], *keys: int) -> None:
    for key in keys:
        table.pop(key, None)
