"""Read a call's numbers. A batch, with x as (N, n) and P as (N, n, n), is N targets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._math.arrays import Array
from .parts import Parts
from .places import numbers_in, replace
from .replay import Numbers
from .scratch import Copier, Scratch


def split(
    frozen: Scratch, parts: Parts, given: list[Array], shown: tuple[Any, Any], copier: Copier
) -> Iterator[tuple[Numbers, Callable[[], Scratch], bool]]:
    """For each target: its numbers, what makes the call for it alone, and whether it is one of a batch."""
    (x, P, *zs), (new_x, new_P) = given, (np.array(each, float) for each in shown)
    if new_P.ndim < 3:
        z = np.concatenate([each.ravel() for each in zs]) if zs else None
        yield Numbers(x.ravel(), _square(P), z, new_x.ravel(), _square(new_P)), lambda: frozen, False
        return
    count = len(new_x)
    for k in range(count):
        # One P, or one x, may stand for all.
        own = [
            each[k % len(each)] if each.ndim >= least else each for each, least in [(x, new_x.ndim), (P, 3), (new_P, 3)]
        ]
        z = np.concatenate([(each[k] if len(each) == count else each).ravel() for each in zs]) if zs else None
        yield (
            Numbers(own[0].ravel(), own[1], z, new_x[k].ravel(), own[2]),
            partial(_alone, frozen, parts, k, count, copier),
            True,
        )


def _square(P: Array) -> Array:
    return P.reshape((math.isqrt(P.size),) * 2)


def _alone(frozen: Scratch, parts: Parts, k: int, count: int, copier: Copier) -> Scratch:
    """x and z have a row for each target, and any other stack of as many matrices has a matrix."""
    call, vectors = copier(frozen.fresh()), (parts.x, *parts.z)
    for place, values in numbers_in(call).items():
        if (values.ndim == 3 or place in vectors) and values.shape[:1] == (count,):
            replace(call, place, lambda old, values=values: values[k : k + 1].copy())  # type: ignore[misc]
    return Scratch(call, copier)
