"""What the user has said of a hand-written filter, and that bound to one call."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._sealed.call import Invocation
from .._steps.arguments import forward, signature
from .parts import Parts

# A larger argument is a table, and is not copied.
_MOST_KEPT = 1 << 14


class Options(NamedTuple):
    """The user's keywords: the names of x, P and z, and any model or noise that is given."""

    names: Mapping[str, str | Sequence[str]] = {}
    fx: Callable[..., Any] | None = None
    hx: Callable[..., Any] | None = None
    Q: Any = None
    R: Any = None
    pure: tuple[Any, ...] = ()

    def has_model_for(self, kind: str) -> bool:
        """Whether such a step can be checked without a replay."""
        return self.fx is not None if kind == "predict" else self.hx is not None and self.R is not None


def are_names(role: str, given: object) -> bool:
    """A state or a measurement may lie in several places."""
    is_a_list = role != "P" and isinstance(given, list | tuple) and len(given) > 0
    return all(isinstance(each, str) for each in given) if is_a_list else isinstance(given, str)  # type: ignore[attr-defined]


class Given(NamedTuple):
    """What the user has said of a function's model, with the call's arguments bound."""

    model: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012 (never written)
    noise: Any = None
    # The user's own function, which `model` calls.
    source: Any = None


def kept_arguments(call: Invocation) -> Invocation:
    """For the user's own model, which is called after the step may have written to them."""

    def kept(item: Any) -> Any:
        size = item.size if type(item) is np.ndarray else len(item) if type(item) in (list, dict) else math.inf
        return item.copy() if size <= _MOST_KEPT else item

    return Invocation([kept(each) for each in call.args], {name: kept(each) for name, each in call.kwargs.items()})


def given_for(
    function: Callable[..., Any], parts: Parts, options: Options, call: Invocation | None, shape: tuple[int, ...]
) -> Given:
    """``call`` has the arguments from before it ran, and ``shape`` is that in which the user has x."""
    model, noise = (options.fx, options.Q) if parts.kind == "predict" else (options.hx, options.R)
    if model is None or call is None:
        return Given(noise=noise)
    # It gets the further arguments: those that are not the filter, its x, its P or its z.
    names, whole = positional_names(function), signature(function)
    taken = {place[:2] for place in (*parts.x, parts.P, *parts.z)} | ({(0, 0)} if names[:1] == ["self"] else set())
    args = tuple(value for k, value in enumerate(call.args) if (0, k) not in taken)
    kwargs = {name: value for name, value in call.kwargs.items() if (1, name) not in taken}
    gone = {names[key] if root == 0 and key < len(names) else key for root, key in taken}
    offered = whole and inspect.Signature([each for name, each in whole.parameters.items() if name not in gone])
    args, forwarded = forward(signature(model, 1), offered, args, kwargs)
    in_shape = functools.partial(_in_shape, model, shape if len(shape) < 3 else shape[1:])
    return Given(in_shape, args, dict(forwarded), noise, model)


def positional_names(function: Callable[..., Any]) -> list[str]:
    found = signature(function)
    return [name for name, each in (found.parameters if found else {}).items() if each.kind < each.VAR_POSITIONAL]


def _in_shape(model: Callable[..., Any], shape: tuple[int, ...], x: Array, *args: Any, **kwargs: Any) -> Any:
    return model(x.reshape(shape) if x.size == math.prod(shape) else x, *args, **kwargs)
