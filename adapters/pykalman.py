"""pykalman's additive and augmented unscented filters.

They return only the corrected estimates. Each step's prediction and gain are recovered afterwards, by
running pykalman's own functions again from the estimate before it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps, protect

CLASSES = {"pykalman.unscented": ["UnscentedKalmanFilter", "AdditiveUnscentedKalmanFilter"]}


def attach(target: Any, owner: type, link: Link) -> None:
    watched = _Watched(target, owner.__name__, link)
    link.intercept(target, {"filter": watched.filter, "filter_update": watched.filter_update})


class _Cycle(NamedTuple):
    f: Any  # None in a batch's first cycle, which only corrects
    g: Any
    Q: Any
    R: Any
    z: Any
    before: tuple[Any, Any]
    after: tuple[Any, Any]


class _Watched:
    def __init__(self, kf: Any, name: str, link: Link) -> None:
        self.kf, self.augmented = kf, name == "UnscentedKalmanFilter"
        self.fresh = link.track(name)
        self.track = self.fresh.fork()

    def filter(self, call: Call) -> Steps:
        from pykalman.standard import _last_dims

        yield None
        self.track = self.fresh.fork()
        fs, gs, Q, R, *before = self.kf._initialize_parameters()
        if call.failure is not None:
            yield Step(kind="update", x=before[0], P=before[1], failure=call.failure, track=self.track)
            return
        Z = self.kf._parse_observations(*call.args, *call.kwargs.values())
        for t, after in enumerate(zip(*call.result, strict=True)):
            f = _last_dims(fs, t - 1, ndims=1)[0] if t else None
            yield from self.replay(_Cycle(f, _last_dims(gs, t, ndims=1)[0], Q, R, Z[t], (before[0], before[1]), after))
            before = list(after)

    def filter_update(self, call: Call) -> Steps:
        yield None
        yield from self.one_cycle(call, *call.args, **call.kwargs)

    def one_cycle(
        self,
        call: Call,
        filtered_state_mean: Any,
        filtered_state_covariance: Any,
        observation: Any = None,
        transition_function: Any = None,
        transition_covariance: Any = None,
        observation_function: Any = None,
        observation_covariance: Any = None,
    ) -> Iterator[Step]:
        x, P = filtered_state_mean, filtered_state_covariance
        if call.failure is not None:
            yield Step(kind="predict", x=x, P=P, failure=call.failure, track=self.track)
            return
        fs, gs, Q, R, _, _ = self.kf._initialize_parameters()
        Q = Q if transition_covariance is None else np.asarray(transition_covariance)
        R = R if observation_covariance is None else np.asarray(observation_covariance)
        f, g = transition_function or fs[0], observation_function or gs[0]
        yield from self.replay(_Cycle(f, g, Q, R, observation, (x, P), call.result))

    def replay(self, cycle: _Cycle) -> Iterator[Step]:
        from pykalman import unscented as ut

        protect(cycle.f)
        protect(cycle.g)
        moments, w, v = ut.Moments(*cycle.before), None, None
        if self.augmented:
            points, w, v = ut.augmented_unscented_filter_points(*moments, cycle.Q, cycle.R)
        else:
            points = ut.moments2points(moments)
        if cycle.f is not None:
            step = self.step("predict", cycle.f, cycle.Q, moments)
            points, moments = ut.unscented_transform(points, cycle.f, w, None if self.augmented else cycle.Q)
            step.x_after, step.P_after = moments
            yield step
            points = points if self.augmented else ut.moments2points(moments)
        if cycle.z is None or np.ma.is_masked(cycle.z):
            return
        step = self.step("update", cycle.g, cycle.R, moments)
        added = None if self.augmented else cycle.R
        outputs, (step.expected, _) = ut.unscented_transform(points, cycle.g, v, added)
        # The gain is what the correction makes of each unit innovation, with both means taken out.
        centred = points._replace(points=points.points - moments.mean)
        origin = moments._replace(mean=np.zeros(len(moments.covariance)))

        def response(innovation: Any) -> Any:
            rows = iter(outputs.points - step.expected)
            return ut.unscented_filter_correct(lambda _: next(rows), origin, centred, innovation, None, added).mean

        step.gain = np.transpose([response(unit) for unit in np.eye(len(step.expected))])
        step.x_after, step.P_after = cycle.after
        yield step

    def step(self, kind: Any, model: Any, noise: Any, moments: Any) -> Step:
        step = Step(kind=kind, model=model, noise=noise, x=moments[0], P=moments[1], track=self.track)
        step.sigma_point, step.augmented = True, self.augmented
        return step
