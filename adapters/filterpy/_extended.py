"""filterpy's EKF."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from fidcheck.adapter import Call, Step, Steps

from ._base import as_tuple
from ._predict import LINEAR, Linearised


class Extended(Linearised):
    methods = ("predict", "update", "predict_update")

    def predict(self, call: Call) -> Steps:
        # An override may prepare F before it calls the stock method, or move x after. Only its whole counts.
        if not self.predicting:
            moves_itself = getattr(self.kf.predict_x, "__func__", None) is not self.owner.predict_x
            yield from self.whole_predict(call, moves_itself)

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
            yield from self.skipped(Hx)
            return
        step = self.begin_update(z)
        step.model, step.args, step.residual = Hx, as_tuple(hx_args), residual
        step.noise = self.kf.R if R is None else R
        step.early = self.link.probe_early(step, self.kf)
        # Read again, as late as can be: another thread may be tuning it.
        step.noise = self.kf.R if R is None else R
        self.record_jacobian(step, call, HJacobian)
        yield None
        yield from self.end_update(step, call)

    def record_jacobian(self, step: Step, call: Call, HJacobian: Callable[..., Any]) -> None:
        """filterpy does not keep ``H``, so it is noted on its way in."""

        def noting(*args: Any) -> Any:
            H = HJacobian(*args)
            step.jacobian = copy.copy(H)
            return H

        if "HJacobian" in call.kwargs:
            call.kwargs["HJacobian"] = noting
        else:
            call.args = (call.args[0], noting, *call.args[2:])

    def predict_update(self, call: Call) -> Steps:
        return self.both(call, *call.args, **call.kwargs) if call.stock else self.overridden_update(call)

    def both(self, call: Call, z: Any, HJacobian: Any, Hx: Any, args: Any = (), hx_args: Any = (), u: Any = 0) -> Steps:
        first, second = self.begin("predict"), self.begin_update(z)
        second.model, second.args, second.noise = Hx, as_tuple(hx_args), self.kf.R
        self.linearisation(first)
        if self.link.fx is None:
            first.note = LINEAR
        else:
            self.give_dynamics(first, Call(self.owner.predict.__get__(self.kf), (u,) if np.any(u) else (), {}, True))
            first.x_earlier = None
            first.early = self.link.probe_early(first, self.kf)
        self.record_jacobian(second, call, HJacobian)
        yield None
        if call.failure is None:
            # The filter keeps no state between the halves. The update's audit compares ours with its result.
            first.x_after, first.P_after = second.x, second.P = self.stock_predict_of(first.x, first.P, u)
            yield from self.end(first, call)
        yield from self.end_update(second, call)
