"""Intercept the methods of one object, and leave its attributes, its class and its copies as they are.

The object is moved to a private subclass that answers to the original's name. Wrappers in its
``__dict__`` would be copied by ``deepcopy``, ``pickle`` and filterpy's ``Saver``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

# around(name, function, stock, args, kwargs) runs in place of the method.
Around = Callable[[str, Callable[..., Any], bool, tuple[Any, ...], dict[str, Any]], Any]

_MARK = "_fidcheck_watcher"
_set_class = object.__dict__["__class__"].__set__


def watcher(target: Any) -> Any:
    """What was passed to `intercept` for this object, or ``None``."""
    owner, found = vars(type(target)).get(_MARK, (None, None))
    return found if owner is target else None


def intercept(target: Any, names: Iterable[str], owner: type | None, around: Around, mark: Any) -> Callable[[], None]:
    """Return the function that undoes it.

    With an ``owner``, its own methods are intercepted as "stock" even when an override calls them through
    ``super()``, and the override is intercepted as well.
    """
    original = target.__class__
    active = [True]

    def hooked(name: str, function: Callable[..., Any], stock: bool) -> Callable[..., Any]:
        def method(*args: Any, **kwargs: Any) -> Any:
            return around(name, function, stock, args, kwargs) if active else function(*args, **kwargs)

        vars(method)["__wrapped__"] = function
        method.__name__, method.__doc__ = name, function.__doc__
        return method

    class Outer:
        """A data descriptor, which comes before a replacement in the instance's ``__dict__``."""

        def __init__(self, name: str) -> None:
            self.name = name

        def __get__(self, instance: Any, cls: type | None = None) -> Any:
            name = self.name
            if instance is None:
                return getattr(original, name)
            attributes = vars(instance)
            if name in attributes:
                function, stock = attributes[name], owner is None
            else:
                method = getattr(original, name)
                function, stock = (
                    method.__get__(instance, original),
                    owner is None or method is getattr(owner, name),
                )
            return hooked(name, function, stock) if instance is target and callable(function) else function

        def __set__(self, instance: Any, value: Any) -> None:
            vars(instance)[self.name] = value

        def __delete__(self, instance: Any) -> None:
            if vars(instance).pop(self.name, self) is self:
                raise AttributeError(self.name)

    def inner(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(owner, name))
        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            function = getattr(super(layer, self), name)
            return (hooked(name, function, True) if self is target else function)(*args, **kwargs)

        return method

    def reduce_ex(self: Any, protocol: int) -> Any:
        # Copies and pickles are of the original class, and so are not watched.
        current = type(self)
        _set_class(self, original)
        try:
            return self.__reduce_ex__(protocol)
        finally:
            _set_class(self, current)

    names = list(names)
    bases: tuple[type, ...] = (original,)
    if owner is not None and original is not owner:
        layer: Any = _subclass(owner, (owner,), {name: inner(name) for name in names})
        bases = (original, layer)
    namespace: dict[str, Any] = {name: Outer(name) for name in names}
    namespace.update({"__class__": _Constant(original), "__reduce_ex__": reduce_ex, _MARK: (target, mark)})
    _set_class(target, _subclass(original, bases, namespace))

    def undo() -> None:
        active.clear()
        if watcher(target) is mark:
            _set_class(target, original)

    return undo


class _Constant:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __get__(self, instance: Any, cls: type | None = None) -> Any:
        return self._value

    def __set__(self, instance: Any, value: type) -> None:
        _set_class(instance, value)


def _subclass(model: type, bases: tuple[type, ...], namespace: dict[str, Any]) -> type:
    names = {"__module__": model.__module__, "__qualname__": model.__qualname__, "__doc__": model.__doc__}
    # type.__new__ bypasses a metaclass that would register the subclass or rewrite its __init__.
    made: type = type.__new__(type(model), model.__name__, bases, {**names, "__slots__": (), **namespace})
    return made
