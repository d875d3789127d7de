"""filterpy's EKF, which is never given its dynamics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps, Track

from ._base import Filter, as_tuple, broadcast, masked
from ._scratch import Swapped, replayer

_LINEAR = "the model is F x + B u, linear by construction. If the dynamics are not linear, pass fx="
_NO_MODEL = (
    "{} is overridden, so the dynamics are unknown. Pass them as watch(ekf, fx=...), or pass replay=True "
    "to have the override rerun on a scratch copy"
)


class Extended(Filter):
    methods = ("predict", "update", "predict_update")

    def __init__(self, kf: Any, owner: Any, link: Link, track: Track) -> None:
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
        moves_itself = "predict_x" in before or type(kf).predict_x is not self.owner.predict_x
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
        still = moves_itself and np.array_equal(step.x, kf.x)
        if link.fx is not None:
            step.model, step.x_earlier = link.fx, self.earlier
            step.args, step.kwargs = link.fx_arguments(call)
            if still:
                # The user moves x by hand, before or after this call.
                step.x_after, step.P_after = None, kf.P
        elif not moves_itself and (call.stock or self.moved_linearly(step, call)):
            step.note = _LINEAR
        elif link.replay and not (still and self.ignores_x(before)):
            step.model, step.source = replayer(kf, before, call), self.override(call, before)
        else:
            step.unchecked = _NO_MODEL.format("predict_x" if moves_itself else "predict")

    def override(self, call: Call, before: dict[str, Any]) -> Any:
        return before.get("predict_x") or self.kf.predict_x if call.stock else call.function

    def ignores_x(self, before: dict[str, Any]) -> bool:
        """A no-op ``predict_x`` leaves ``x`` as it is, although ``F`` says that it moves."""
        return not np.array_equal(self.kf.F, np.eye(np.size(before["x"])))

    def linearisation(self, step: Step) -> None:
        n, F = np.size(step.x), self.kf.F
        step.jacobian, step.noise = F * np.eye(n) if np.ndim(F) == 0 else F, broadcast(self.kf.Q, n)

    def moved_linearly(self, step: Step, call: Call) -> bool:
        """Whether an override of ``predict`` did just what the stock method does with its ``F`` and ``Q``."""
        kf = self.kf
        for u in [0, *call.args[:1], *([call.kwargs["u"]] if "u" in call.kwargs else [])]:
            scratch = {**vars(kf), "x": step.x, "P": step.P}
            try:
                with Swapped(kf, scratch):
                    self.owner.predict(kf, u)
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
        step.unchecked = masked(z)
        self.record_jacobian(step, call, HJacobian)
        yield None
        step.noise, step.residual = self.kf.R if R is None else R, residual
        step.model, step.args, step.gain = Hx, as_tuple(hx_args), self.kf.K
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
        second = Step(kind="update", model=Hx, args=as_tuple(hx_args), track=self.track, unchecked=masked(z))
        self.record_jacobian(second, call, HJacobian)
        yield None
        if call.failure is None:
            # The state between the two halves is not kept, so the stock arithmetic is run again.
            between = {**before, "predict_x": lambda u: self.owner.predict_x(kf, u)}
            with Swapped(kf, between):
                self.owner.predict(kf, u)
            self.linearisation(first)
            first.x_after, first.P_after = second.x, second.P = between["x"], between["P"]
            if link.fx is None:
                first.note = _LINEAR
            else:
                first.model = link.fx
                predict = Call(self.owner.predict.__get__(kf), (u,) if np.any(u) else (), {}, True)
                first.args, first.kwargs = link.fx_arguments(predict)
            yield from self.end(first, before, call)
            second.noise, second.gain = kf.R, kf.K
        else:
            second.x, second.P = first.x, first.P
        yield from self.end(second, before, call)
