"""Carry one covariance for each source of error through a study's gains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._math.arrays import Array
from .._records.study import Point
from .legs import Leg
from .stages import Stage


def points(stages: Sequence[Stage], sources: Sequence[str]) -> Iterator[Point | None]:
    """For each record: the nominal and the budgets, if it was reached. The first source is the first covariance."""
    first = stages[0].start.joint
    parts, n = np.zeros((len(sources), len(first), len(first))), len(first) // 2
    parts[0] = first.dot(first.T)
    for stage in stages:
        reached = {}
        for piece in stage.pieces:
            before = parts
            for leg in (each for each in piece.legs if isinstance(each, Leg)):
                parts = _moved(before, leg, sources.index(piece.source))
                reached[leg.end.at.time] = Point(leg.end.at.x.copy(), parts[:, n:, n:].copy(), parts[:, :n, :n].copy())
        yield from (reached.get(time) for time in stage.times.tolist())


def delta_vs(stages: Sequence[Stage]) -> dict[str, tuple[Array, Array]]:
    """Each targeting's nominal dv, and the covariance of what is commanded. A name that comes again is numbered."""
    found: dict[str, tuple[Array, Array]] = {}
    for stage in stages:
        if isinstance(leg := stage.legs[0], Leg) and leg.dv is not None:
            names = (stage.source + f" #{k}" * (k > 1) for k in range(1, len(found) + 2))
            columns = leg.taylor.G.dot(stage.start.estimate)
            found[next(name for name in names if name not in found)] = leg.dv.copy(), columns.dot(columns.T)
    return found


def _moved(parts: Array, leg: Leg, source: int) -> Array:
    T, W = leg.joint_map()
    moved = T @ parts @ T.T
    moved[source] += W.dot(W.T)
    symmetric: Array = (moved + moved.transpose(0, 2, 1)) / 2
    return symmetric
