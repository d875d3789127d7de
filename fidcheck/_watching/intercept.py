"""Intercept the methods of one object, and leave its class, its methods, its attributes and its copies as they are.

The methods' functions are diverted, for all instances alike. A call then looks for an `Interception` on its instance,
and goes straight on if there is none.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType, MethodDescriptorType, MethodType
from typing import Any, NamedTuple

from .diversion import Diversion, divert, plain_function, stand_in

# around(name, function, stock, args, kwargs) runs in place of the method.
Around = Callable[[str, Callable[..., Any], bool, tuple[Any, ...], dict[str, Any]], Any]


class _Attributes(dict[str, Any]):
    """Stands in for a watched object's ``__dict__``, to hold its interception where no attribute shows it.

    A table of watched objects would keep alive every filter that its own model refers to.
    """

    __slots__ = ("interception",)
    interception: Interception

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # Copies and pickles get a plain dict, and so are not watched.
        self.interception.on_copy()
        return dict, (), None, None, iter(self.items())


# For objects that have no __dict__.
_by_identity: dict[int, Interception] = {}


def interception_of(target: object) -> Interception | None:
    try:
        attributes = object.__getattribute__(target, "__dict__")
    except AttributeError:
        return _by_identity.get(id(target))
    return (
        attributes.interception
        if type(attributes) is _Attributes and attributes.interception.target is target
        else None
    )


class _Role(NamedTuple):
    name: str
    stock: bool
    # It gives way to a replacement of the method in the instance.
    replaceable: bool


class Interception:
    """With an ``owner``, its own methods are intercepted as "stock" even when an override calls them through
    ``super()``, and the override is intercepted as well. ``watcher`` is for the caller to recognise it by.
    """

    def __init__(self, target: object, names: Iterable[str], owner: type | None, around: Around, watcher: Any) -> None:
        self.target, self.watcher, self.around = target, watcher, around
        #: Called when the object is copied deeply, or pickled.
        self.on_copy: Callable[[], None] = lambda: None
        self.roles: dict[FunctionType, _Role] = {}
        self._names, self._owner = frozenset(names), owner
        self._held: list[tuple[Diversion, object]] = []
        self._replacements: dict[str, Any] = {}
        for name in self._names:
            self._intercept(inspect.getattr_static(type(target), name, None), _Role(name, owner is None, True))
            if owner is not None:
                self._intercept(inspect.getattr_static(owner, name, None), _Role(name, True, False))
        if hasattr(target, "__dict__"):
            attributes = _Attributes(vars(target))
            attributes.interception = self
            object.__setattr__(target, "__dict__", attributes)
        else:
            _by_identity[id(target)] = self
        self._attributes: dict[str, Any] = getattr(target, "__dict__", {})
        self._own_names = self._attributes.keys()
        self._notice_replacements()

    def undo(self) -> None:
        if interception_of(self.target) is self and _by_identity.pop(id(self.target), None) is None:
            object.__setattr__(self.target, "__dict__", dict(vars(self.target)))
        while self._held:
            diversion, user = self._held.pop()
            diversion.release(user)

    def hold(self, diversion: Diversion, user: object) -> None:
        """Release it when this is undone."""
        self._held.append((diversion, user))

    def call(self, diversion: Diversion, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """``args`` begin with the object."""
        role, original = self.roles[diversion.function], diversion.original
        if not self._own_names.isdisjoint(self._names):
            self._notice_replacements()
            if role.replaceable and role.name in self._attributes:
                return original(*args, **kwargs)
        return self.around(role.name, MethodType(original, self.target), role.stock, args[1:], kwargs)

    def _intercept(self, attribute: Any, role: _Role) -> None:
        if isinstance(attribute, MethodDescriptorType):
            attribute = stand_in(attribute)
        if (
            not isinstance(attribute, staticmethod | classmethod)
            and (function := plain_function(attribute)) is not None
        ):
            self.roles[function] = role
            self._held.append((divert(function, route, self), self))

    def _notice_replacements(self) -> None:
        """A method may be replaced in the instance, as by ``kf.predict = my_predict``."""
        for name in self._names & self._attributes.keys():
            value, stock = self._attributes[name], self._owner is None
            if self._replacements.get(name) is value:
                continue
            self._replacements[name] = value
            if type(value) is MethodType and value.__self__ is self.target and value.__func__ not in self.roles:
                self._intercept(value.__func__, _Role(name, stock, False))
            elif type(value) is FunctionType and plain_function(value):
                listener = _Replacement(self, name, stock)
                self._held.append((listen(value, listener), listener))


class Listener:
    """Hears of every call of a function, whoever makes it."""

    def before(self, function: FunctionType, args: tuple[Any, ...]) -> bool:
        """Returns whether an interception may see this call."""
        return True

    def instead(self, original: FunctionType) -> Callable[..., Any] | None:
        """What to call in place of the function, if anything."""
        return None

    def after(self, original: FunctionType, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        """Not called if the function has raised."""


class _Replacement(Listener):
    """A plain function that stands in for a method of one object."""

    def __init__(self, interception: Interception, name: str, stock: bool) -> None:
        self._around, self._name, self._stock = interception.around, name, stock

    def instead(self, original: FunctionType) -> Callable[..., Any]:
        return lambda *args, **kwargs: self._around(self._name, original, self._stock, args, kwargs)


def listen(function: FunctionType, listener: Listener) -> Diversion:
    """It is only referred to weakly."""
    return divert(function, route, listener, listens=True)


def route(diversion: Diversion, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Where every call of a diverted function goes."""
    listeners = (
        [listener for each in diversion.listeners if (listener := each()) is not None] if diversion.listeners else ()
    )
    instead = _instead(diversion, listeners, args) if listeners else None
    interception = interception_of(args[0]) if args and instead is None else None
    if interception is not None and diversion.function in interception.roles:
        result = interception.call(diversion, args, kwargs)
    else:
        result = (instead or diversion.original)(*args, **kwargs)
    for listener in listeners:
        listener.after(diversion.original, args, kwargs, result)
    return result


def _instead(diversion: Diversion, listeners: Sequence[Listener], args: tuple[Any, ...]) -> Callable[..., Any] | None:
    """Tell the listeners of a call. Returns what to call without any interception, if one of them says so."""
    seen = all([listener.before(diversion.function, args) for listener in listeners])  # noqa: C419 (all must hear)
    substitute = next(filter(None, (listener.instead(diversion.original) for listener in listeners)), None)
    return substitute or (None if seen else diversion.original)
