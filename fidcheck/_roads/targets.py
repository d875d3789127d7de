"""Tell apart the targets that go through one stateless filter.

A step belongs to the track whose last result it starts from. One that starts somewhere else is either a new target or
the same filter begun again. It is taken for the latter, until a step goes back to a result that had been left.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._carried.continuity import StepEnd
from .._math.arrays import Array
from .reading import read_P
from .step import Step
from .track import Track

# An x is a track's own within so many σ, and unrelated to it beyond so many.
_SAME_X, _UNRELATED = 1e-4, 8.0
# Tracks that are remembered at a time, and before it is known that there are several.
_MOST_TRACKS, _MOST_LEFT = 2000, 256
_ELSEWHERE = "x and P were replaced, as for another target or a new run"


class _Distance(NamedTuple):
    """Of a step's start from a track's last result."""

    x: float  # in σ; infinite if the sizes differ
    same_P: bool

    @property
    def is_none(self) -> bool:
        return self.same_P and self.x < _SAME_X


class Targets:
    def __init__(self, first: Track, on_split: Callable[[str | None], None]) -> None:
        """``on_split`` is told the label that the steps have had, once they turn out to be those of several."""
        self._label, self._origin, self._on_split = first.label, first.origin, on_split
        self._tracks, self._at = [first], 0
        self._named: dict[Hashable, Track] = {}
        self._numbers = itertools.count(1)
        self.several = False

    def named(self, name: Hashable) -> Track:
        if name not in self._named:
            if len(self._named) >= _MOST_TRACKS:
                del self._named[next(iter(self._named))]
            self._named[name] = Track(name if isinstance(name, str) else f"track {name}", self._origin)
        self._named[name] = self._named.pop(name)
        return self._named[name]

    def known_as(self, name: object) -> Track | None:
        return self._named.get(name) if isinstance(name, Hashable) else None

    def choose(self, step: Step) -> Track:
        try:
            P, end = read_P(step), self._tracks[0].end
            if len(self._tracks) == 1 and not (self.several or step.batched) and end and end.has_left(P):
                return self._tracks[0]
            x = np.asarray(step.x, float).ravel()
        except (TypeError, ValueError):
            return self._tracks[self._at]
        if step.batched and not self.several:
            self._split()
        # Targets mostly take turns, so the search goes on from the last one.
        count, distances = len(self._tracks), {}
        for turn in range(count):
            k = (self._at + step.batched + turn) % count
            distances[k] = _distance(self._tracks[k].end, x, P)
            if distances[k].is_none:
                return self._resumed(k)
        nearest = min(distances, key=lambda k: (not distances[k].same_P, distances[k].x))
        if not self.several:
            return self._resumed(nearest) if self._is_back_at(nearest, distances) else self._only(step, P, distances)
        # The user may have edited x or P, but not both.
        nearest = nearest if distances[nearest].same_P else min(distances, key=lambda k: distances[k].x)
        track, (gap, same_P) = self._tracks[nearest], distances[nearest]
        edited = (same_P or gap < _SAME_X) and not track.began_with(P) and (gap < _UNRELATED or track.lacks_x)
        return self._resumed(nearest if edited else self._added())

    def _is_back_at(self, k: int, distances: dict[int, _Distance]) -> bool:
        return k != self._at and distances[k].same_P and distances[k].x < _UNRELATED < distances[self._at].x

    def _only(self, step: Step, P: Array, distances: dict[int, _Distance]) -> Track:
        track, (gap, same_P) = self._tracks[self._at], distances[self._at]
        if track.end is None or same_P or len(P) != len(track.end.root.S):
            return track
        if _keeps_a_state(track.end, np.ravel(step.x), P):
            return track
        # After a linear predict that has not shown its x, an input may have moved that anywhere.
        far = gap > _UNRELATED and (not track.lacks_x or step.kind == "predict")
        if far or (track.began_with(P) and gap > _SAME_X):
            self._tracks = [*self._tracks[:-1][-_MOST_LEFT:], track.fork(), track]
            self._at = len(self._tracks) - 1
            track.lose(_ELSEWHERE)
        return track

    def _resumed(self, k: int) -> Track:
        if k != self._at and not self.several:
            self._split()
        self._at = k
        return self._tracks[k]

    def _split(self) -> None:
        self.several = True
        self._tracks = [each.fork() for each in self._tracks]
        for track in self._tracks:
            track.stand_alone(self._next_label())
        self._on_split(self._label)

    def _added(self) -> int:
        unused = next((k for k, each in enumerate(self._tracks) if each.is_new), None)
        if unused is not None:
            return unused
        self._tracks = [*self._tracks[1 - _MOST_TRACKS :], Track(self._next_label(), self._origin)]
        return len(self._tracks) - 1

    def _next_label(self) -> str:
        return ("" if self._label is None else f"{self._label}, ") + f"track {next(self._numbers)}"


def _keeps_a_state(end: StepEnd, x: Array, P: Array) -> bool:
    """With its value and its variance, as when a window of states slides."""
    if end.x is None or not end.x.shape == x.shape == end.root.sigma.shape:
        return False
    return bool(((x == end.x) & (x != 0) & np.isclose(P.diagonal(), end.root.sigma**2, 1e-9, 0)).any())


def _distance(end: StepEnd | None, x: Array, P: Array) -> _Distance:
    if end is None or P.shape != (len(end.root.S),) * 2:
        return _Distance(np.inf, False)
    last, sigma = end.uncontrolled if end.x is None else end.x, end.root.sigma
    same_P = end.has_left(P)
    if last is None or last.shape != x.shape or last.tobytes() == x.tobytes():
        return _Distance(0.0, same_P)
    if x.shape != sigma.shape:
        return _Distance(float(np.abs(x - last).max() / sigma.max()), same_P)
    return _Distance(
        float((np.abs(x - last) / np.maximum(end.root.scale, np.sqrt(np.abs(P.diagonal())))).max()), same_P
    )
