"""What filterpy's three filters share."""

from __future__ import annotations

from typing import Any

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps, Track

from ._scratch import Swapped, snapshot

_OWN_UPDATE = (
    "update is overridden and does not call super().update, so its model is unknown. "
    "Call monitor.update(hx, x, P, R, H) in it"
)


def broadcast(noise: Any, size: int) -> Any:
    """filterpy adds its noise with ``+``, which puts a scalar into every entry."""
    return noise if getattr(noise, "shape", None) == (size, size) else np.broadcast_to(noise, (size, size))


def masked(z: Any) -> str | None:
    if hasattr(z, "mask") and np.ma.is_masked(z):
        return "the measurement is masked, which filterpy does not honour: pass None for a missing measurement"
    return None


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


class Filter:
    """Each subclass reads its own ``predict`` and ``update``."""

    methods: tuple[str, ...] = ("predict", "update")

    def __init__(self, kf: Any, owner: Any, link: Link, track: Track) -> None:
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
        with Swapped(self.kf, before):
            yield step

    def overridden_update(self, call: Call) -> Steps:
        step, before = self.begin("update")
        count = self.reported["update"]
        yield None
        if count == self.reported["update"] and (call.failure or not np.array_equal(step.P, self.kf.P)):
            step.unchecked = _OWN_UPDATE
            yield from self.end(step, before, call)
