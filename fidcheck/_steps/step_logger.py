"""Write a track's steps into the step log, with what the user has done between them."""

from __future__ import annotations

import numpy as np

from .._check.filter_step import Transition
from .._check.tolerances import SAME_X
from .._fitting.step_log import (
    MOST_STATES,
    TOO_NONLINEAR,
    Edit,
    Entry,
    LoggedPredict,
    LoggedUpdate,
    Recording,
    Reference,
    Remap,
    Start,
    StepLog,
)
from .._math.arrays import Array
from .._math.lapack import identity
from .._math.square_root import SquareRoot
from .._records.report import Record
from .start import StepStart
from .track import Place, Track

_TOO_LARGE = f"the filter had over {MOST_STATES} states then"


class StepLogger:
    def __init__(self, step_log: StepLog, state_names: tuple[str, ...]) -> None:
        self._step_log, self._names = step_log, state_names

    def add(self, track: Track, start: StepStart, entry: LoggedPredict | LoggedUpdate | None, root: SquareRoot) -> None:
        """A sound step, which leaves the filter with this ``root``. An update without a ``z`` has no entry."""
        recording = self._count(track, type(entry) is LoggedUpdate)
        if start.merged:
            recording.refusal = recording.refusal or "it is a mode of an IMM, or a mixture of hypotheses"
        if entry is None or recording.refusal is not None or root.sigma.size > MOST_STATES:
            self._cut(track, recording, _TOO_LARGE if type(entry) is LoggedUpdate else None)
            return
        place = before = self._up_to(track, start)
        if place.last is None and type(entry) is LoggedPredict:
            # Predicts tell nothing until a measurement follows, so of the first ones only the latest waits for it.
            place = Place(waiting=(Start(start.estimate.x, start.root, place.late), entry), late=place.late)
        else:
            place = self._written(track, place, entry)
        if root is not entry.root:
            place = self._written(track, place, _remap(entry.root, root, None, entry.x), lazily=True)
        track.place, track.place_before = place, before

    def add_truth(self, track: Track, truth: Reference, edit: Array | None) -> None:
        recording, place = self._count(track, False), track.place
        recording.measurements += 1
        self._step_log.measurements += 1
        if place.last is not None or place.waiting:
            if edit is not None:
                place = self._written(track, place, Edit(edit, truth.x, truth.root))
            track.place = self._written(track, place, truth)

    def note(self, track: Track, record: Record, slipped: bool) -> bool:
        """Whether the step may be logged. A slip, or nonlinearity, explains the innovations without any fit."""
        recording = self._step_log.recording(track.label, track.origin, self._names)
        recording.nonlinear |= "nonlinearity" in record.causes
        if slipped:
            recording.refusal = "a slip in the filter throws its innovations off. Mend that first"
        carried = record.carried
        if carried is not None and not (carried.flagged and (carried.risk or 0.0) > record.limits.get("risk", 1.0)):
            return True
        measured = record.nis is not None and not record.rejected
        self._cut(track, self._count(track, measured), TOO_NONLINEAR if measured else None)
        return False

    def refuse(self, track: Track, why: str) -> None:
        self._step_log.recording(track.label, track.origin, self._names).refusal = why

    def _count(self, track: Track, measured: bool) -> Recording:
        recording = self._step_log.recording(track.label, track.origin, self._names)
        recording.count += 1
        recording.updates += measured
        recording.measurements += measured
        self._step_log.measurements += measured
        return recording

    def _cut(self, track: Track, recording: Recording, why: str | None) -> None:
        track.place = track.place_before = Place(late=True)
        if why is not None:
            recording.left_out[why] += 1

    def _up_to(self, track: Track, start: StepStart) -> Place:
        """The track's place, with all that has happened since its last step."""
        place, now, last = track.place_before if start.undone else track.place, start.estimate, start.last
        if last is None or (place.last is None and not place.waiting):
            late = place.late and not start.anew
            return Place(waiting=(Start(now.x, start.root, late),), late=late)
        if start.remaps:
            return self._written(track, place, _remap(last.root, start.root, start.transition, now.x), lazily=True)
        if last.x is None and last.uncontrolled is not None and place.change is not None:
            # Only now does it show how far that predict has moved x, with its control input.
            np.add(place.change, now.x - last.uncontrolled, out=place.change)
        elif (move := edit_of(now.x, start, track)) is not None:
            place = self._written(track, place, Edit(move, now.x, last.root), lazily=True)
        if start.transition is not None and not start.transition.consistent:
            # An edit of P leaves the error as it is, but a smoother has to go back through it.
            same = identity(len(now.P))
            return self._written(track, place, Remap(same, same[:, :0], now.x, start.root), lazily=True)
        return place

    def _written(self, track: Track, place: Place, entry: Entry, lazily: bool = False) -> Place:
        """``lazily``, an entry that would start the stretch waits."""
        if lazily and place.last is None:
            return place._replace(waiting=(*place.waiting, entry))
        last = place.last
        for each in (*place.waiting, entry):
            last = self._step_log.add(track.label, last, each)
        return Place(last, (), True, entry.x, entry.change if type(entry) is LoggedPredict else None)


def edit_of(x: Array, start: StepStart, track: Track) -> Array | None:
    """How far ``x`` has been moved since the step log last saw it, if at all."""
    place = track.place_before if start.undone else track.place
    seen = place.waiting[-1].x if place.waiting else place.x
    if seen is None or seen.shape != x.shape or seen.tobytes() == x.tobytes():
        return None
    move = start.estimate.minus(x, seen)
    if move.shape != start.root.sigma.shape:
        return None
    move[np.abs(move) <= SAME_X * start.root.sigma] = 0.0
    return move if move.any() else None


def _remap(old: SquareRoot, new: SquareRoot, transition: Transition | None, x: Array | None) -> Remap:
    """Without a ``transition``, the error has turned with P, as in the reset of an error-state filter."""
    moved, N = (new.S, new.S[:, :0]) if transition is None else (new.S.dot(transition.G), new.S.dot(transition.N))
    return Remap(old.weights(moved.T).T, N, x, new)
