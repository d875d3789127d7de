"""Copies of arrays, containers, generators and libraries' objects, each of which can be put back as it was."""

from __future__ import annotations

import array
import copy
import functools
import operator
from collections import Counter, OrderedDict, defaultdict, deque
from typing import Any

import numpy as np

from .._probing.generators import set_state, state_of
from .classes import attributes_of, compiled_base, reset, slots_of
from .current import Sealing
from .libraries import WRITERS

LARGE_BYTES = 1 << 16
CONTAINERS = (list, dict, set, deque, OrderedDict, defaultdict, Counter, bytearray, array.array)


class Arrays:
    """Copies that share memory wherever the real arrays do."""

    def __init__(self, seal: Sealing) -> None:
        self._seal = seal
        # Each copy of a block of memory, with the real one.
        self._blocks: dict[int, tuple[Any, Any]] = {}
        #: Those that have been handed out.
        self.given: list[Any] = []

    def copy_of(self, real: Any, name: str) -> Any:
        """A plain array, whatever the class of the real one."""
        base = real.base
        if real.dtype.hasobject:
            double = self._block(real)
            for index in np.ndindex(real.shape) if real.dtype.kind == "O" else ():
                double[index] = self._seal.of(real[index], name)
            self._seal.restore_later(functools.partial(np.copyto, double, double.copy()))
        elif not isinstance(base, np.ndarray) or not base.flags.forc:
            double = self._block(real)
        elif base.nbytes <= max(LARGE_BYTES, 4 * real.nbytes):
            double = self._view(real, base)
        else:
            around = (each for each, _ in self._blocks.values() if each.base is base and _lies_in(real, each))
            double = self._view(real, next(around, real)) if real.flags.forc else self._block(real)
        self.given.append(double)
        return double

    def has_views(self, double: Any) -> bool:
        """Whether a replay has another array on the same memory, which has to follow this one."""
        block = double if double.base is None else double.base
        others = [each for each in self.given if (each.base is block or each is block) and each is not double]
        return any(np.may_share_memory(each, double) for each in others)

    def close(self) -> None:
        self._blocks.clear()

    def _block(self, real: Any) -> Any:
        if id(real) not in self._blocks:
            double = np.array(real, order="K")
            self._blocks[id(real)] = real, double
            self._seal.restore_later(functools.partial(operator.setitem, double, ..., double.copy("K")))
        return self._blocks[id(real)][1]

    def _view(self, real: Any, base: Any) -> Any:
        memory = self._block(base)
        return np.ndarray(real.shape, real.dtype, memory.ravel("K"), _address(real) - _address(base), real.strides)


def _address(item: Any) -> int:
    return int(item.__array_interface__["data"][0])


def _lies_in(part: Any, whole: Any) -> bool:
    return bool(whole.flags.forc and 0 <= _address(part) - _address(whole) <= whole.nbytes - part.nbytes)


def read_only(real: Any) -> Any:
    view = real.view()
    view.flags.writeable = False
    return view


def fill_container(seal: Sealing, double: Any, real: Any, base: Any, name: str) -> None:
    """``base`` is one of `CONTAINERS`. Only its methods are called, and not those of the user's subclass."""
    if issubclass(base, dict):
        if issubclass(base, defaultdict):
            double.default_factory = seal.of(real.default_factory, name)
        put = OrderedDict.__setitem__ if base is OrderedDict else dict.__setitem__
        pairs = [(seal.of(key, name), seal.of(value, f"{name}[{key!r:.20}]")) for key, value in base.items(real)]

        def restore() -> None:
            base.clear(double)
            for key, value in pairs:
                put(double, key, value)
    else:
        if base is deque:
            deque.__init__(double, (), real.maxlen)
        items, add = [seal.of(each, name) for each in list(base.__iter__(real))], getattr(base, "extend", set.update)

        def restore() -> None:
            base.__delitem__(double, slice(None)) if base is array.array else base.clear(double)
            add(double, items)

    restore()
    seal.restore_later(restore)


def empty_container(cls: type, base: Any, real: Any) -> Any:
    return base.__new__(cls, real.typecode) if base is array.array else base.__new__(cls)


def generator(seal: Sealing, real: Any) -> Any:
    double = copy.deepcopy(real)
    seal.restore_later(functools.partial(set_state, double, state_of(double)))
    return double


def data_frame(seal: Sealing, real: Any, copy_on_write: bool) -> Any:
    """Or a series."""
    first = real.copy(deep=not copy_on_write)
    double = first.copy(deep=not copy_on_write)

    def restore() -> None:
        reset(vars(double), vars(first.copy(deep=not copy_on_write)))

    seal.restore_later(restore)
    return double


def library_object(seal: Sealing, real: Any, name: str) -> Any:
    """Of a pure class that is written in Python. It may hold the user's functions, as an integrator does."""
    cls: type = type(real)
    if not (attributes := attributes_of(real)):
        return real
    double = seal.keep(real, compiled_base(cls).__new__(cls))
    # np.vectorize keeps the user's function in a compiled one too.
    attributes |= {"_ufunc": {}} if cls is np.vectorize else {}
    first = {
        key: value if _is_the_librarys(cls, value) else seal.of(value, f"{name}.{key}")
        for key, value in attributes.items()
    }
    slots = {slot: first.pop(key) for key, slot in slots_of(cls).items() if key in first}
    first |= {f"{key} ": first[key] for key in WRITERS & first.keys()}

    def restore() -> None:
        if first:
            reset(vars(double), first)
        for slot, value in slots.items():
            slot.__set__(double, value)

    restore()
    seal.restore_later(restore)
    return double


def _is_the_librarys(owner: type, item: Any) -> bool:
    """scipy's objects hold the modules and the compiled routines that they work with."""
    return str(owner.__module__).startswith("scipy") and (type(item) is type(np) or type(item).__name__ == "fortran")
