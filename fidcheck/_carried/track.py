"""What links one step of a filter to the next."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from .._audit.filter_step import Estimate, Fault
from .._audit.innovations import Innovation, Window, judge_innovation
from .._math.lapack import identity
from .._math.square_root import SquareRoot, covariance_gap
from .._measures.states import Labels
from .._records.report import Kind
from .attribution import Share
from .carry import charged_for_gap
from .continuity import Ending, change_of_P, change_of_x, root_of
from .error import CarriedError
from .forecast import Stretch
from .quadratic import QuadraticError
from .survey import ModelMemory
from .transition import Transition

# Models and sensors that are remembered at a time. A program may make new ones without end.
_MOST_MODELS, _MOST_SENSORS = 64, 1024


class Start(NamedTuple):
    """Where a step starts from."""

    estimate: Estimate
    root: SquareRoot
    error: CarriedError
    stretch: Stretch
    restart: str | None = None
    # Slips in the step before, which only its result has shown.
    findings: tuple[Fault, ...] = ()


class Track:
    """One filter's, or one target's, run of steps. Each has its own carried check and its own innovations.

    ``origin`` is the file and line where it was made. An adapter needs only `fork` and `merge`.
    """

    def __init__(self, label: str | None = None, origin: str | None = None) -> None:
        self.label, self.origin = label, origin
        self._epoch = 0
        self._stretch = Stretch(0, 0)
        self._first: Estimate | None = None
        self._start: Start | None = None
        self._ending: Ending | None = None
        self._error: CarriedError | None = None
        self._restart: str | None = None
        self._merged = False
        self._generator: np.random.Generator | None = None
        self._memories: dict[Hashable, ModelMemory] = {}
        self._windows: dict[str, Window] = {}

    def fork(self) -> Track:
        """A track that goes on from here, and leaves this one as it is: one for each hypothesis."""
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy({"_generator": self._generator, "_memories": self._memories}))
        return twin

    def merge(self) -> None:
        """The next step starts from a mixture of this estimate and others. The error keeps its size in σ."""
        self._merged = True

    @property
    def is_new(self) -> bool:
        return self._first is None

    @property
    def disagreeing(self) -> tuple[str, ...]:
        return tuple([sensor for sensor, window in self._windows.items() if window.disagrees])

    def generator(self, seed: int | None) -> np.random.Generator:
        if self._generator is None:
            self._generator = np.random.Generator(np.random.SFC64(seed))
        return self._generator

    def memory(self, model: Hashable) -> ModelMemory:
        if model not in self._memories:
            if len(self._memories) >= _MOST_MODELS:
                self._memories.clear()
            self._memories[model] = ModelMemory()
        return self._memories[model]

    def enter(
        self, now: Estimate, kind: Kind, index: int, labels: Labels, limit: float, generator: np.random.Generator
    ) -> Start:
        """Bring the carried error up to the estimate that a step starts from. ``limit`` is the one on slips."""
        last, error, start = self._ending, self._error, self._start
        root = root_of(now, last)
        if last is None or error is None or start is None or self._first is None:
            return self._afresh(now, root, index, self._restart)
        if self._merged and root.rank == last.root.rank:
            return Start(now, root, error, self._stretch)
        if root is not last.root:
            if last.kind == "update" and last.P is None and _same(now, start.estimate):
                # The update was reported, and then a gate turned it away.
                return Start(now, start.root, start.error, self._stretch)
            if _same(now, self._first) and not np.allclose(now.P, last.root.S.dot(last.root.S.T), 1e-6, 0):
                return self._afresh(now, root, index, "x and P were set back to their first values")

        slip, shift = change_of_x(last, now, labels, limit)
        if slip is not None and shift is not None:
            error = error.advanced(
                Transition(identity(len(shift)), np.zeros((len(shift), 0)), True, None, shift), generator
            )
            error = error._replace(attribution=error.attribution.blamed("innovation", Share(None, -shift, slip.reason)))
        change = change_of_P(last._replace(x=None) if slip else last, now, root, kind, self._first.P, labels, limit)
        findings = tuple(finding for finding in (slip, change.finding) if finding is not None)
        if change.restart is not None:
            return self._afresh(now, root, index, change.restart)._replace(findings=findings)
        if (transition := change.transition) is not None:
            error = error.advanced(transition, generator)
            if not transition.consistent:
                gap = covariance_gap(transition.G, transition.N)
                error = error._replace(attribution=charged_for_gap(error.attribution, gap, change.finding))
        return Start(now, root, error, self._stretch, None, findings)

    def leave(self, start: Start, ending: Ending, error: CarriedError) -> None:
        if start.stretch != self._stretch or self._first is None:
            self._first = start.estimate
        # Only an update that was not shown can turn out to have been rejected.
        undone = ending.kind == "update" and ending.P is None
        self._start = start if undone else start._replace(error=error)
        self._stretch, self._ending, self._error, self._restart, self._merged = (
            start.stretch,
            ending,
            error,
            None,
            False,
        )

    def lose(self, why: str, stretch: Stretch | None = None) -> None:
        """The next step starts the carried check afresh, and gives this reason."""
        self._ending, self._error, self._restart, self._merged = None, None, why, False
        self._stretch = stretch or self._stretch

    def catch_up(self, epoch: int) -> None:
        """Restart if the monitor has been reset since the last step."""
        if epoch != self._epoch:
            self._epoch, self._windows = epoch, {}
            if self._ending is not None:
                self.lose("reset() was called")

    def judge(self, sensor: str, innovation: Innovation, limits: Mapping[str, float]) -> Fault | None:
        if (limit := limits.get("nis", math.inf)) == math.inf:
            return None
        windows = self._windows if len(self._windows) < _MOST_SENSORS else {}
        window, finding = judge_innovation(windows.get(sensor, Window()), innovation, sensor, limit)
        # Forks share the old one.
        self._windows = {**windows, sensor: window}
        return finding

    def _afresh(self, now: Estimate, root: SquareRoot, index: int, why: str | None) -> Start:
        stretch = Stretch(index, self._stretch.restarts + (why is not None))
        return Start(now, root, CarriedError(QuadraticError(root.rank)), stretch, why)


def _same(a: Estimate, b: Estimate) -> bool:
    return np.array_equal(a.x, b.x) and np.array_equal(a.P, b.P)
