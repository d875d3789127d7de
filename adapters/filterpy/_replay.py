"""Find a filter's dynamics by running its own ``predict`` again from another ``x``. The user has to ask for this."""

from __future__ import annotations

import copy
import inspect
from contextlib import suppress
from types import MemberDescriptorType, MethodType
from typing import Any

import numpy as np

from fidcheck.adapter import Call

_MUTABLE = (np.ndarray, list, dict, set)


class Replay:
    """Made before the call, so that it has the attributes from before the step."""

    def __init__(self, kf: Any, call: Call) -> None:
        self._kf, self._call = kf, call
        self._before = _duplicate(kf)
        # A closure holds the live filter, so a copy of the filter would not fool it.
        own = [item for item in (call.function, getattr(kf, "predict_x", None)) if item is not None]
        self._needs_live = any(getattr(item, "__self__", None) is not kf for item in own)

    def dynamics(self, x: Any) -> Any:
        scratch, (function, args, kwargs) = (
            _duplicate(self._before),
            (self._call.function, self._call.args, self._call.kwargs),
        )
        if self._needs_live:
            return self._on_the_live_filter(vars(scratch), x)
        scratch.x = x
        function.__func__(scratch, *args, **kwargs)  # type: ignore[attr-defined]
        return scratch.x

    def _on_the_live_filter(self, attributes: dict[str, Any], x: Any) -> Any:
        kf, call = self._kf, self._call
        own, state = vars(kf), (kf.x, kf.P)
        object.__setattr__(kf, "__dict__", attributes)
        try:
            kf.x, kf.P = x, copy.copy(self._before.P)
            call.function(*call.args, **call.kwargs)
            return kf.x
        finally:
            object.__setattr__(kf, "__dict__", own)
            # They may live in slots or behind properties.
            if kf.x is not state[0] or kf.P is not state[1]:
                kf.x, kf.P = state


def _duplicate(kf: Any) -> Any:
    """An unwatched filter with copies of this one's arrays and containers."""
    cls = kf.__class__
    twin = object.__new__(cls)
    # A property may keep the state in another object, which must not be shared either.
    indirect = any(isinstance(inspect.getattr_static(cls, name, None), property) for name in ("x", "P"))

    def own(item: Any) -> Any:
        if isinstance(item, MethodType) and item.__self__ is kf:
            return MethodType(item.__func__, twin)
        if indirect and not callable(item) and hasattr(item, "__dict__") and not isinstance(item, _MUTABLE):
            with suppress(Exception):
                item = copy.copy(item)
                vars(item).update({k: copy.copy(v) for k, v in vars(item).items() if isinstance(v, _MUTABLE)})
        return copy.copy(item) if isinstance(item, _MUTABLE) else item

    vars(twin).update({name: own(item) for name, item in list(vars(kf).items())})
    for slot in (
        item for base in cls.__mro__ for item in vars(base).values() if isinstance(item, MemberDescriptorType)
    ):
        with suppress(AttributeError):
            slot.__set__(twin, own(slot.__get__(kf)))
    return twin
