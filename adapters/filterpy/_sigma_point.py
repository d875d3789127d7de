"""filterpy's UKF and CKF."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import cholesky

from fidcheck.adapter import Call, Step, Steps

from ._base import Filter, as_tuple, broadcast, masked


class Unscented(Filter):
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
        step.args, step.noise, step.residual = args, broadcast(kf.Q, len(step.x)), kf.residual_x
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
        step.unchecked = masked(z)
        yield None
        if call.failure is None:
            step.model, step.args, step.kwargs, step.residual = hx, args, kwargs, kf.residual_z
            step.noise = R if np.isscalar(R) else broadcast(kf.R if R is None else R, np.shape(kf.K)[-1])
            step.gain = kf.K
            if np.size(z) == np.size(kf.y):
                step.expected = np.ravel(z) - np.ravel(kf.y)
        yield from self.end(step, before, call)


class Cubature(Unscented):
    def stock_predict(self, call: Call, /, dt: Any = None, fx_args: Any = ()) -> Steps:  # type: ignore[override]
        kf = self.kf
        step, before = self.begin("predict")
        step.model = kf.fx
        yield None
        self.dynamics(step, (kf._dt if dt is None else dt, *as_tuple(fx_args)))
        yield from self.end(step, before, call)

    def stock_update(self, call: Call, /, z: Any, R: Any = None, hx_args: Any = ()) -> Steps:  # type: ignore[override]
        return self.measure(call, z, R, self.kf.hx, as_tuple(hx_args), {})
