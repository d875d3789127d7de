"""Stone Soup's linear, extended, unscented and cubature predictors and updaters.

They hold no state, so a track's carried check travels with its states: each prediction and each update
gets a fork of the one that it came from, and a hypothesis that no track keeps is simply dropped.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps, Track, protect

CLASSES = {"stonesoup.predictor.kalman": ["KalmanPredictor"], "stonesoup.updater.kalman": ["KalmanUpdater"]}


_SIGMA_POINT = ("Unscented", "Cubature")
_SUPPORTED = ("", "Extended", "Sqrt", *_SIGMA_POINT)


def attach(target: Any, owner: type, link: Link) -> None:
    family = [
        base.__name__.removesuffix(owner.__name__)
        for base in target.__class__.__mro__
        if issubclass(base, owner) and base.__module__.startswith("stonesoup.")
    ]
    if not all(kind in _SUPPORTED for kind in family):
        raise TypeError(
            f"no adapter can watch a {type(target).__name__}. Any filter can use the generic protocol: make a "
            "fidcheck.Monitor, and call its predict and update at each step"
        )
    tracker = link.shared.setdefault(__name__, _Tracker(link))
    watched = _Watched(target, tracker, any(kind in _SIGMA_POINT for kind in family))
    name = "predict" if owner.__name__ == "KalmanPredictor" else "update"
    link.intercept(target, {name: getattr(watched, name)})


class _Tracker:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.tracks: WeakKeyDictionary[Any, Track] = WeakKeyDictionary()
        self.epoch: Any = None

    def after(self, state: Any) -> Track:
        """A fork of the track that ``state`` belongs to."""
        # An update that nobody watched still tells which track it continues.
        for known in (state, getattr(getattr(state, "hypothesis", None), "prediction", None)):
            if known is not None and known in self.tracks:
                return self.tracks[known].fork()
        self.tracks[state] = self.link.track("track", several=True)
        return self.tracks[state].fork()

    def seconds(self, timestamp: Any) -> float | None:
        """Since the first step."""
        if timestamp is None:
            return None
        self.epoch = self.epoch or timestamp
        return float((timestamp - self.epoch).total_seconds())


class _Watched:
    def __init__(self, component: Any, tracker: _Tracker, sigma_point: bool) -> None:
        self.component, self.tracker, self.sigma_point = component, tracker, sigma_point

    def predict(self, call: Call) -> Steps:
        yield None
        yield from self.predicted(call, *call.args, **call.kwargs)

    def update(self, call: Call) -> Steps:
        yield None
        yield from self.updated(call, *call.args, **call.kwargs)

    def step(self, kind: Any, call: Call, state: Any) -> Step:
        step = Step(kind=kind, x=state.state_vector, P=state.covar, failure=call.failure, vectorized=True)
        step.track, step.sigma_point = self.tracker.after(state), self.sigma_point
        if call.failure is None:
            step.x_after, step.P_after = call.result.state_vector, call.result.covar
            step.time = self.tracker.seconds(call.result.timestamp)
            self.tracker.tracks[call.result] = step.track
        return step

    def predicted(
        self, call: Call, /, prior: Any, timestamp: Any = None, control_input: Any = None, **extra: Any
    ) -> Steps:
        # A result from the predictor's cache is no new step.
        if call.result is not None and call.result in self.tracker.tracks:
            return
        predictor, prior = self.component, getattr(prior, "state", prior)
        step = self.step("predict", call, prior)
        if call.failure is None:
            transition, control = predictor.transition_model, predictor.control_model
            protect(transition)
            extra["time_interval"] = predictor._predict_over_interval(prior, timestamp)

            def dynamics(state: Any) -> Any:
                return transition.function(state, **extra) + control.function(control_input, prior=state, **extra)

            step.model, step.source = _on_arrays(dynamics, prior), transition
            step.angles = _angles(call.result.state_vector)
            B = predictor._control_matrix(control_input=control_input, prior=prior, **extra)
            step.noise = transition.covar(**extra) + B @ control.covar(**extra) @ B.T
            if not self.sigma_point:
                step.jacobian = predictor._transition_matrix(prior=prior, **extra)
        yield step

    def updated(self, call: Call, /, hypothesis: Any, **extra: Any) -> Steps:
        updater, prediction = self.component, hypothesis.prediction
        step = self.step("update", call, prediction)
        if call.failure is None:
            sensor = updater._check_measurement_model(hypothesis.measurement.measurement_model)
            protect(sensor)
            step.model, step.source = (
                _on_arrays(lambda state: sensor.function(state, **extra), prediction),
                sensor,
            )
            step.noise, step.gain = sensor.covar(**extra), updater._posterior_covariance(hypothesis)[1]
            expected = hypothesis.measurement_prediction.state_vector
            step.angles = _angles(expected)
            if self.sigma_point:
                step.expected = expected
            else:
                step.jacobian = updater._measurement_matrix(
                    predicted_state=prediction, measurement_model=sensor, **extra
                )
        yield step


def _angles(vector: Any) -> tuple[int, ...]:
    from stonesoup.types.angle import Angle

    return tuple(k for k, value in enumerate(np.asarray(vector).flat) if isinstance(value, Angle))


def _on_arrays(function: Callable[[Any], Any], template: Any) -> Callable[[Any], Any]:
    """A function of a ``State`` as one from (N, n) to (N, m)."""
    from stonesoup.types.array import StateVector, StateVectors

    def evaluate(vectors: Any) -> Any:
        state = copy.copy(template)
        state.state_vector = vectors
        return np.asarray(function(state), dtype=float).T

    def model(points: Any) -> Any:
        last = evaluate(StateVector(points[-1].copy())).reshape(1, -1)
        if len(points) == 1:
            return last
        # Stone Soup's own models take many states at once. A user's may fail to, or mix them up.
        try:
            together = evaluate(StateVectors(points.T.copy()))
            if together.shape == (len(points), last.size) and np.allclose(together[-1], last[0], 1e-12, 0):
                return together
        except (TypeError, ValueError, IndexError):
            pass
        return np.array([evaluate(StateVector(point)).ravel() for point in points])

    return model
