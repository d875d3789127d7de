"""filterpy's IMM, which mixes its modes before each predict."""

from __future__ import annotations

from typing import Any

import numpy as np

from fidcheck.adapter import Call, Link, Step, Steps

from ._base import Filter, readers


class Interacting:
    """Its hooks also make alerts wait until every mode has taken its step."""

    def __init__(self, estimator: Any, link: Link, incomplete: bool) -> None:
        self.estimator, self.link, self.incomplete = estimator, link, incomplete
        link.intercept(estimator, {"predict": self.predict, "update": self.update})

    def modes(self) -> list[Filter | None]:
        return [readers(self.link).get(id(kf)) for kf in self.estimator.filters]

    def predict(self, call: Call) -> Steps:
        for mode in filter(None, self.modes()):
            mode.track.merge()
        yield None
        if self.incomplete:
            yield Step(kind="predict", unchecked="one of this IMM's modes is a filter that no adapter can watch")

    def update(self, call: Call) -> Steps:
        modes = self.modes()
        held: list[list[Step]] = [[] for _ in modes]
        for mode, steps in zip(modes, held, strict=True):
            if mode is not None:
                mode.held = steps
        try:
            yield None
        finally:
            for mode in filter(None, modes):
                mode.held = None
        # All modes but one are wrong by design, so only the likeliest answers for the innovation.
        likeliest = np.argmax(self.estimator.mu)
        for k, steps in enumerate(held):
            for step in steps:
                step.tentative = bool(k != likeliest)
                yield step
