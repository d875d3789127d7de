"""Find the adapter for a class."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Protocol

from .._monitoring.alerts import log
from .._probing.errors import describe
from .._steps.locations import INTERNAL
from .link import Link


class Adapter(Protocol):
    CLASSES: Mapping[str, Sequence[str]]

    def attach(self, target: Any, owner: type, link: Link) -> None: ...


@cache
def adapters() -> dict[tuple[str, str], Adapter]:
    """By the module and name of each class that they take."""
    from importlib.metadata import entry_points

    found = {}
    for entry in entry_points(group="fidcheck.adapters"):
        try:
            adapter = entry.load()
            found.update({(module, name): adapter for module, names in adapter.CLASSES.items() for name in names})
        except Exception as error:
            log(logging.WARNING, f"the adapter {entry.name!r} could not be loaded: {describe(error)}")
    return found


def adapter_for(cls: type) -> tuple[Adapter, type] | None:
    """With the listed class that ``cls`` derives from."""
    for base in cls.__mro__:
        adapter = adapters().get((base.__module__, base.__qualname__))
        if adapter is not None:
            if base.__module__ != "__main__":
                INTERNAL.add(base.__module__.partition(".")[0])
            return adapter, base
    return None
