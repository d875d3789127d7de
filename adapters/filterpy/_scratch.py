"""Run a filter's code on scratch attributes, so that the filter itself is left as it is."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from fidcheck.adapter import Call

_MUTABLE = (np.ndarray, list, dict, set)


def snapshot(kf: Any) -> dict[str, Any]:
    """The filter's attributes, with copies of the two that a step may change in place."""
    attributes = dict(vars(kf))
    attributes["x"], attributes["P"] = copy.copy(kf.x), copy.copy(kf.P)
    return attributes


class Swapped:
    """A context in which the filter has these ``attributes`` in place of its own.

    Unlike a copy of the filter, this also serves a function that holds the filter in its closure.
    """

    __slots__ = ("_attributes", "_kf", "_own")

    def __init__(self, kf: Any, attributes: dict[str, Any]) -> None:
        self._kf, self._attributes = kf, attributes

    def __enter__(self) -> None:
        self._own = vars(self._kf)
        object.__setattr__(self._kf, "__dict__", self._attributes)

    def __exit__(self, *exception: object) -> None:
        object.__setattr__(self._kf, "__dict__", self._own)


def replayer(kf: Any, before: dict[str, Any], call: Call) -> Callable[[Any], Any]:
    """The dynamics that a call of ``predict`` applied, found by running it again from another ``x``."""

    def fx(x: Any) -> Any:
        scratch = {name: copy.copy(item) if isinstance(item, _MUTABLE) else item for name, item in before.items()}
        with Swapped(kf, scratch):
            kf.x = x
            call.function(*call.args, **call.kwargs)
            return kf.x

    return fx
