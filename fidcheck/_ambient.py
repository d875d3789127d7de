"""Watch every filter that is made from now on, without importing any framework."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from ._link import Link
from ._monitor import Monitor
from ._shield import probing
from ._watch import adapters, owner_of


def watch_everything(monitor: Monitor, replay: bool) -> None:
    """This lasts as long as the process."""
    finder = _Finder(Link(monitor, None, replay, labelled=True, ambient=True), monitor.history._notes)
    for name in finder.modules & sys.modules.keys():
        finder.patch(sys.modules[name])
    sys.meta_path.insert(0, finder)


class _Finder:
    """Patches an adapter's classes as soon as their module has run."""

    def __init__(self, link: Link, notes: list[str]) -> None:
        self._link, self._notes = link, notes
        self.modules = {module for module, _ in adapters()}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name in self.modules else None
        if spec is not None and spec.loader is not None:
            run = spec.loader.exec_module

            def run_and_patch(module: ModuleType) -> None:
                run(module)
                self.patch(module)

            spec.loader.exec_module = run_and_patch  # type: ignore[method-assign]
        return spec

    def patch(self, module: ModuleType) -> None:
        for module_name, name in adapters():
            if module_name == module.__name__ and hasattr(module, name):
                # Subclasses need not call __init__, but all of them pass through __new__.
                getattr(module, name).__new__ = staticmethod(self._new)

    def _new(self, cls: type, /, *args: Any, **kwargs: Any) -> Any:
        made: Any = object.__new__(cls)
        found = owner_of(cls)
        if found is not None and not probing():
            try:
                found[0].attach(made, found[1], self._link)
            except Exception as error:
                if (note := f"Not watched: {error}.") not in self._notes:
                    self._notes.append(note)
        return made
