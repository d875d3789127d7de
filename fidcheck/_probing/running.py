"""Know whether this thread is inside a call, in a way that Ctrl-C cannot leave wrong."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Running(threading.local):
    """A flag stays set if an interrupt comes just before its ``finally``. A frame shows that it has ended."""

    _frame: FrameType | None = None

    def __bool__(self) -> bool:
        frame = None if self._frame is None else sys._getframe(1)  # noqa: SLF001 (documented)
        while frame is not None and frame is not self._frame:
            frame = frame.f_back
        return frame is not None

    def call(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self:
            return function(*args, **kwargs)
        try:
            self._frame = sys._getframe()  # noqa: SLF001 (documented)
            return function(*args, **kwargs)
        finally:
            self._frame = None


def inside_a_step() -> bool:
    """Whether this thread is inside any `Running.call`, and so inside a step that some monitor watches."""
    frame: FrameType | None = sys._getframe()  # noqa: SLF001 (documented)
    while frame is not None and frame.f_code is not Running.call.__code__:
        frame = frame.f_back
    return frame is not None
