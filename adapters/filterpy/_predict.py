"""The predict of a filter that has an ``F``, but is never given its dynamics."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps, Track

from ._base import Filter, broadcast

LINEAR = "the model is F x + B u, linear by construction. If the dynamics are not linear, pass fx="


class Linearised(Filter):
    def __init__(self, kf: Any, owner: Any, link: Link, track: Track) -> None:
        self.earlier = None if link.ambient else np.array(kf.x)
        self.predicting = False
        super().__init__(kf, owner, link, track)

    def end(self, step: Step, call: Call) -> Any:
        if self.link.fx is not None:
            self.earlier = np.array(self.kf.x)
        return super().end(step, call)

    def whole_predict(self, call: Call, moves_itself: bool) -> Steps:
        """``moves_itself`` says that ``predict_x`` is the user's own."""
        link = self.link
        if not (link.replay and link.fx is None and (moves_itself or not call.stock)):
            yield from self.around_predict(call, moves_itself, None)
            return
        with closing(link.rehearse(call, self.kf)) as replay:
            yield from self.around_predict(call, moves_itself, replay)

    def around_predict(self, call: Call, moves_itself: bool, replay: Any) -> Steps:
        kf, link, step = self.kf, self.link, self.begin("predict")
        if link.fx is not None:
            self.give_dynamics(step, call)
            step.noise = broadcast(kf.Q, len(np.atleast_2d(step.P))) if call.stock else None
            step.early = link.probe_early(step, kf)
        try:
            Q, self.predicting = kf.Q, True
            yield None
        finally:
            self.predicting = False
        if call.failure is None:
            self.linearisation(step)
            # Another thread may have replaced Q, before or after the filter read it.
            step.noise_declared = call.stock and (moves_itself or kf.Q is Q)
            self.dynamics(step, call, moves_itself, replay)
        yield from self.end(step, call)

    def give_dynamics(self, step: Step, call: Call) -> None:
        step.model, step.x_earlier = self.link.fx, self.earlier
        step.args, step.kwargs = self.link.fx_arguments(call)

    def dynamics(self, step: Step, call: Call, moves_itself: bool, replay: Any) -> None:
        kf = self.kf
        # At these sizes, lists compare faster than arrays.
        still = moves_itself and np.asarray(step.x).tolist() == np.asarray(kf.x).tolist()
        if step.model is not None:
            if still:
                # The user moves x by hand, before or after this call.
                step.x_after, step.P_after = None, kf.P
        elif not moves_itself and (call.stock or self.moved_linearly(step, call)):
            step.note, step.noise_declared = LINEAR, step.noise_declared or not call.stock
        # A no-op predict_x leaves x as it is, although F says that it moves.
        elif replay is not None and not (still and not np.array_equal(kf.F, np.eye(np.size(step.x)))):
            step.model, step.source = replay, kf.predict_x if call.stock else call.function
            step.unchecked = replay.refusal(kf.x)
        else:
            step.unchecked = self.no_model("predict_x" if moves_itself else "predict")

    def linearisation(self, step: Step) -> int:
        """Returns the number of states."""
        P, F = self.kf.P, self.kf.F
        n: int = (P if type(P) is np.ndarray and P.ndim == 2 else np.atleast_2d(P)).shape[0]
        step.jacobian = F if (type(F) is np.ndarray and F.ndim) or np.ndim(F) else F * np.eye(n)
        step.noise = broadcast(self.kf.Q, n)
        return n

    def stock_predict_of(self, x: Any, P: Any, *args: Any) -> tuple[Any, Any]:
        """What the stock ``predict`` makes of ``x`` and ``P``, run on a bare filter with this one's matrices."""
        bare = self.owner.__new__(self.owner)
        for name in ("F", "B", "Q", "dim_x", "alpha_sq", "_alpha_sq"):
            if hasattr(self.kf, name):
                setattr(bare, name, getattr(self.kf, name))
        bare.x, bare.P = np.copy(x), np.copy(P)
        self.owner.predict(bare, *args)
        return bare.x, bare.P

    def moved_linearly(self, step: Step, call: Call) -> bool:
        """Whether an override of ``predict`` did just what the stock method does with its ``F`` and ``Q``."""
        for control in [(), call.args[:1], tuple(value for name, value in call.kwargs.items() if name == "u")]:
            try:
                x, P = self.stock_predict_of(step.x, step.P, *control)
            except (TypeError, ValueError):
                continue
            if np.shape(x) == np.shape(self.kf.x) and all(map(_agree, (x, P), (self.kf.x, self.kf.P))):
                return True
        return False


def _agree(ours: Any, theirs: Any) -> bool:
    """To rounding, as an override may multiply in another order."""
    return bool(np.allclose(ours, theirs, 1e-12, 0))
