"""A noise covariance, factored once the size of the model's output is known."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ._arrays import as_square, precision
from ._root import Root, factor


class Noise:
    __slots__ = ("_name", "_root", "_value")

    def __init__(self, value: Any, name: str) -> None:
        self._value = value
        self._name = name
        self._root: Root | None = None

    def root(self, size: int) -> Root:
        if self._root is None:
            if self._value is None:
                self._root = _silence(size)
            else:
                data = as_square(self._value, size, self._name).tobytes()
                self._root = _factored(data, size, self._name, precision(self._value))
        return self._root


@lru_cache(maxsize=32)
def _silence(size: int) -> Root:
    return Root(np.zeros((size, 0)), np.arange(0))


# Most filters use the same Q and R at every step.
@lru_cache(maxsize=32)
def _factored(data: bytes, size: int, name: str, eps: float) -> Root:
    return factor(np.frombuffer(data).reshape(size, size), name, eps)
