"""Intercept the methods of one object, and leave its attributes, its class and its copies as they are.

The object is moved to a private subclass that answers to the original's name. Wrappers in its
``__dict__`` would be copied by ``deepcopy``, ``pickle`` and filterpy's ``Saver``.
"""

from __future__ import annotations

import functools
from abc import ABCMeta
from collections.abc import Callable, Iterable
from typing import Any

# around(name, function, stock, args, kwargs) runs in place of the method.
Around = Callable[[str, Callable[..., Any], bool, tuple[Any, ...], dict[str, Any]], Any]

_MARK = "_fidcheck_interception"
_set_class = object.__dict__["__class__"].__set__


def interception_of(target: Any) -> Interception | None:
    found: Interception | None = vars(type(target)).get(_MARK)
    return found if found is not None and found.target is target else None


class Interception:
    """With an ``owner``, its own methods are intercepted as "stock" even when an override calls them through
    ``super()``, and the override is intercepted as well. ``watcher`` is for the caller to recognise it by.
    """

    def __init__(self, target: Any, names: Iterable[str], owner: type | None, around: Around, watcher: Any) -> None:
        self.target, self.watcher = target, watcher
        self._original, self._owner, self._around = target.__class__, owner, around
        self._active = True
        #: Whether the object has been copied or pickled.
        self.on_copy: Callable[[], None] = lambda: None
        names = list(names)
        namespace: dict[str, Any] = {name: _Method(name, self.lookup) for name in names}
        namespace |= {"__class__": _Constant(self._original), "__reduce_ex__": self._reducer(), _MARK: self}
        layers = {} if owner is None or owner is self._original else {owner: self._stock_layer(owner, names)}
        _set_class(target, _private_subclass(self._original, namespace, layers))

    def undo(self) -> None:
        self._active = False
        if interception_of(self.target) is self:
            _set_class(self.target, self._original)

    def lookup(self, instance: Any, name: str) -> Any:
        """The method as the object would have it, intercepted."""
        if instance is None:
            return getattr(self._original, name)
        attributes = getattr(instance, "__dict__", {})
        if name in attributes:
            function, stock = attributes[name], self._owner is None
        else:
            function = getattr(super(type(instance), instance), name)
            stock = self._owner is None or getattr(self._original, name) is getattr(self._owner, name)
            if stock:
                function = getattr(self._original, name).__get__(instance, self._original)
        return self._hooked(name, function, stock) if instance is self.target and callable(function) else function

    def _hooked(self, name: str, function: Callable[..., Any], stock: bool) -> Callable[..., Any]:
        def method(*args: Any, **kwargs: Any) -> Any:
            return self._around(name, function, stock, args, kwargs) if self._active else function(*args, **kwargs)

        vars(method)["__wrapped__"] = function
        method.__name__, method.__doc__ = name, function.__doc__
        return method

    def _stock_layer(self, owner: type, names: list[str]) -> type:
        """A class to stand just before ``owner`` in the order of lookup."""

        def stock(name: str) -> Callable[..., Any]:
            @functools.wraps(getattr(owner, name))
            def method(instance: Any, *args: Any, **kwargs: Any) -> Any:
                function = getattr(owner, name).__get__(instance, owner)
                return (self._hooked(name, function, True) if instance is self.target else function)(*args, **kwargs)

            return method

        return type(owner.__name__, (), {"__slots__": (), **{name: stock(name) for name in names}})

    def _reducer(self) -> Callable[[Any, int], Any]:
        def reduce_ex(instance: Any, protocol: int) -> Any:
            # Copies and pickles are of the original class, and so are not watched.
            self.on_copy()
            reduced = self._original.__reduce_ex__(instance, protocol)
            if isinstance(reduced, str):
                return reduced
            make, *arguments = (
                self._original if item is type(instance) else item for item in (reduced[0], *reduced[1])
            )
            return make, tuple(arguments), *reduced[2:]

        return reduce_ex


class _Method:
    """A data descriptor, which comes before a replacement in the instance's ``__dict__``."""

    def __init__(self, name: str, lookup: Callable[[Any, str], Any]) -> None:
        self._name, self._lookup = name, lookup

    def __get__(self, instance: Any, cls: type | None = None) -> Any:
        return self._lookup(instance, self._name)

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __delete__(self, instance: Any) -> None:
        if vars(instance).pop(self._name, self) is self:
            raise AttributeError(self._name)


class _Constant:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __get__(self, instance: Any, cls: type | None = None) -> Any:
        return self._value

    def __set__(self, instance: Any, value: type) -> None:
        _set_class(instance, value)


class _Unannounced:
    """Next in line after the private subclass, it keeps the user's ``__init_subclass__`` from running."""

    __slots__ = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        pass


def _private_subclass(original: type, namespace: dict[str, Any], layers: dict[type, type]) -> type:
    """Each of ``layers`` is looked up just before its key."""

    def mro(cls: type) -> list[type]:
        inherited = (each for base in original.__mro__ for each in (layers.get(base), base) if each is not None)
        return [cls, _Unannounced, *inherited]

    meta: Any = type(type(original).__name__, (type(original),), {"mro": mro})
    names = {"__module__": original.__module__, "__qualname__": original.__qualname__, "__doc__": original.__doc__}
    # A framework's metaclass would register the subclass or rewrite its __init__, so only Python's own is run.
    base: Any = ABCMeta if isinstance(original, ABCMeta) else type
    made: type = base.__new__(meta, original.__name__, (original,), {**names, "__slots__": (), **namespace})
    return made
