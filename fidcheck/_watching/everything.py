"""Watch every filter that is made from now on, without importing any framework."""

from __future__ import annotations

import functools
import inspect
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

from .._measures.settings import require_function
from .._monitoring.monitor import Monitor, recorder_of
from .._probing.isolation import probing
from .intercept import interception_of
from .link import Link, Scope
from .registry import adapter_for, adapters

# A copy of a filter is made without __init__, and is first met at one of these.
_STEPS = ("predict", "update", "predict_update", "filter", "filter_update")


def watch_all(*, fx: Callable[..., Any] | None = None, replay: bool = False, **options: Any) -> Monitor:
    """Watch every filterpy, Stone Soup or pykalman filter that is made until the monitor is detached.

    It takes the keywords of `watch`, and is meant for ``with fidcheck.watch_all() as monitor:``. Each filter is a track
    of its own. One that is passed to `watch`, or made under a later ``watch_all``, belongs to that monitor.
    """
    require_function(fx, "fx")
    monitor = Monitor(**options)
    watch_everything(monitor, fx, replay, "block")
    return monitor


def watch_everything(monitor: Monitor, fx: Callable[..., Any] | None, replay: bool, scope: Scope) -> None:
    watcher = _Watcher(monitor, Link(recorder_of(monitor), fx, replay, scope))
    _patches.add(watcher)
    recorder_of(monitor).attach(watcher)


class _Watcher:
    def __init__(self, monitor: Monitor, link: Link) -> None:
        self._monitor, self._link = monitor, link
        self._met: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def adopt(self, target: Any, is_new: bool) -> bool:
        """Whether ``target`` is watched from now on."""
        found = adapter_for(target.__class__)
        if found is None or self._met.get(id(target)) is target:
            return False
        with suppress(TypeError):
            self._met[id(target)] = target
        try:
            if not (is_new or self._link.copied or self._link.scope == "command"):
                raise TypeError("it was made before watch_all(), or without __init__. Pass it to watch")
            found[0].attach(target, found[1], self._link)
        except Exception as error:
            self._monitor.history.note(str(error), unwatched=True)
        return interception_of(target) is not None

    def undo(self) -> None:
        _patches.remove(self)


class _Patches:
    """Wraps the adapters' classes for as long as there is a watcher, each as soon as its module has run."""

    def __init__(self) -> None:
        self._watchers: list[_Watcher] = []
        self._replaced: dict[tuple[type, str], tuple[Any, Any]] = {}
        self._lock = threading.RLock()

    def add(self, watcher: _Watcher) -> None:
        modules = {module for module, _ in adapters()}
        with self._lock:
            self._watchers.append(watcher)
            if len(self._watchers) == 1:
                for name in modules & sys.modules.keys():
                    self._patch(sys.modules[name])
                sys.meta_path.insert(0, self)

    def remove(self, watcher: _Watcher) -> None:
        with self._lock:
            self._watchers.remove(watcher)
            if self._watchers:
                return
            with suppress(ValueError):
                sys.meta_path.remove(self)
            while self._replaced:
                (cls, name), (original, wrapper) = self._replaced.popitem()
                if vars(cls).get(name) is wrapper:
                    delattr(cls, name) if original is None else setattr(cls, name, original)

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not any(name == module for module, _ in adapters()):
            return None
        finders = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        if spec is not None and spec.loader is not None and not isinstance(spec.loader, type):
            run = spec.loader.exec_module

            def run_and_patch(module: ModuleType) -> None:
                run(module)
                with self._lock:
                    if self._watchers:
                        self._patch(module)

            spec.loader.exec_module = run_and_patch  # type: ignore[method-assign]
        return spec

    def _patch(self, module: ModuleType) -> None:
        for cls in (getattr(module, name, None) for where, name in adapters() if where == module.__name__):
            for name in ("__init__", *_STEPS):
                own = vars(cls).get(name) if isinstance(cls, type) else None
                if (
                    cls is not None
                    and (cls, name) not in self._replaced
                    and (name == "__init__" or isinstance(own, FunctionType))
                ):
                    self._replaced[cls, name] = own, self._wrapper(name, getattr(cls, name))
                    setattr(cls, name, self._replaced[cls, name][1])

    def _wrapper(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def wrapper(target: Any, /, *args: Any, **kwargs: Any) -> Any:
            if interception_of(target) is None and not probing() and (latest := self._watchers[-1:]):
                direct = getattr(getattr(target, name), "__func__", None) is wrapper
                # An override that has begun cannot be begun again, so its first step goes unseen.
                if latest[0].adopt(target, name == "__init__") and name != "__init__" and direct:
                    return getattr(target, name)(*args, **kwargs)
            return method(target, *args, **kwargs)

        # pykalman reads its own signature, in a way that does not follow wraps.
        vars(wrapper)["__signature__"] = inspect.signature(method)
        return wrapper


_patches = _Patches()
