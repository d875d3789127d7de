"""What a replay gets for a long container or a large array, so that it pays only for what it reads."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Iterator, MutableMapping, MutableSequence, MutableSet
from typing import Any

from .current import Sealing

_ABSENT = object()


class NeedsACopy(BaseException):
    """The step does more with it than can be done lazily."""


class Lazy:
    """Passes for the ``real`` container. Each item is sealed when it is first read, and writes go beside them."""

    def __init__(self, seal: Sealing, real: Any, name: str) -> None:
        self._seal, self._real, self._name, self._size = seal, real, name, len(real)
        self._read: dict[Any, Any] = {}
        self._restore()
        seal.restore_later(self._restore)

    def _restore(self) -> None:
        self._written: dict[Any, Any] = {}
        self._length = self._size

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __len__(self) -> int:
        return self._length

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._real, name):
            raise AttributeError(name)
        if name not in ("maxlen", "default_factory"):
            raise NeedsACopy
        return self._seal.of(getattr(self._real, name), name)

    def _item(self, key: Any) -> Any:
        if key in self._written:
            return self._written[key]
        if key not in self._read:
            self._read[key] = self._seal.of(self._look_up(key), f"{self._name}[{key!r}]")
        return self._read[key]

    def _look_up(self, key: Any) -> Any:
        return self._real[key]

    def copy(self) -> Any:
        raise NeedsACopy

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> Any:
        raise NeedsACopy

    def __eq__(self, other: object) -> bool:
        raise NeedsACopy

    __hash__ = None  # type: ignore[assignment]


class LazyList(Lazy, MutableSequence[Any]):
    """Or a deque."""

    def _restore(self) -> None:
        super()._restore()
        self._start = 0

    def _key(self, index: Any) -> int:
        return range(self._start, self._start + self._length)[operator.index(index)]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(self._length)[index]]
        return self._item(self._key(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        self._written[self._key(index)] = value

    def __delitem__(self, index: Any) -> None:
        position = self._key(index) - self._start
        for k in range(position, self._length - 1) if position else ():
            self[k] = self[k + 1]
        self._start, self._length = self._start + (position == 0), self._length - 1

    def insert(self, index: int, value: Any) -> None:
        moved = [value, *self[index:]]
        for k, each in enumerate(moved[:-1], self._length - len(moved) + 1):
            self[k] = each
        self.append(moved[-1])

    def append(self, value: Any) -> None:
        self._written[self._start + self._length] = value
        self._length += 1
        if type(self._real) is deque and self._length > (self._real.maxlen or self._length):
            del self[0]

    def popleft(self) -> Any:
        return self.pop(0)


class LazyDict(Lazy, MutableMapping[Any, Any]):
    _keys: list[Any] | None = None

    def _look_up(self, key: Any) -> Any:
        return self._real.get(key, _ABSENT)

    def __contains__(self, key: object) -> bool:
        return self._item(key) is not _ABSENT

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            if (factory := getattr(self, "default_factory", None)) is None:
                raise KeyError(key)
            self[key] = factory()
        return self._item(key)

    def get(self, key: Any, default: Any = None) -> Any:
        return self._item(key) if key in self else default

    def __setitem__(self, key: Any, value: Any) -> None:
        self._length += key not in self
        self._written[key] = value

    def __delitem__(self, key: Any) -> None:
        if key not in self:
            raise KeyError(key)
        self._written[key], self._length = _ABSENT, self._length - 1

    def __iter__(self) -> Iterator[Any]:
        self._keys = list(self._real) if self._keys is None else self._keys
        return (key for key in dict.fromkeys([*self._keys, *self._written]) if key in self)


class LazySet(Lazy, MutableSet[Any]):
    def _look_up(self, key: Any) -> Any:
        return key in self._real

    def __contains__(self, key: object) -> bool:
        return bool(self._item(key))

    def add(self, key: Any) -> None:
        self._length += key not in self
        self._written[key] = True

    def discard(self, key: Any) -> None:
        self._length -= key in self
        self._written[key] = False

    def __iter__(self) -> Iterator[Any]:
        raise NeedsACopy


class WriteOnly:
    """A large array that the step only stores into, such as a history."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]

    def __setitem__(self, index: object, value: object) -> None: ...

    def __getitem__(self, *args: object, **kwargs: object) -> Any:
        raise NeedsACopy

    __array__ = __getitem__
