"""Turn stretches of tape into the linear model of the filter's error that the shadow runs on.

A cycle is all the predicts between two updates, merged into one, and then the updates that follow.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.lapack import identity
from .clock import durations
from .marks import Mark, choose_marks, choose_truths
from .measurements import Reading, measurement_rows, padded, truth_rows
from .noise_groups import NoiseGroups, noise_groups
from .screening import Screened, screen
from .tape import Edit, Entry, Predict, Reference, Remap, Start, Stretch, Update


class Row(NamedTuple):
    """One scalar measurement. A channel is one component of one sensor, and the truth is the last of each."""

    matrix: Array
    sensor: int
    channel: int


@dataclass(slots=True)
class Cycle:
    """``e ← F e + U u + w``, where ``w`` has the covariance ``Q q``. A world sets ``u`` and ``q``."""

    start: Start | None = None
    F: Array | None = None
    Q: Array | None = None  # (parts, n, n): a fixed one, one for each group, and one for each silent state
    U: Array | None = None  # (n, 1 + 3n): a fixed column, and then each state's change, drift and edit
    duration: float = 0.0
    rows: list[Row] = field(default_factory=list)
    truths: list[Row] = field(default_factory=list)
    # The corrections that its updates have made.
    moved: Array | None = None
    mark: Mark | None = None


class Sensor(NamedTuple):
    name: str
    channels: range
    sigma: Array  # the usual one of each component
    diagonal: bool  # its R is
    reads: tuple[int, ...]
    interval: float  # the usual time between its updates
    updates: int
    screened: Screened


class ErrorModel(NamedTuple):
    n: int
    cycles: list[Cycle]
    sensors: list[Sensor]
    noise: NoiseGroups
    # The usual σ of each state, the states that are always there, and those that predicts change.
    sigma: Array
    lasting: int
    changing: tuple[int, ...]
    edits: list[Edit]
    # Whether times are the user's, or count predicts. Then the usual length of a predict, and that of the whole.
    timed: bool
    step: float
    duration: float

    @property
    def channels(self) -> int:
        return sum(len(sensor.channels) for sensor in self.sensors) + 1


def error_model(stretches: list[Stretch]) -> ErrorModel:
    entries = [entry for stretch in stretches for entry in stretch]
    sizes = [len(entry.root.S) for entry in entries]
    n, predicts = max(sizes), [entry for entry in entries if isinstance(entry, Predict)]
    noises = {id(each.N): each.N for each in predicts}.values()
    noise = noise_groups(sum((padded(np.abs(N.dot(N.T)), (n, n)) for N in noises), np.zeros((n, n))))
    noise = noise._replace(silent=[k for k in noise.silent if k < min(sizes) and predicts])
    screened = _screened(stretches)
    times = [durations(stretch) for stretch in stretches]
    known = [each for each in times if each is not None]
    step = float(np.concatenate(known).mean()) if known else 1.0

    builder = _Builder(n, noise, {key for each in screened.values() for key in each.unused}, step, not predicts)
    marks, truths = choose_marks(stretches), choose_truths(stretches)
    for stretch, lengths in zip(stretches, times, strict=True):
        builder.add_stretch(stretch, lengths, marks, truths)
    sensors = builder.add_rows(screened)
    sample = entries[:: 1 + len(entries) // 200]
    sigma = np.nanmedian([np.r_[each.root.sigma, np.full(n - len(each.root.S), np.nan)] for each in sample], axis=0)
    changing = np.flatnonzero(np.any([np.zeros(n), *(padded(each.change, (n,)) for each in predicts)], axis=0))
    edits = [entry for entry in entries if isinstance(entry, Edit)]
    return ErrorModel(
        n, builder.cycles, sensors, noise, np.nan_to_num(sigma), min(sizes), tuple(changing.tolist()), edits,
        bool(known), step, builder.now,
    )  # fmt: skip


def _screened(stretches: list[Stretch]) -> dict[tuple[str, int], Screened]:
    updates: dict[tuple[str, int], dict[int, list[Update]]] = defaultdict(lambda: defaultdict(list))
    for k, stretch in enumerate(stretches):
        for entry in stretch:
            if isinstance(entry, Update):
                updates[entry.sensor, len(entry.z)][k].append(entry)
    return {key: screen(list(each.values())) for key, each in updates.items()}


class _Builder:
    def __init__(self, n: int, noise: NoiseGroups, unused: set[int], step: float, static: bool) -> None:
        """In a ``static`` run there are no predicts, and each update counts as a step of time."""
        self.cycles: list[Cycle] = []
        self.now = 0.0
        self._n, self._unused, self._step, self._static = n, unused, step, static
        self._readings: dict[tuple[str, int], list[tuple[Cycle, float, Reading]]] = defaultdict(list)
        self._generator = np.random.default_rng(0)
        self._masks = np.zeros((1 + len(noise.groups) + len(noise.silent), n, n))
        self._added = self._masks.copy()
        for k, group in enumerate(noise.groups, 1):
            self._masks[k][np.ix_(group, group)] = 1.0
        for k, state in enumerate(noise.silent, 1 + len(noise.groups)):
            self._added[k, state, state] = 1.0
        self._last_noise: tuple[Array | None, Array] = None, self._added

    def add_stretch(self, stretch: Stretch, lengths: Array | None, marks: dict[int, bool], truths: set[int]) -> None:
        remaining = iter([] if lengths is None else lengths.tolist())
        motion: tuple[Predict | None, float] = None, self._step
        for entry in stretch:
            if isinstance(entry, Start):
                self.cycles.append(Cycle(entry))
            elif isinstance(entry, Update):
                self._add_update(entry, *motion)
            elif isinstance(entry, Reference):
                if id(entry) in truths:
                    rows = truth_rows(entry, self._moved(), self._generator)
                    self.cycles[-1].truths += [Row(row, -1, -1) for row in rows]
            else:
                duration = next(remaining, self._step) if isinstance(entry, Predict) else 0.0
                motion = (entry, duration) if isinstance(entry, Predict) and duration else motion
                self._move_on(*self._transition(entry, duration), duration)
            if id(entry) in marks:
                self.cycles[-1].mark = Mark(self.now, entry.root, marks[id(entry)])

    def add_rows(self, screened: dict[tuple[str, int], Screened]) -> list[Sensor]:
        sensors, channel = [], 0
        for k, ((name, size), items) in enumerate(self._readings.items()):
            cycles, times, readings = zip(*items, strict=True)
            for cycle, matrices in zip(cycles, measurement_rows(list(readings), self._n), strict=True):
                cycle.rows += [Row(matrix, k, channel + j) for j, matrix in enumerate(matrices)]
            updates = [each.update for each in readings[:: 1 + len(readings) // 50]]
            R = np.array([each.N.dot(each.N.T) for each in updates])
            variance = np.median(np.einsum("kii->ki", R), axis=0)
            reads = np.flatnonzero(np.any([padded(each.H, (size, self._n)) for each in updates], axis=(0, 1)))
            gaps = np.diff(np.unique(times))
            sensors.append(
                Sensor(
                    name,
                    range(channel, channel + size),
                    np.sqrt(variance),
                    not (R * (1 - identity(size))).any(),
                    tuple(reads.tolist()),
                    float(np.median(gaps)) if len(gaps) else self._step,
                    len(readings),
                    screened[name, size],
                )
            )
            channel += size
        return sensors

    def _add_update(self, update: Update, predict: Predict | None, duration: float) -> None:
        if self._static:
            self._move_on(identity(self._n), self._added, np.zeros((self._n, 1 + 3 * self._n)), self._step)
        cycle, moved = self.cycles[-1], self._moved()
        if id(update) not in self._unused:
            reading = Reading(update, moved, predict, duration)
            self._readings[update.sensor, len(update.z)].append((cycle, self.now, reading))
        cycle.moved = moved + padded(update.move, moved.shape)

    def _moved(self) -> Array:
        moved = self.cycles[-1].moved
        return np.zeros(self._n) if moved is None else moved

    def _transition(self, entry: Entry, duration: float) -> tuple[Array, Array, Array]:
        """Its ``F``, ``Q`` and ``U``."""
        n = self._n
        U = np.zeros((n, 1 + 3 * n))
        change, drift, edit = (U.reshape(-1)[1 + k * n :: 2 + 3 * n] for k in range(3))
        if isinstance(entry, Edit):
            edit[: len(entry.move)] = -entry.move
            return identity(n), 0 * self._added, U
        assert isinstance(entry, Predict | Remap)
        if isinstance(entry, Remap):
            Q = 0 * self._added
            Q[0] = padded(entry.N.dot(entry.N.T), (n, n))
            return padded(entry.F, (n, n)), Q, U
        change[: len(entry.change)], drift[:] = entry.change, duration
        if entry.N is not self._last_noise[0]:
            self._last_noise = entry.N, self._masks * padded(entry.N.dot(entry.N.T), (n, n)) + self._added
        return padded(entry.F, (n, n)), self._last_noise[1], U

    def _move_on(self, F: Array, Q: Array, U: Array, duration: float) -> None:
        last = self.cycles[-1]
        self.now += duration
        if last.moved is not None or last.truths or last.mark is not None:
            U[:, 0] = -F.dot(self._moved())
            self.cycles.append(Cycle(None, F, Q, U, duration))
        elif last.F is None or last.Q is None or last.U is None:
            last.F, last.Q, last.U, last.duration = F, Q, U, duration
        else:
            last.F, last.Q, last.U = F.dot(last.F), F @ last.Q @ F.T + Q, F.dot(last.U) + U
            last.duration += duration


def bytes_of_a_cycle(n: int, outputs: int) -> int:
    """At the most, with a ``Q`` that changes."""
    return 8 * (n * n * (5 + min(n, 15)) + outputs * (n + 1) * (2 * min(outputs, 6) + 3) * 3) + 600 * (1 + outputs)
