"""Doubles of modules, whose members are sealed as they are read."""

from __future__ import annotations

import builtins
import functools
import importlib.util
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from .current import Sealing, current
from .libraries import handed_out, is_impure, kind_of
from .stand_in import InTurn, StandIn

IMPORT = "the import of"


class _OwnInterrupt(BaseException):
    """A step's ``KeyboardInterrupt``. The real one is the user's Ctrl-C, and has to get through."""


def _import(name: str, space: Any = None, local: Any = None, fromlist: Any = (), level: int = 0) -> Any:
    """Loading a module runs its code, so only a pure library's is loaded."""
    seal, whole = (
        current.get(),
        importlib.util.resolve_name("." * level + name.strip(), space["__package__"] if level else None),
    )
    if whole in sys.modules or kind_of(whole) == "pure":
        wanted = fromlist if kind_of(whole) == "pure" else ["__name__"] * bool(fromlist)
        return seal.of(__import__(whole, fromlist=wanted), whole)
    return StandIn(f"{IMPORT} {whole}", seal.questions)


_OWN_BUILTINS = {"__import__": _import, "KeyboardInterrupt": _OwnInterrupt, "exit": sys.exit, "quit": sys.exit}
# Only `import` and `eval` look here. Any other name is found by `Namespace`.
_BUILTINS = {k: v for k, v in vars(builtins).items() if k not in ("open", "print", "input")} | _OWN_BUILTINS


class Namespace(dict[str, Any]):
    """A module's globals or a class's members, as they were before the step."""

    __slots__ = ("_first", "_prefix", "_real", "_seal")

    def __init__(self, seal: Sealing, real: Mapping[str, Any], prefix: str) -> None:
        self._seal, self._real, self._prefix = seal, seal.while_open(dict(real)), prefix
        # Python drops the warnings of a module whose name is None.
        self._first: dict[str, Any] = {"__name__": None, "__builtins__": _BUILTINS}
        self.update(self._first)
        seal.restore_later(self._restore)

    def __missing__(self, name: str) -> Any:
        key = name.strip()
        if key != name:
            return self[key]
        if name in self._real:
            found = self._seal.of(self._real[name], self._prefix + name)
        else:
            found = _OWN_BUILTINS.get(name) or self._seal.of(vars(builtins)[name], name)
        self[name] = self._first[name] = found
        return found

    def has(self, name: str) -> bool:
        return name in self or name in self._real

    def _restore(self) -> None:
        self.clear()
        self.update(self._first)


class Module:
    """Any module but a pure library's."""

    __slots__ = ("__names", "__title")

    def __init__(self, names: Namespace, title: str) -> None:
        object.__setattr__(self, "_Module__names", names)
        object.__setattr__(self, "_Module__title", title)

    def __getattr__(self, name: str) -> Any:
        if self.__names.has(name.strip()):
            return self.__names[name]
        if self.__title == "concurrent.futures" and name.endswith("Executor"):
            # It loads these only when they are asked for.
            return InTurn
        return StandIn(f"{self.__title}.{name}", current.get().questions)

    def __setattr__(self, name: str, value: Any) -> None:
        self.__names[name.strip()] = value

    def __deepcopy__(self, memo: object) -> Module:
        return self


class Library:
    """A pure library's module. What can never change is looked up once."""

    def __init__(self, real: ModuleType) -> None:
        vars(self)["real module"] = real

    def __getattr__(self, name: str) -> Any:
        real, seal = vars(self)["real module"], current.get()
        item, title = getattr(real, name.strip()), f"{real.__name__}.{name.strip()}"
        if is_impure(name.strip()):
            return StandIn(title, seal.questions)
        if (found := seal.of(item, title)) is item or type(found) is Library:
            vars(self)[name] = found
        elif type(found) is StandIn and callable(item) and not isinstance(item, type) and name.strip() == name:
            # Compiled code that does not say where it is from.
            found = vars(self)[name] = handed_out(item, name)
        return found

    def __setattr__(self, name: str, value: Any) -> None: ...

    def __deepcopy__(self, memo: object) -> Library:
        return self


@functools.lru_cache(maxsize=256)
def library(module: ModuleType) -> Library:
    return Library(module)
