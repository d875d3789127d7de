"""Find the adapter for a filter, and attach a monitor through it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Protocol

from ._alerts import INTERNAL, logger
from ._link import Link
from ._model import describe
from ._monitor import Monitor
from ._settings import as_function

# Every monitor that `watch` makes is passed to these. The command line sums them up.
listeners: list[Callable[[Monitor], None]] = []


class Adapter(Protocol):
    CLASSES: Mapping[str, Sequence[str]]

    def attach(self, target: Any, owner: type, link: Link) -> None: ...


def watch(*filters: Any, fx: Callable[..., Any] | None = None, replay: bool = False, **options: Any) -> Monitor:
    """Check every step of a filterpy, Stone Soup or pykalman filter, which computes the same bits as before.

    ``fx(x, ...)``, (n,) to (n,), is the dynamics of a filter that does not know its own; it gets those of
    ``predict``'s arguments that it takes. ``replay=True`` finds them by rerunning the filter's own
    ``predict`` on a scratch copy. Stone Soup's predictor and updater are passed together. The other
    keywords are those of `Monitor`.
    """
    as_function(fx, "fx")
    targets = [item for entry in filters for item in (entry if isinstance(entry, list | tuple) else [entry])]
    if not targets:
        raise TypeError("watch needs a filter")
    matches = [_adapter_for(target) for target in targets]
    log = options.pop("log", None)
    monitor = Monitor(**options)
    link = Link(monitor, fx, replay, labelled=len(targets) > 1)
    try:
        for target, (adapter, owner) in zip(targets, matches, strict=True):
            adapter.attach(target, owner, link)
        # Last, so that a refusal leaves no file behind.
        monitor._open_log(log)
    except BaseException:
        monitor.detach()
        raise
    for listener in listeners:
        listener(monitor)
    return monitor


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
            logger.warning("the adapter %r could not be loaded: %s", entry.name, describe(error))
    return found


def owner_of(cls: type) -> tuple[Adapter, type] | None:
    for base in cls.__mro__:
        adapter = adapters().get((base.__module__, base.__qualname__))
        if adapter is not None:
            if base.__module__ != "__main__":
                INTERNAL.add(base.__module__.partition(".")[0])
            return adapter, base
    return None


def _adapter_for(target: Any) -> tuple[Adapter, type]:
    found = owner_of(target.__class__)
    if found is None:
        what = f"the class {target.__name__} itself" if isinstance(target, type) else f"a {type(target).__name__}"
        raise TypeError(
            f"no adapter can watch {what}. Any filter can use the generic protocol: make a fidcheck.Monitor, "
            "and call its predict and update at each step, or its wrap once"
        )
    return found
