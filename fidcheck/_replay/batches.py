"""Read a call's numbers. A batch, with x as (N, n) and P as (N, n, n), is N targets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._sealed.call import Invocation
from .parts import Parts
from .places import Place, numbers_in
from .replay import Numbers


class Inputs(NamedTuple):
    """As the user has them. A measurement may be missing."""

    x: Array | None
    P: Array | None
    z: list[Array | None]


def split(x: Array, P: Array, zs: list[Array], new_x: Array, new_P: Array) -> Iterator[tuple[Numbers, int | None]]:
    """For each target: its numbers, and its row if it is one of a batch."""
    if new_P.ndim < 3:
        z = np.concatenate([each.ravel() for each in zs]) if zs else None
        yield Numbers(x.ravel(), _square(P), z, new_x.ravel(), _square(new_P)), None
        return
    count = len(new_x)
    for k in range(count):
        # One P, or one x, may stand for all.
        own = [
            each[k % len(each)] if each.ndim >= least else each for each, least in [(x, new_x.ndim), (P, 3), (new_P, 3)]
        ]
        z = np.concatenate([(each[k] if len(each) == count else each).ravel() for each in zs]) if zs else None
        yield Numbers(own[0].ravel(), own[1], z, new_x[k].ravel(), own[2]), k


def _square(P: Array) -> Array:
    return P.reshape((math.isqrt(P.size),) * 2)


def one_row(call: Invocation, parts: Parts, k: int, count: int) -> dict[Place, Array]:
    """x and z have a row for each target, and any other stack of as many matrices has a matrix."""
    return {
        place: values[k : k + 1]
        for place, values in numbers_in(call).items()
        if (values.ndim == 3 or place in (*parts.x, *parts.z)) and values.shape[:1] == (count,)
    }
