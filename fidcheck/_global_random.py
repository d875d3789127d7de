"""Put the two global random generators back as they were, at a cost that suits every step.

Asking either for its state costs a tenth of a whole check. So the state's bytes are read in place, at
offsets that are proved on a scratch generator first, and the public interface is used only to restore.
"""

from __future__ import annotations

import ctypes
import functools
import random
import struct
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ._generators import Restore, save

_PYTHON = struct.Struct("i624I")
_NUMPY = struct.Struct("624Ii")
_SPARE_NORMAL = struct.Struct("id")


def save_global() -> list[Restore]:
    legacy = np.random.mtrand._rand
    return [_python_saver(random.getstate.__self__)(), _numpy_saver(legacy, legacy._bit_generator)()]  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=1)
def _python_saver(generator: random.Random) -> Callable[[], Restore]:
    def packed(of: random.Random) -> bytes:
        *key, position = of.getstate()[1]
        return _PYTHON.pack(position, *key)

    scratch = random.Random(0)
    offset = _offset(scratch, packed(scratch))
    if offset < 0 or type(generator) is not random.Random:
        return functools.partial(save, generator)
    twister = _view(id(generator) + offset, _PYTHON)

    def put(data: bytes, spare: float | None) -> None:
        position, *key = _PYTHON.unpack(data)
        generator.setstate((generator.VERSION, (*key, position), spare))

    return _saver(lambda: (twister.raw, vars(generator)["gauss_next"]), put)


@functools.lru_cache(maxsize=1)
def _numpy_saver(legacy: np.random.RandomState, bits: np.random.BitGenerator) -> Callable[[], Restore]:
    scratch = np.random.RandomState(scratch_bits := np.random.MT19937(0))
    scratch.standard_normal()
    state: Any = scratch.get_state()
    name, key, position, has_spare, spare = state
    offset = _offset(scratch, _SPARE_NORMAL.pack(has_spare, spare))
    proved = offset >= 0 and _view(scratch_bits.ctypes.state_address, _NUMPY).raw == _NUMPY.pack(*key, position)
    if not proved or type(bits) is not np.random.MT19937:
        return functools.partial(save, legacy)
    twister, normal = _view(bits.ctypes.state_address, _NUMPY), _view(id(legacy) + offset, _SPARE_NORMAL)

    def put(data: bytes, spare: bytes) -> None:
        *key, position = _NUMPY.unpack(data)
        state: Any = name, key, position, *_SPARE_NORMAL.unpack(spare)
        legacy.set_state(state)

    return _saver(lambda: (twister.raw, normal.raw), put)


def _saver(read: Callable[[], tuple[Any, Any]], put: Callable[[Any, Any], None]) -> Callable[[], Restore]:
    def restore(before: tuple[Any, Any]) -> None:
        if read() != before:
            put(*before)

    return lambda: functools.partial(restore, read())


def _offset(scratch: object, content: bytes) -> int:
    """Where in the object these bytes lie, or −1."""
    if sys.implementation.name != "cpython":
        return -1
    return ctypes.string_at(id(scratch), type(scratch).__basicsize__).find(content)


def _view(address: int, layout: struct.Struct) -> ctypes.Array[ctypes.c_char]:
    return (ctypes.c_char * layout.size).from_address(address)
