"""Follow a filter step by step."""

from __future__ import annotations

import copy
import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

from numpy.typing import ArrayLike

from . import _alerts
from ._alerts import OnAlert
from ._check import Derivative
from ._episodes import Alert
from ._examine import Examiner
from ._forward import forward, signature
from ._history import History
from ._log import LogWriter
from ._methods.base import Method
from ._model import Residual, describe
from ._options import ModelOptions, vectorized_models
from ._report import Frozen, Record, assemble
from ._settings import as_function, as_indices, settle
from ._shield import Shield, Sightings, probing
from ._step import Step
from ._track import Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond this size, what the directions follow from takes more memory than finding them takes time.
_LAZY_DIRECTIONS = 12


class ModelFunction(Protocol):
    """``fx`` or ``hx``: maps a state, (n,), to a vector, (m,)."""

    def __call__(self, x: Any, /) -> Any: ...


class PredictFunction(Protocol):
    """A filter's time update: maps ``x``, (n,), ``P``, (n, n), and any more arguments to the new ``(x, P)``."""

    def __call__(self, x: Any, P: Any, /, *args: Any, **kwargs: Any) -> tuple[Any, Any]: ...


Predict = TypeVar("Predict", bound=PredictFunction)


class Monitor:
    """Checks each step of a filter, and carries the error from step to step.

    `fidcheck.watch` makes one for a framework's filter. For any other, call `predict` and `update`, or
    `wrap`. A step that cannot be checked, bad input included, gives an "unchecked" record and no
    exception. docs/reference.md describes the keywords.
    """

    def __init__(
        self,
        *,
        method: Method | None = None,
        measures: str | Iterable[str] | None = None,
        thresholds: Mapping[str, float | None] | None = None,
        vectorized: bool | str | Iterable[str] = False,
        angles: int | Iterable[int] | None = None,
        residual: Residual | None = None,
        z_angles: int | Iterable[int] | None = None,
        z_residual: Residual | None = None,
        jacobian: Derivative = None,
        hessian: Derivative = None,
        z_jacobian: Derivative = None,
        z_hessian: Derivative = None,
        on_alert: OnAlert = "log",
        on_step: Callable[[Record], Any] | None = None,
        clock: Callable[[], float] | None = None,
        log: str | os.PathLike[str] | None = None,
        keep: int | None = 10_000,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        settings = settle(method, measures, thresholds, state_names)
        batched = vectorized_models(vectorized)
        state = as_indices(angles, "angles"), as_function(residual, "residual"), jacobian, hessian
        z = as_indices(z_angles, "z_angles"), as_function(z_residual, "z_residual"), z_jacobian, z_hessian
        self._examiner = Examiner(
            settings,
            ModelOptions("fx", "Q", "F", "fx" in batched, *state),
            ModelOptions("hx", "R", "H", "hx" in batched, *z),
        )
        _alerts.require_valid(on_alert)
        as_function(on_step, "on_step")
        as_function(clock, "clock")
        self._on_alert, self._on_step, self._clock = on_alert, on_step, clock
        self._limits = Frozen(settings.limits)
        self._keep = keep
        #: The records of the last ``keep`` steps.
        self.history: History[Record] = History(None if name is None else str(name), keep)
        #: The latest step's record.
        self.last: Record | None = None
        self._start()
        # Last, so that a bad keyword leaves no file behind.
        self._open_log(log)

    def _open_log(self, path: str | os.PathLike[str] | None) -> None:
        self._log = None if path is None else LogWriter(path, self.history.name, self._limits)

    def _start(self) -> None:
        self._track = Track()
        self._epoch = 0
        self._sightings = Sightings()
        self._detachers: list[Callable[[], None]] = []
        self._lock = threading.RLock()
        self._queue = _Queue()
        self._pictured: Record | None = None

    def predict(
        self,
        fx: ModelFunction | None,
        x: ArrayLike,
        P: ArrayLike,
        Q: ArrayLike | None = None,
        F: Derivative = None,
        *,
        hessian: Derivative = None,
        after: tuple[ArrayLike, ArrayLike] | None = None,
        sigma_point: bool = False,
        time: float | None = None,
    ) -> Record:
        """Check ``x⁺ = fx(x) + w``, ``w ~ N(0, Q)``, from the ``x``, (n,), and ``P``, (n, n), before the step.

        ``F``, (n, n), is the Jacobian that the filter uses; it is compared with the model. ``hessian``,
        (n, n, n), is trusted. ``after`` is the filter's new ``(x, P)``: without it, that is taken to be
        ``fx(x)`` and ``F P Fᵀ + Q``. A UKF passes ``after`` and ``sigma_point=True``.
        """
        step = Step(kind="predict", model=fx, x=x, P=P, noise=Q, jacobian=F, hessian=hessian, time=time)
        return self._single(step, after, sigma_point)

    def update(
        self,
        hx: ModelFunction | None,
        x: ArrayLike,
        P: ArrayLike,
        R: ArrayLike | None,
        H: Derivative = None,
        K: ArrayLike | None = None,
        *,
        hessian: Derivative = None,
        after: tuple[ArrayLike, ArrayLike] | None = None,
        expected: ArrayLike | None = None,
        sigma_point: bool = False,
        time: float | None = None,
    ) -> Record:
        """Check ``z = hx(x) + v``, ``v ~ N(0, R)``, from the ``x`` and ``P`` before the step.

        ``R`` is (m, m), ``H`` (m, n) and ``K`` (n, m), by default ``P Hᵀ (H P Hᵀ + R)⁻¹``. Without ``after``,
        the new ``P`` is taken to be Joseph's form. ``expected``, (m,), is the measurement that the filter
        predicted, if that is not ``hx(x)``. The rest is as in `predict`.
        """
        step = Step(kind="update", model=hx, x=x, P=P, noise=R, jacobian=H, hessian=hessian, time=time)
        step.gain, step.expected = K, expected
        return self._single(step, after, sigma_point)

    def wrap(
        self,
        predict: Predict,
        fx: Callable[..., Any],
        *,
        Q: ArrayLike | None = None,
        sigma_point: bool = False,
    ) -> Predict:
        """``predict(x, P, ...) -> (x, P)``, checked at every call. ``fx(x, ...)`` gets the further arguments.

        Without ``Q``, the noise is what the new ``P`` holds beyond the model's ``G P Gᵀ``.
        """
        as_function(predict, "predict")
        as_function(fx, "fx")
        wanted, whole, offered = signature(fx, 1), signature(predict), signature(predict, 2)
        names = [*(whole.parameters if whole else ()), "x", "P"][:2]

        @functools.wraps(predict)
        def watched(*args: Any, **kwargs: Any) -> Any:
            if probing():
                return predict(*args, **kwargs)
            step, rest = Step(kind="predict", model=fx, noise=Q), dict(kwargs)
            try:
                # Copied, as predict may work in place.
                step.x, step.P = copy.deepcopy([*args[:2], *(rest.pop(name) for name in names[len(args) :])])
                step.args, step.kwargs = forward(wanted, offered, args[2:], rest)
            except Exception as error:
                step.unchecked = f"predict's x and P could not be read: {describe(error)}"
            try:
                result = predict(*args, **kwargs)
            except Exception as error:
                step.failure = error
                # The filter's exception comes before any from a hook.
                with suppress(Exception):
                    self._single(step, None, sigma_point)
                raise
            self._single(step, () if result is None else result, sigma_point)
            return result

        return cast(Predict, watched)

    def reset(self) -> None:
        """Start the carried check afresh at the next step. The history stays."""
        self._epoch += 1

    @property
    def alerts(self) -> list[Alert]:
        """The episodes in which a limit was passed."""
        return self.history.alerts

    def summary(self) -> str:
        """A short table with a verdict, over every step so far."""
        return self.history.summary()

    def plot(self, measures: str | Iterable[str] | None = None, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """As `History.plot`."""
        return self.history.plot(measures, ax)

    def detach(self) -> None:
        """Leave the watched filters as they were, and close the log. The history stays."""
        while self._detachers:
            self._detachers.pop()()
        if self._log is not None:
            self._log.close()

    def __enter__(self) -> Monitor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.detach()

    def __repr__(self) -> str:
        return f"<Monitor {self.history._counts()}>"

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("history", "last", "_limits", "_keep")}
        return {**kept, "_settings": self._examiner.settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy watches nothing, writes no log and calls no hook."""
        vars(self).update(vars(Monitor()))
        self._examiner = Examiner(state.pop("_settings"), *self._examiner.options.values())
        vars(self).update(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Monitor:
        # filterpy's Saver deep-copies a filter's attributes at every step, so the history stays behind.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), history=History(self.history.name, self._keep), last=None, _log=None)
        twin._start()
        return twin

    def _single(self, step: Step, after: Any, sigma_point: bool) -> Record:
        step.sigma_point = sigma_point
        if after is not None:
            try:
                step.x_after, step.P_after = after[:2]
            except (TypeError, ValueError):
                step.unchecked = "what the filter produced is not a pair (x, P)"
        with Shield(self._sightings):
            record = self._observe(step)
        self._deliver()
        return record

    def _observe(self, step: Step) -> Record:
        """Record a step, inside a `Shield`. The user's hooks wait for `_deliver`."""
        track = step.track or self._track
        with self._lock:
            index = self.history._tally.steps
            if track._epoch != self._epoch:
                track._epoch = self._epoch
                if track._root is not None:
                    track._break("reset() was called")
            found = self._examiner.examine(step, track, index)
            if found.get("dimension") is not None and len(found["_scene"].root.S) > _LAZY_DIRECTIONS:
                len(found["directions"])
            found.update(index=index, kind=step.kind, limits=self._limits, time=self._time(step))
            found.update(track=track.label, sigma_point=bool(step.sigma_point))
            self.last = record = assemble(Record, found)
            starts, first_unchecked = self.history._add(record)
            self._release_scene(record)
            if self._log is not None and (trouble := self._log.write(record)):
                self.history._notes.append(trouble)
                _alerts.logger.error("%s", trouble)
        if starts:
            self._queue.calls.append(functools.partial(_alerts.alert, self._on_alert, record, self.history.name))
        if first_unchecked:
            self._queue.calls.append(functools.partial(_alerts.notify, self._on_alert, record, self.history.name))
        if self._on_step is not None:
            self._queue.calls.append(functools.partial(self._on_step, record))
        return record

    def _time(self, step: Step) -> float | None:
        if step.time is None and self._clock is None:
            return None
        # A clock that fails is no reason to lose the step.
        with suppress(Exception):
            time = self._clock() if step.time is None and self._clock is not None else step.time
            if time is not None and math.isfinite(time):
                return float(time)
        return None

    def _release_scene(self, record: Record) -> None:
        """A scene keeps the model and its arguments alive, so only the last step and flagged ones have one."""
        if self._pictured is not None:
            vars(self._pictured).pop("_scene", None)
        self._pictured = None if record.flagged else record

    def _deliver(self) -> None:
        """Call the user's hooks, all of them even if one raises, once the filter's step is complete."""
        queue, failure = self._queue, None
        while queue.calls and not queue.depth:
            try:
                queue.calls.popleft()()
            except Exception as error:
                failure = failure or error
        if failure is not None:
            raise failure


class _Queue(threading.local):
    def __init__(self) -> None:
        self.calls: deque[Callable[[], Any]] = deque()
        # How many of the filter's methods are running.
        self.depth = 0
