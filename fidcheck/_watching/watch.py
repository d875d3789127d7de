"""Attach a monitor to given filters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._measures.settings import require_function
from .._monitoring.monitor import Monitor, recorder_of
from .link import Link
from .registry import Adapter, adapter_for


def watch(*filters: Any, fx: Callable[..., Any] | None = None, replay: bool = False, **options: Any) -> Monitor:
    """Check every step of a filterpy, Stone Soup or pykalman filter, which computes the same bits as before.

    ``fx(x, ...)``, (n,) to (n,), is the dynamics of a filter that does not know its own; it gets those of
    ``predict``'s arguments that it takes. ``replay=True`` finds them by rerunning the filter's own
    ``predict`` on a scratch copy. Stone Soup's predictor and updater are passed together. The other
    keywords are those of `Monitor`.
    """
    require_function(fx, "fx")
    targets = [item for entry in filters for item in (entry if isinstance(entry, list | tuple) else [entry])]
    if not targets:
        raise TypeError("watch needs a filter")
    matches = [_require_adapter(target) for target in targets]
    log = options.pop("log", None)
    monitor = Monitor(**options)
    link = Link(monitor, fx, replay, labelled=len(targets) > 1)
    try:
        for target, (adapter, owner) in zip(targets, matches, strict=True):
            adapter.attach(target, owner, link)
        # Last, so that a refusal leaves no file behind.
        recorder_of(monitor).open_log(log)
    except BaseException:
        monitor.detach()
        raise
    return monitor


def _require_adapter(target: Any) -> tuple[Adapter, type]:
    found = adapter_for(target.__class__)
    if found is None:
        what = f"the class {target.__name__} itself" if isinstance(target, type) else f"a {type(target).__name__}"
        raise TypeError(
            f"no adapter can watch {what}. Any filter can use the generic protocol: make a fidcheck.Monitor, "
            "and call its predict and update at each step, or its wrap once"
        )
    return found
