"""Number a monitor's steps, keep their records, and tell the user once the filter's step is complete."""

from __future__ import annotations

import dataclasses
import functools
import logging
import math
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from .._carried.track import Track
from .._output.log_writer import LogWriter
from .._probing.isolation import Isolation, KnownGenerators
from .._records.history import History
from .._records.plot_data import KeptPlotData
from .._records.report import Record, plot_data_of
from . import alerts
from .pipeline import Early, Pipeline
from .step import Step


class Hooks(NamedTuple):
    on_alert: alerts.OnAlert
    on_step: Callable[[Record], Any] | None
    clock: Callable[[], float] | None


class Attachment(Protocol):
    """Something that `Recorder.detach` has to take off again."""

    def undo(self) -> None: ...


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.calls: deque[Callable[[], Any]] = deque()
        # How many of the filter's methods are running.
        self.depth = 0


class Recorder:
    """The working part of a `Monitor`, which its adapters share."""

    def __init__(self, pipeline: Pipeline, hooks: Hooks, history: History[Record], origin: str | None) -> None:
        self.pipeline, self.hooks, self.history, self.origin = pipeline, hooks, history, origin
        self.last: Record | None = None
        self._track = Track(None, origin)
        self._epoch = 0
        self._log: LogWriter | None = None
        self._generators = KnownGenerators()
        self._plot_data = KeptPlotData()
        # Weak, so that a watched filter can be collected.
        self._attachments: weakref.WeakSet[Attachment] = weakref.WeakSet()
        # It is never held while the user's code runs, so a model that waits for another thread cannot deadlock.
        self._lock = threading.RLock()
        self._waiting = _Waiting()

    def open_log(self, path: str | os.PathLike[str] | None) -> None:
        if path is not None:
            self._log = LogWriter(path, self.history.name, self.pipeline.settings.limits)

    def attach(self, attachment: Attachment) -> None:
        with self._lock:
            self._attachments.add(attachment)

    def detach(self) -> None:
        with self._lock:
            attachments = list(self._attachments)
            self._attachments.clear()
        for attachment in attachments:
            attachment.undo()
        if self._log is not None:
            self._log.close()

    def reset(self) -> None:
        self._epoch += 1

    def isolation(self) -> Isolation:
        return Isolation(self._generators)

    def probe_early(self, step: Step, target: object) -> Early | Exception | None:
        track = self._track_of(step)
        if not self.pipeline.reaches(step, track, target):
            return None
        with self.isolation():
            return self.pipeline.probe_early(step, track, self.history.steps)

    def observe(self, step: Step) -> Record:
        """Record a step, inside `isolation`. The user's hooks wait for `deliver`."""
        record = self.pipeline.examine(step, self._track_of(step), self.history.steps, self._time(step))
        with self._lock:
            if record.index != self.history.steps:
                # Another thread's step has come first.
                record = dataclasses.replace(record, index=self.history.steps, plot_data=plot_data_of(record))
            self.last = record
            starts, first_unchecked = self.history.append(record)
            self._plot_data.add(plot_data_of(record), record.flagged)
            trouble = None if self._log is None else self._log.write(record)
        on_alert, on_step, _ = self.hooks
        if trouble:
            self.history.note(trouble)
            alerts.log(logging.ERROR, trouble)
        if starts:
            self._waiting.calls.append(functools.partial(alerts.alert, on_alert, record, self.history.name))
        if first_unchecked:
            self._waiting.calls.append(functools.partial(alerts.notify, on_alert, record, self.history.name))
        if on_step is not None:
            self._waiting.calls.append(functools.partial(on_step, record))
        return record

    def run(self, method: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call a method of the filter. No hook runs until it has returned."""
        self._waiting.depth += 1
        try:
            return method(*args, **kwargs)
        finally:
            self._waiting.depth -= 1

    def deliver(self) -> None:
        """Call the user's hooks, all of them even if one raises."""
        waiting, failure = self._waiting, None
        while waiting.calls and not waiting.depth:
            try:
                waiting.calls.popleft()()
            except Exception as error:
                failure = failure or error
        if failure is not None:
            raise failure

    def _track_of(self, step: Step) -> Track:
        track = step.track or self._track
        track.catch_up(self._epoch)
        return track

    def _time(self, step: Step) -> float | None:
        clock = self.hooks.clock
        if step.time is None and clock is None:
            return None
        # A clock that fails is no reason to lose the step.
        with suppress(Exception):
            time = clock() if step.time is None and clock is not None else step.time
            if time is not None and math.isfinite(time):
                return float(time)
        return None
