"""Tell the user: through logging, a warning, an exception or their own function."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any, Literal

from ._measures import MEASURES, MOMENT_MEASURES
from ._report import Record

OnAlert = Callable[[Record], Any] | Literal["log", "warn", "raise"] | None

logger = logging.getLogger("fidcheck")
# The packages that lie between the user's line and a warning. Adapters add their frameworks.
INTERNAL = {"fidcheck", "fidcheck_adapters"}


class FidelityWarning(UserWarning):
    """An alert under ``on_alert="warn"``."""


class FidelityError(RuntimeError):
    """An alert under ``on_alert="raise"``. The filter's step is complete, and ``record`` is its record."""

    def __init__(self, message: str, record: Record) -> None:
        super().__init__(message)
        self.record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return FidelityError, (str(self), self.record)


def require_valid(on_alert: Any) -> None:
    if not (on_alert is None or callable(on_alert) or on_alert in ("log", "warn", "raise")):
        raise ValueError(f"on_alert must be a function, 'log', 'warn', 'raise' or None, not {on_alert!r}")


def alert(on_alert: OnAlert, record: Record, name: str | None) -> None:
    if callable(on_alert):
        on_alert(record)
    elif on_alert == "raise":
        raise FidelityError(_message(record, name), record)
    else:
        notify(on_alert, record, name)


def notify(on_alert: OnAlert, record: Record, name: str | None) -> None:
    """Say it without interrupting anything."""
    if on_alert == "warn":
        warnings.warn(_message(record, name), FidelityWarning, stacklevel=_user_level())
    elif on_alert is not None:
        logger.warning("%s", _message(record, name), extra=_attributes(record, name))


def _message(record: Record, name: str | None) -> str:
    return record.explain() if name is None else f"{name}: {record.explain()}"


def _attributes(record: Record, name: str | None) -> dict[str, Any]:
    own = {key: getattr(record, key) for key in (*MEASURES, "index", "kind", "status", "causes", "time", "track")}
    carried = {f"carried_{key}": getattr(record.carried, key, None) for key in MOMENT_MEASURES}
    return {**own, **carried, "monitor": name}


def _user_level() -> int:
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in INTERNAL:
        level, frame = level + 1, frame.f_back
    return level
