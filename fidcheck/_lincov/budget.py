"""Carry one covariance for each source of error through a study's gains."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._audit.slips import Arithmetic
from .._math.arrays import Array
from .._records.study import INITIAL, NOISE
from .stages import Leg, Stage


def budgets(stages: Iterable[Stage], P: Array, names: Iterable[str]) -> dict[float, dict[str, Array]]:
    """For each time that was reached, after all of its events. ``names`` are the events'."""
    sources = list(dict.fromkeys([INITIAL, NOISE, *names]))
    parts, found = np.array([P, *[0 * P] * (len(sources) - 1)]), dict[float, Array | None]()
    for stage in stages:
        reached: dict[float, Array | None] = {}
        for piece in stage.pieces:
            moved = [
                _moved(parts, leg, sources.index(piece.source)) if isinstance(leg, Leg) else None for leg in piece.legs
            ]
            reached |= dict(zip(piece.times.tolist(), moved, strict=True))
            parts = parts if moved[-1] is None else moved[-1]
        found |= {time: reached.get(time) for time in stage.times.tolist()}
    return {time: dict(zip(sources, each, strict=True)) for time, each in found.items() if each is not None}


def _moved(parts: Array, leg: Leg, source: int) -> Array:
    prior = leg.expansion.propagation.prior
    moved_root, N = Arithmetic(prior, leg.expansion.J, leg.expansion.N, leg.K, None).columns()
    G = prior.weights(moved_root.T).T
    moved = G @ parts @ G.T
    moved[source] += N.dot(N.T)
    symmetric: Array = (moved + moved.transpose(0, 2, 1)) / 2
    return symmetric
