"""Attach to an object that no adapter knows: any of its methods may turn out to be a predict or an update."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from types import FunctionType
from typing import Any

from .._monitoring.handwritten import Handwritten
from .._probing.reach import is_from_a_library
from .._replay.given import Options, are_names
from .._replay.names import BY_HAND
from .diversion import plain_function
from .intercept import Listener
from .link import Link

KEYWORDS = ("x", "P", "z", "predict", "update", "hx", "Q", "R")
_BY_HAND = "Any filter can use the generic protocol: make a fidcheck.Monitor, and call its predict and update"


def attach(target: Any, link: Link, keywords: Mapping[str, Any]) -> None:
    named = [name for key in ("predict", "update") for name in _names(keywords.get(key), key)]
    methods = methods_of(type(target))
    for name in named:
        if name not in methods and plain_function(getattr(target, name, None)) is None:
            raise ValueError(f"this {type(target).__name__} has no method {name!r} that is written in Python")
    if isinstance(target, type | FunctionType) or not (methods or named):
        what = f"the class {target.__name__} itself" if isinstance(target, type) else f"a {type(target).__name__}"
        way = "Pass a function to monitor.wrap" if isinstance(target, FunctionType) else _BY_HAND
        raise TypeError(f"no adapter can watch {what}. {way}")
    if (key := f"{__name__} {id(type(target))}") not in link.shared:
        link.shared[key] = watcher(link, type(target).__name__, options_from(keywords, link))
    filter_: Handwritten = link.shared[key]

    def around(name: str, method: Any, stock: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        function, own = (method.__func__, (target,)) if inspect.ismethod(method) else (method, ())
        return filter_.call(function, (*own, *args), kwargs, name in named)

    names = named if keywords.get("predict") and keywords.get("update") else [*methods, *named]
    link.intercept_with(target, names, around)
    # These are not told which object they are called on.
    for name in names:
        if isinstance(inspect.getattr_static(target, name), staticmethod | classmethod):
            link.listen(methods[name], Everywhere(filter_, name in named), target)


class Everywhere(Listener):
    """Sends a function's calls through the filter, whoever makes them."""

    def __init__(self, filter_: Handwritten, named: bool) -> None:
        self._filter, self._named = filter_, named

    def instead(self, original: FunctionType, args: tuple[Any, ...]) -> Callable[..., Any]:
        return lambda *args, **kwargs: self._filter.call(original, args, kwargs, self._named)


def watcher(link: Link, noun: str, options: Options) -> Handwritten:
    filter_ = Handwritten(link.recorder, options, lambda owner: link.track(noun, made=owner))

    def look() -> None:
        if (text := filter_.update_without_P) is not None:
            filter_.gap(text)
        if not filter_.kinds and filter_.calls:
            way = f"Instead, {BY_HAND}" if "P" in options.names else 'Name them, as in x="mu", P="sigma"'
            filter_.gap(
                filter_.hindrance
                or f"no predict or update was found in {noun}: no method changed a covariance matrix and a state that "
                f"are its attributes or arguments. {way}. If it holds a library's filter, pass that: watch(tracker.kf)"
            )

    link.recorder.before_review(look)
    return filter_


def options_from(keywords: Mapping[str, Any], link: Link) -> Options:
    names = {role: keywords[role] for role in ("x", "P", "z") if keywords.get(role) is not None}
    for role, name in names.items():
        if not are_names(role, name):
            several = ", or a list of them" * (role != "P")
            raise ValueError(f"{role} must be the name of an attribute or an argument{several}, not {name!r:.60}")
    return Options(names, link.fx, keywords.get("hx"), keywords.get("Q"), keywords.get("R"), link.rules.pure)


def methods_of(cls: type) -> dict[str, FunctionType]:
    """The user's own, which are written in Python."""
    found = {}
    for base in reversed(cls.__mro__):
        for name, item in vars(base).items() if not is_from_a_library(base) else ():
            inner = item.__func__ if isinstance(item, staticmethod | classmethod) else item
            if (name == "__call__" or not name.startswith("__")) and (function := plain_function(inner)) is not None:
                found[name] = function
    return found


def _names(given: str | Iterable[str] | None, keyword: str) -> list[str]:
    names = (
        [] if given is None else [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    )
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{keyword} must be the name of a method, or a list of them, not {given!r:.60}")
    return names
