"""Choose the moments at which the harm is worked out, and the truths that the shadow is given."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from .._math.square_root import SquareRoot
from .tape import Predict, Reference, Stretch, Update

# In each half of the run.
_EARLIER, _LATER = 50, 80
# A truth gives a row for each state, and its neighbours tell nearly the same.
_MOST_TRUTHS = 400

Item = TypeVar("Item")


class Mark(NamedTuple):
    time: float
    root: SquareRoot  # of the filter's P
    later: bool  # it lies in the later half of its stretch


def choose_marks(stretches: list[Stretch]) -> dict[int, bool]:
    """By the identity of an entry, whether it lies in a later half. Each is the last before a predict."""
    earlier, later = [], []
    for stretch in stretches:
        static = not any(isinstance(entry, Predict) for entry in stretch)
        ends = [
            entry
            for entry, following in zip(stretch[1:], [*stretch[2:], None], strict=True)
            if entry.root.rank and (following is None or isinstance(following, Update if static else Predict))
        ]
        earlier += ends[: len(ends) // 2]
        later += ends[len(ends) // 2 :]
    return {
        id(entry): late
        for part, count, late in [(earlier, _EARLIER, False), (later, _LATER, True)]
        for entry in _spread(part, count)
    }


def choose_truths(stretches: list[Stretch]) -> set[int]:
    truths = [entry for stretch in stretches for entry in stretch if isinstance(entry, Reference)]
    return set(map(id, _spread(truths, _MOST_TRUTHS)))


def _spread(items: list[Item], count: int) -> list[Item]:
    """One from each of ``count`` equal parts. Even spacing could fall in step with a sensor's period."""
    if len(items) <= count:
        return items
    places = (np.arange(count) + np.random.default_rng(0).random(count)) * len(items) / count
    return [items[k] for k in np.unique(places.astype(int))]
