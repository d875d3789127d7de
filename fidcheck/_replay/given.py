"""What the user has said of a hand-written filter, and that bound to one call."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._roads.arguments import forward, signature
from .parts import Parts
from .places import Call, get, read


class Options(NamedTuple):
    """The user's keywords: the names of x, P and z, and any model or noise that is given."""

    names: Mapping[str, str] = {}
    fx: Callable[..., Any] | None = None
    hx: Callable[..., Any] | None = None
    Q: Any = None
    R: Any = None


class Given(NamedTuple):
    """What the user has said of a function's model, with the call's arguments bound."""

    model: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012 (never written)
    noise: Any = None
    # The user's own function, which `model` calls.
    source: Any = None


def given_for(function: Callable[..., Any], parts: Parts, options: Options, copy: Callable[[], Call]) -> Given:
    """``copy`` makes one of the call, as it was before it ran."""
    model, noise = (options.fx, options.Q) if parts.kind == "predict" else (options.hx, options.R)
    if noise is None and parts.kind == "predict" and parts.idle is not None:
        # It has a Q that it never adds, which the audit then names.
        noise = read(copy(), parts.idle)
    if model is None:
        return Given(noise=noise)
    # It gets the further arguments: those that are not the filter, its x, its P or its z.
    call, names, whole = copy(), positional_names(function), signature(function)
    taken = {place[:2] for place in (parts.x, parts.P, *parts.z)} | ({(0, 0)} if names[:1] == ["self"] else set())
    args = tuple(value for k, value in enumerate(call.args) if (0, k) not in taken)
    kwargs = {name: value for name, value in call.kwargs.items() if (1, name) not in taken}
    gone = {names[key] if root == 0 and key < len(names) else key for root, key in taken}
    offered = whole and inspect.Signature([each for name, each in whole.parameters.items() if name not in gone])
    args, forwarded = forward(signature(model, 1), offered, args, kwargs)
    shape = np.shape(get(call, parts.x))
    in_shape = functools.partial(_in_shape, model, shape if len(shape) < 3 else shape[1:])
    return Given(in_shape, args, dict(forwarded), noise, model)


def positional_names(function: Callable[..., Any]) -> list[str]:
    found = signature(function)
    return [name for name, each in (found.parameters if found else {}).items() if each.kind < each.VAR_POSITIONAL]


def _in_shape(model: Callable[..., Any], shape: tuple[int, ...], x: Array, *args: Any, **kwargs: Any) -> Any:
    return model(x.reshape(shape) if x.size == math.prod(shape) else x, *args, **kwargs)
