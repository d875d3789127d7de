"""The seal that is in force, and what the parts of a replay ask of it."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol

from .stand_in import Questions


class Sealing(Protocol):
    questions: Questions

    def of(self, real: Any, name: str) -> Any:
        """What a replay gets in place of ``real``, which the user's code knows by this name."""

    def keep(self, real: Any, double: Any) -> Any:
        """Note the double before it is filled, as it may hold itself."""

    def restore_later(self, undo: Callable[[], object]) -> None:
        """Before each replay."""

    def namespace(self, owner: Any, prefix: str = "") -> Any:
        """The private copy of a module's globals, or of a class's members."""

    def while_open(self, holder: dict[str, Any]) -> dict[str, Any]:
        """It holds real objects, and is emptied once the step has been checked."""


# Doubles of classes and libraries outlast a step, and so have to look it up.
current: ContextVar[Sealing] = ContextVar("seal")
