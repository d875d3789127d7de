"""filterpy's extended, unscented and cubature filters and its IMM, and those of the fork bayesian_filters."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from fidcheck.adapter import Call, Link, Step

from ._scratch import Borrowed, replayer, snapshot

CLASSES = {
    f"{package}.kalman.{module}": [name]
    for package in ("filterpy", "bayesian_filters")
    for module, name in [
        ("EKF", "ExtendedKalmanFilter"),
        ("UKF", "UnscentedKalmanFilter"),
        ("CubatureKalmanFilter", "CubatureKalmanFilter"),
        ("IMM", "IMMEstimator"),
    ]
}

Steps = Generator[Step | None, None, None]

_LINEAR = "the model is F x + B u, linear by construction. If the dynamics are not linear, pass fx="
_NO_MODEL = (
    "{} is overridden, so the dynamics are unknown. Pass them as watch(ekf, fx=...), or pass replay=True "
    "to have the override rerun on a scratch copy"
)
_OWN_UPDATE = (
    "update is overridden and does not call super().update, so its model is unknown. "
    "Call monitor.update(hx, x, P, R, H) in it"
)


def attach(target: Any, owner: type, link: Link) -> None:
    if owner.__name__ != "IMMEstimator":
        _KINDS[owner.__name__](target, owner, link, link.track(owner.__name__))
        return
    members = [(kf, base) for kf in getattr(target, "filters", ()) if (base := _framework_class(kf))]
    if hasattr(target, "filters") and not members:
        raise TypeError(
            "this IMMEstimator holds no extended, unscented or cubature filter. Any other filter can use the "
            "generic protocol: make a fidcheck.Monitor, and call its predict and update"
        )
    # Alerts wait until every mode has taken its step.
    link.intercept(target, {"predict": None, "update": None})
    for kf, base in members:
        _KINDS[base.__name__](kf, base, link, link.track("mode", several=True))


def _framework_class(kf: Any) -> type | None:
    bases: tuple[type, ...] = kf.__class__.__mro__
    return next((b for b in bases if b.__name__ in _KINDS and b.__module__ in CLASSES), None)


def _broadcast(noise: Any, size: int) -> Any:
    """filterpy adds its noise with ``+``, which puts a scalar into every entry."""
    return noise if getattr(noise, "shape", None) == (size, size) else np.broadcast_to(noise, (size, size))


def _masked(z: Any) -> str | None:
    if hasattr(z, "mask") and np.ma.is_masked(z):
        return "the measurement is masked, which filterpy does not honour: pass None for a missing measurement"
    return None


def _as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class _Filter:
    """What the three filters share. Each subclass reads its own ``predict`` and ``update``."""

    methods: tuple[str, ...] = ("predict", "update")

    def __init__(self, kf: Any, owner: type, link: Link, track: Any) -> None:
        self.kf, self.owner, self.link, self.track = kf, owner, link, track
        self.reported = {"predict": 0, "update": 0}
        if hasattr(kf, "x"):
            link.admit(np.size(kf.x))
        link.intercept(kf, {name: getattr(self, name) for name in self.methods}, owner)

    def begin(self, kind: Any) -> tuple[Step, dict[str, Any]]:
        before = snapshot(self.kf)
        return Step(kind=kind, x=before["x"], P=before["P"], track=self.track), before

    def end(self, step: Step, before: dict[str, Any], call: Call) -> Steps:
        self.reported[step.kind] += 1
        step.failure = call.failure
        if step.P_after is None:
            step.x_after, step.P_after = self.kf.x, self.kf.P
        # A model that reads or writes the filter's attributes meets those from before the step.
        with Borrowed(self.kf, before):
            yield step

    def overridden_update(self, call: Call) -> Steps:
        step, before = self.begin("update")
        count = self.reported["update"]
        yield None
        if count == self.reported["update"] and (call.failure or not np.array_equal(step.P, self.kf.P)):
            self.guess_update(step, call)
            yield from self.end(step, before, call)

    def guess_update(self, step: Step, call: Call) -> None:
        step.unchecked = _OWN_UPDATE


class _Extended(_Filter):
    methods = ("predict", "update", "predict_update")

    def __init__(self, kf: Any, owner: type, link: Link, track: Any) -> None:
        self.earlier = np.array(kf.x) if hasattr(kf, "x") else None
        self.predicting = False
        super().__init__(kf, owner, link, track)

    def end(self, step: Step, before: dict[str, Any], call: Call) -> Steps:
        self.earlier = np.array(self.kf.x)
        return super().end(step, before, call)

    def predict(self, call: Call) -> Steps:
        # An override may prepare F before it calls the stock method, or move x after. Only its whole counts.
        if self.predicting:
            return
        kf = self.kf
        step, before = self.begin("predict")
        moves_itself = "predict_x" in before or type(kf).predict_x is not self.owner.predict_x  # type: ignore[attr-defined]
        self.predicting = True
        try:
            yield None
        finally:
            self.predicting = False
        if call.failure is None:
            self.dynamics(step, call, before, moves_itself)
        yield from self.end(step, before, call)

    def dynamics(self, step: Step, call: Call, before: dict[str, Any], moves_itself: bool) -> None:
        kf, link = self.kf, self.link
        self.linearisation(step)
        still = (moves_itself or not call.stock) and np.array_equal(step.x, kf.x)
        if link.fx is not None:
            step.model, step.x_earlier = link.fx, self.earlier
            step.args, step.kwargs = link.fx_arguments(call)
            if still and moves_itself:
                # The user moves x by hand, before or after this call.
                step.x_after, step.P_after = None, kf.P
        elif not moves_itself and (call.stock or self.moved_linearly(step, call)):
            step.note = _LINEAR
        elif link.replay and not (still and moves_itself and self.ignores_x(call, before)):
            step.model, step.source = replayer(kf, before, call), self.override(call, before)
        else:
            step.unchecked = _NO_MODEL.format("predict_x" if moves_itself else "predict")

    def override(self, call: Call, before: dict[str, Any]) -> Any:
        return before.get("predict_x") or self.kf.predict_x if call.stock else call.function

    def ignores_x(self, call: Call, before: dict[str, Any]) -> bool:
        """A no-op ``predict_x`` leaves ``x`` as it is, although ``F`` says that it moves."""
        return not np.array_equal(self.kf.F, np.eye(np.size(before["x"])))

    def linearisation(self, step: Step) -> None:
        n, F = np.size(step.x), self.kf.F
        step.jacobian, step.noise = F * np.eye(n) if np.ndim(F) == 0 else F, _broadcast(self.kf.Q, n)

    def moved_linearly(self, step: Step, call: Call) -> bool:
        """Whether an override of ``predict`` did just what the stock method does with its ``F`` and ``Q``."""
        kf = self.kf
        for u in [0, *call.args[:1], *([call.kwargs["u"]] if "u" in call.kwargs else [])]:
            scratch = {**vars(kf), "x": step.x, "P": step.P}
            try:
                with Borrowed(kf, scratch):
                    self.owner.predict(kf, u)  # type: ignore[attr-defined]
            except (TypeError, ValueError):
                continue
            if np.array_equal(scratch["x"], kf.x) and np.array_equal(scratch["P"], kf.P):
                return True
        return False

    def update(self, call: Call) -> Steps:
        return self.stock_update(call, *call.args, **call.kwargs) if call.stock else self.overridden_update(call)

    def stock_update(
        self,
        call: Call,
        z: Any,
        HJacobian: Any,
        Hx: Any,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Any = None,
    ) -> Steps:
        if z is None:
            return
        step, before = self.begin("update")
        step.unchecked = _masked(z)
        self.record_jacobian(step, call, HJacobian)
        yield None
        step.noise, step.residual = self.kf.R if R is None else R, residual
        step.model, step.args, step.gain = Hx, _as_tuple(hx_args), self.kf.K
        yield from self.end(step, before, call)

    def record_jacobian(self, step: Step, call: Call, HJacobian: Callable[..., Any]) -> None:
        """filterpy does not keep ``H``, so it is noted on its way in."""

        def noting(*args: Any) -> Any:
            H = HJacobian(*args)
            step.jacobian = H.copy() if isinstance(H, np.ndarray) else H
            return H

        if "HJacobian" in call.kwargs:
            call.kwargs["HJacobian"] = noting
        else:
            call.args = (call.args[0], noting, *call.args[2:])

    def predict_update(self, call: Call) -> Steps:
        return self.both(call, *call.args, **call.kwargs) if call.stock else self.overridden_update(call)

    def both(self, call: Call, z: Any, HJacobian: Any, Hx: Any, args: Any = (), hx_args: Any = (), u: Any = 0) -> Steps:
        kf, link = self.kf, self.link
        first, before = self.begin("predict")
        second = Step(kind="update", model=Hx, args=_as_tuple(hx_args), track=self.track, unchecked=_masked(z))
        self.record_jacobian(second, call, HJacobian)
        yield None
        if call.failure is None:
            # The state between the two halves is not kept, so the stock arithmetic is run again.
            between = {**before, "predict_x": lambda u: self.owner.predict_x(kf, u)}  # type: ignore[attr-defined]
            with Borrowed(kf, between):
                self.owner.predict(kf, u)  # type: ignore[attr-defined]
            self.linearisation(first)
            first.x_after, first.P_after = second.x, second.P = between["x"], between["P"]
            if link.fx is None:
                first.note = _LINEAR
            else:
                first.model = link.fx
                predict = Call(self.owner.predict.__get__(kf), (u,) if np.any(u) else (), {}, True)  # type: ignore[attr-defined]
                first.args, first.kwargs = link.fx_arguments(predict)
            yield from self.end(first, before, call)
            second.noise, second.gain = kf.R, kf.K
        else:
            second.x, second.P = first.x, first.P
        yield from self.end(second, before, call)


class _Unscented(_Filter):
    def begin(self, kind: Any) -> tuple[Step, dict[str, Any]]:
        step, before = super().begin(kind)
        # Sigma points are flat, whatever the shape of x.
        step.x, step.sigma_point = np.asanyarray(step.x).reshape(-1), True
        return step, before

    def predict(self, call: Call) -> Steps:
        return self.stock_predict(call, *call.args, **call.kwargs) if call.stock else self.overridden_predict(call)

    def update(self, call: Call) -> Steps:
        return self.stock_update(call, *call.args, **call.kwargs) if call.stock else self.overridden_update(call)

    def stock_predict(self, call: Call, /, dt: Any = None, UT: Any = None, fx: Any = None, **fx_args: Any) -> Steps:
        kf = self.kf
        step, before = self.begin("predict")
        step.model, step.kwargs = kf.fx if fx is None else fx, fx_args
        yield None
        # Newer versions draw new points at the end, but into another array.
        if self.link.fx is None and getattr(kf.points_fn, "sqrt", None) is cholesky:
            step.evaluated = before["sigmas_f"], kf.Wm
        self.dynamics(step, (kf._dt if dt is None else dt,))
        yield from self.end(step, before, call)

    def dynamics(self, step: Step, args: tuple[Any, ...]) -> None:
        kf = self.kf
        step.args, step.noise, step.residual = args, _broadcast(kf.Q, len(step.x)), kf.residual_x
        # The user's fx stands in for the filter's own, as a vectorised twin would.
        step.model = self.link.fx or step.model

    def overridden_predict(self, call: Call) -> Steps:
        step, before = self.begin("predict")
        count = self.reported["predict"]
        yield None
        if count == self.reported["predict"]:
            if self.link.fx is not None:
                step.model, step.residual = self.link.fx, self.kf.residual_x
                step.args, step.kwargs = self.link.fx_arguments(call)
            else:
                step.unchecked = "predict is overridden and does not call super().predict. Pass watch(kf, fx=...)"
            yield from self.end(step, before, call)

    def stock_update(
        self, call: Call, /, z: Any, R: Any = None, UT: Any = None, hx: Any = None, **hx_args: Any
    ) -> Steps:
        return self.measure(call, z, R, self.kf.hx if hx is None else hx, (), hx_args)

    def measure(self, call: Call, z: Any, R: Any, hx: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Steps:
        if z is None:
            return
        kf = self.kf
        step, before = self.begin("update")
        step.unchecked = _masked(z)
        yield None
        if call.failure is None:
            step.model, step.args, step.kwargs, step.residual = hx, args, kwargs, kf.residual_z
            step.noise = R if np.isscalar(R) else _broadcast(kf.R if R is None else R, np.shape(kf.K)[-1])
            step.gain = kf.K
            if np.size(z) == np.size(kf.y):
                step.expected = np.ravel(z) - np.ravel(kf.y)
        yield from self.end(step, before, call)


class _Cubature(_Unscented):
    def stock_predict(self, call: Call, /, dt: Any = None, fx_args: Any = ()) -> Steps:  # type: ignore[override]
        kf = self.kf
        step, before = self.begin("predict")
        step.model = kf.fx
        yield None
        self.dynamics(step, (kf._dt if dt is None else dt, *_as_tuple(fx_args)))
        yield from self.end(step, before, call)

    def stock_update(self, call: Call, /, z: Any, R: Any = None, hx_args: Any = ()) -> Steps:  # type: ignore[override]
        return self.measure(call, z, R, self.kf.hx, _as_tuple(hx_args), {})


_KINDS: dict[str, type[_Filter]] = {
    "ExtendedKalmanFilter": _Extended,
    "UnscentedKalmanFilter": _Unscented,
    "CubatureKalmanFilter": _Cubature,
}
