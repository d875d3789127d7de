"""Watch a class or a function that is named on the command line, in a script that stays as it is."""

from __future__ import annotations

import ast
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from .._monitoring.handwritten import Handwritten
from .._monitoring.monitor import Monitor
from .._probing.threads import is_installed
from .._records.entries import Remark
from .._replay.given import Options
from .._replay.method import is_named_like_a_step
from . import handwritten
from .diversion import plain_function
from .imports import ImportHook
from .intercept import Listener, listen
from .link import Link

# The most names that are suggested.
_SUGGESTED = 6
# The script calls these after each of its own definitions that is wanted.
_waiting: list[Callable[[ModuleType, str], None]] = []


def read_name(text: str) -> tuple[str, str]:
    module, _, name = text.partition(":")
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in name.split(".")) or not module:
        raise ValueError(f"{text!r} is not MODULE:NAME, such as tracker:Kalman")
    return module, name


class Named:
    def __init__(self, monitor: Monitor, wanted: list[tuple[str, str]], script: str) -> None:
        self._link, self._missing = Link(monitor, scope="command"), list(wanted)
        self._script = {"__main__", script, Path(script).stem}
        self._functions: Handwritten | None = None
        self._listeners: list[tuple[Any, Listener]] = []
        self._hook = ImportHook({module for module, _ in wanted}, self._defined)
        _waiting.append(self._defined)
        self._link.recorder.attach(self)

    def marked(self, source: bytes, path: str) -> ast.Module:
        """The script, with a call after each definition of its own that is wanted. Its lines keep their numbers."""
        tree = ast.parse(source, path)
        names = {name.partition(".")[0] for module, name in self._missing if module in self._script}
        for node in list(ast.walk(tree)):
            for body in (
                (getattr(node, part, None) for part in ("body", "orelse"))
                if isinstance(node, ast.Module | ast.If)
                else ()
            ):
                for each in [each for each in body or () if getattr(each, "name", None) in names]:
                    call = ast.parse(f"__import__('sys').modules[{__name__!r}].defined({each.name!r})").body[0]
                    for part in ast.walk(call):
                        ast.copy_location(part, each)
                    body.insert(body.index(each) + 1, call)  # type: ignore[union-attr]
        return tree

    def undo(self) -> None:
        self._hook.undo()
        _waiting.remove(self._defined)
        for diversion, listener in self._listeners:
            diversion.release(listener)
        for module, name in self._missing:
            why = f"{module}:{name} was never defined. Give the module as it is imported, or the script's name"
            self._link.recorder.journal.enter(Remark(why, gap=True, unwatched=True))

    def _defined(self, module: ModuleType, only: str = "") -> None:
        names = self._script if module.__name__ == "__main__" else {module.__name__}
        for where, name in [
            each for each in self._missing if each[0] in names and only in ("", each[1].partition(".")[0])
        ]:
            with suppress(AttributeError):
                self._watch(reduce(getattr, name.split("."), module), name)
                self._missing.remove((where, name))

    def _watch(self, item: Any, name: str) -> None:
        if inspect.isclass(item):
            filter_, functions = (
                handwritten.watcher(self._link, item.__name__, Options()),
                handwritten.methods_of(item).values(),
            )
        else:
            filter_ = self._functions = self._functions or handwritten.watcher(self._link, "filter", Options())
            functions = [plain_function(item)]  # type: ignore[assignment]
        if not functions or None in functions:
            self._link.recorder.journal.enter(Remark(f"{name} is not written in Python", gap=True, unwatched=True))
        for function in filter(None, functions):
            listener = handwritten.Everywhere(filter_, named=not inspect.isclass(item))
            self._listeners.append((listen(function, listener), listener))


def defined(name: str) -> None:
    for each in _waiting:
        each(sys.modules["__main__"], name)


def advice(command: list[str], script: str) -> str:
    """For a run that has seen no filter. ``command`` has the words after "run"."""
    text = (
        "No filter was seen. fidcheck run finds those of filterpy, Stone Soup, pykalman and OpenCV by itself. "
        "Any other class or function with a predict and an update is named with --watch MODULE:NAME."
    )
    likely = sorted(set(_likely(Path(script).stem)))[:_SUGGESTED]
    if not likely:
        return text
    from shlex import join

    words = join(["fidcheck", "run", *(word for name in likely for word in ("--watch", name)), *command])
    return f"{text}\nThese look like filters: {', '.join(likely)}. To watch them:\n  {words}"


def _likely(script: str) -> Iterator[str]:
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(path, str) or is_installed(path) or name.startswith(("fidcheck", "__mp_main__")):
            continue
        for key, item in list(vars(module).items()):
            if not isinstance(item, type | FunctionType) or item.__module__ != name:
                continue
            functions = list(handwritten.methods_of(item).values()) if isinstance(item, type) else [item]
            if any(map(_looks_like_a_step, functions)):
                yield f"{script if name == '__main__' else name}:{key}"


def _looks_like_a_step(function: FunctionType) -> bool:
    """It has a step's name, or it solves for a gain."""
    names = set(function.__code__.co_names)
    transposes, solves = (
        names & {"T", "transpose", "dot", "multi_dot"},
        names & {"inv", "solve", "cho_solve", "pinv", "I"},
    )
    has_inputs = function.__code__.co_argcount > 0
    return has_inputs and bool(
        (transposes and solves) or (is_named_like_a_step(function.__name__) and (transposes or len(names) > 1))
    )
