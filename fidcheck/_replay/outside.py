"""What a step's code can get at besides its arguments. A replay must leave that as it is, and must not be heard."""

from __future__ import annotations

import builtins
import io
import logging
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._probing.isolation import probing, put_back_later, undo_later
from .._probing.reach import is_from_a_library, names_in, reach
from .._probing.threads import others_run_user_code
from .scratch import Sink, attributes_of, is_copied

# Code that names one of these may write a file.
_WRITERS = {
    "savetxt",
    "savez",
    "savez_compressed",
    "savemat",
    "to_csv",
    "tofile",
    "imwrite",
    "write_text",
    "write_bytes",
}
_OUTLET_TYPES = (io.IOBase, logging.Logger, logging.LoggerAdapter)
_OUTLET_PACKAGES = {"logging", "matplotlib", "tqdm", "socket", "queue", "_csv", "csv", "subprocess", "rospy", "loguru"}
_OUTLET_FUNCTIONS = (builtins.open, warnings.warn, logging.debug, logging.info, logging.warning, logging.error)
# A global is looked into this deep, and up to so many items or bytes.
_DEPTH, _BREADTH, _LARGE_BYTES = 3, 64, 1 << 16
_MISSING = object()
# One thread at a time swaps the outlets, so that each gets its own back.
_swapping = threading.RLock()


class _Binding(NamedTuple):
    name: str
    get: Callable[[], Any]
    put: Callable[[Any], None]


class _Muted:
    """Stands in for an outlet while a step is replayed. Other threads still reach the real one."""

    def __init__(self, real: Any) -> None:
        vars(self)["real"] = real

    def __getattr__(self, name: str) -> Any:
        return getattr(Sink() if probing() else self.real, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (Sink() if probing() else self.real)(*args, **kwargs)


class Outside:
    """The globals, closures and class attributes that a function's code names, and that of what it calls."""

    def __init__(self, function: Callable[..., Any], arguments: Iterable[Any]) -> None:
        self.generators, objects = reach([function, *arguments])
        met = objects.values()
        functions = [each for each in met if isinstance(each, FunctionType) and not is_from_a_library(each)]
        names = {name for each in functions for name in names_in(each.__code__)}
        #: A function that would write a file at each replay.
        self.writer = min(names & _WRITERS, default=None)
        self._bindings: list[_Binding] = []
        self._outlets: list[tuple[dict[str, Any], str]] = [(vars(sys), "stdout"), (vars(sys), "stderr")]
        spaces = {id(each.__globals__): each.__globals__ for each in functions}
        spaces |= {
            id(vars(each)): vars(each) for each in met if isinstance(each, ModuleType) and not is_from_a_library(each)
        }
        for space in spaces.values():
            for name in sorted(names & {*space, "open"}):
                if _is_an_outlet(space.get(name, builtins.open)):
                    self._outlets.append((space, name))
                elif not _is_code(space[name]):
                    self._bindings.append(_in_namespace(space, name))
        for each in functions:
            self._bindings += map(_in_cell, each.__code__.co_freevars, each.__closure__ or ())
            self._bindings.append(_Binding(f"a default of {each.__name__}", lambda f=each: f.__defaults__, _keep))  # type: ignore[misc]
        for cls in {base for each in met for base in (each if isinstance(each, type) else type(each)).__mro__}:
            own = () if is_from_a_library(cls) else sorted(names & vars(cls).keys())
            self._bindings += [_in_class(cls, name) for name in own if not _is_code(vars(cls)[name])]
        self._bindings = [each for each in self._bindings if not (each.put is _keep and each.get() is None)]

    def snapshot(self, ignored: Iterable[Any] = (), whole: bool = False) -> Snapshot:
        return Snapshot(self._bindings, set(map(id, ignored)), whole)

    def mute(self) -> list[tuple[dict[str, Any], str, Any]]:
        """Returns what `unmute` needs."""
        kept: list[tuple[dict[str, Any], str, Any]] = []
        # Ctrl-C may come before the caller has got it.
        undo_later(partial(self.unmute, kept))
        _swapping.acquire()
        kept += [(space, name, space.get(name, _MISSING)) for space, name in self._outlets]
        for space, name, real in kept:
            space[name] = _Muted(builtins.open if real is _MISSING else real)
        return kept

    def unmute(self, kept: list[tuple[dict[str, Any], str, Any]]) -> None:
        for space, name, real in kept:
            if type(space.get(name)) is _Muted:
                space.pop(name) if real is _MISSING else space.update({name: real})
        kept.clear()
        with suppress(RuntimeError):
            _swapping.release()


class Guard:
    """Once it is armed, replays are muted, their draws are put back, and so is anything outside that they change."""

    def __init__(self, outside: Outside, refuse: Callable[[str], Exception]) -> None:
        self._outside, self._refuse = outside, refuse
        self._snapshot: Snapshot | None = None
        self._has_ended = False

    def call(self, model: Callable[[Any], Any], points: Any) -> Any:
        """Of a model that replays. A record keeps it for its plot, and it then needs a guard of its own."""
        if not self._has_ended:
            return model(points)
        with Guard(self._outside, RuntimeError) as later:
            later.arm()
            return model(points)

    def arm(self) -> None:
        if self._snapshot is None:
            put_back_later(self._outside.generators)
            self._muted, self._snapshot = self._outside.mute(), self._outside.snapshot()

    def __enter__(self) -> Guard:
        return self

    def __exit__(self, *exception: object) -> None:
        self._has_ended = True
        if self._snapshot is None:
            return
        self._outside.unmute(self._muted)
        if (changed := self._snapshot.changed()) is not None:
            self._snapshot.restore()
            refusal = self._refuse(f"changes {changed}, which lies outside it")
            if exception[0] is None:
                raise refusal


class Snapshot:
    def __init__(self, bindings: list[_Binding], ignored: set[int], whole: bool) -> None:
        self._values = [(binding, binding.get()) for binding in bindings]
        self._whole = whole
        self._contents = [
            (binding.name, *each) for binding, value in self._values for each in self._held(value, ignored, 0)
        ]

    def changed(self) -> str | None:
        """The name of something that has."""
        for binding, value in self._values:
            if binding.get() is not value:
                return binding.name
        return next((name for name, item, content in self._contents if not _holds(item, content)), None)

    def restore(self) -> None:
        """Not while other threads run, whose changes would go with it."""
        if others_run_user_code():
            return
        for binding, value in self._values:
            if binding.get() is not value:
                binding.put(value)
        for _, item, content in self._contents:
            if not _holds(item, content):
                _put_back(item, content)

    def _held(self, item: Any, seen: set[int], depth: int) -> Iterator[tuple[Any, Any]]:
        """Each changeable thing in it, with its content: of a long one, the length and the end."""
        if isinstance(item, np.ndarray):
            if self._whole or item.nbytes <= _LARGE_BYTES:
                yield item, item.tobytes()
        elif isinstance(item, tuple | list | deque | dict | set) or is_copied(item):
            if id(item) in seen:
                return
            seen.add(id(item))
            item = getattr(item, "__dict__", attributes_of(item)) if is_copied(item) else item
            end = _end_of(item)
            if not isinstance(item, tuple):
                yield item, (len(item), end)
            for part in end if depth < _DEPTH else ():
                yield from self._held(part[1] if isinstance(item, dict) else part, seen, depth + 1)


def _end_of(item: Any) -> list[Any]:
    """Last first."""
    if isinstance(item, set):
        return list(item)
    return list(islice(reversed(item.items() if isinstance(item, dict) else item), _BREADTH))


def _holds(item: Any, content: Any) -> bool:
    if isinstance(item, np.ndarray):
        return bool(item.tobytes() == content)
    length, end = content
    pairs = zip(_end_of(item), end, strict=False)
    return len(item) == length and all(a[1] is b[1] if isinstance(item, dict) else a is b for a, b in pairs)


def _put_back(item: Any, content: Any) -> None:
    if isinstance(item, np.ndarray):
        item[...] = np.frombuffer(content, item.dtype).reshape(item.shape)
        return
    length, end = content
    while len(item) > length - len(end):
        item.popitem() if isinstance(item, dict) else item.pop()
    (item.update if isinstance(item, dict | set) else item.extend)(reversed(end))


def _is_an_outlet(item: Any) -> bool:
    if isinstance(item, _OUTLET_TYPES) or item is warnings or any(item is each for each in _OUTLET_FUNCTIONS):
        return True
    return (item.__name__ if isinstance(item, ModuleType) else type(item).__module__).partition(".")[
        0
    ] in _OUTLET_PACKAGES


def _is_code(item: Any) -> bool:
    return isinstance(item, ModuleType | type | FunctionType | property | staticmethod | classmethod | np.ufunc)


def _keep(value: Any) -> None: ...


def _in_namespace(space: dict[str, Any], name: str) -> _Binding:
    return _Binding(name, lambda: space.get(name), lambda value: space.update({name: value}))


def _in_class(cls: type, name: str) -> _Binding:
    return _Binding(f"{cls.__name__}.{name}", lambda: vars(cls).get(name), lambda value: setattr(cls, name, value))


def _in_cell(name: str, cell: Any) -> _Binding:
    def get() -> Any:
        with suppress(ValueError):
            return cell.cell_contents

    return _Binding(name, get, lambda value: setattr(cell, "cell_contents", value))
