"""What a monitor works out from the run's expansions when it is asked: the Cramér–Rao bound, and the remedies."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from .._fitting.step_log import StepLog, Stretch
from .._measures.limits import DEFAULT_LIMITS
from .._measures.states import Labels
from .._records.entries import Flag, Tried
from .._records.remedy import Remedy
from .._records.report import Frozen, Record
from .._records.text import number
from .._remedies.bound import Bound, worst_bound
from .._remedies.search import remedies_for
from .journal import Journal

# The most states that name a direction, and the share of the largest excess of variance that one of them has at least.
_NAMED, _NAMED_SHARE = 3, 0.25
_CURES = (
    "The known cures are to turn P with each correction, to define the error in the world's frame, "
    "or to take the Jacobians at first estimates"
)


class SecondLook:
    def __init__(self, step_log: StepLog, journal: Journal, limits: Mapping[str, float]) -> None:
        self._step_log, self._journal, self._limits = step_log, journal, limits
        # By each filter's label, the count of its steps when its bound was last made, or None once that was flagged.
        self._bounded: dict[str | None, int | None] = {}
        self._tried: dict[str | None, tuple[int, tuple[Remedy, ...]]] = {}

    def check_bounds(self) -> None:
        """Flag each filter whose P is smaller than that of any filter could be."""
        limit, stretches = self._limits.get("risk"), None
        self._bounded = {label: self._bounded.get(label, 0) for label in list(self._step_log.recordings)}
        for label, recording in list(self._step_log.recordings.items()):
            if limit is None or recording.refusal or self._bounded.get(label) in (None, recording.count):
                continue
            stretches, self._bounded[label] = stretches or self._step_log.stretches(), recording.count
            for bound in filter(None, map(self._bound_of, stretches.get(label, ()))):
                # Where the filter has lost its way, any bound along that way is large, and is no second fault.
                if bound.risk > limit and (bound.unmeasured or not recording.nonlinear):
                    self._flag(label, bound)
                    break

    def remedies(self, label: str | None) -> tuple[Remedy, ...]:
        count = self._step_log.recordings[label].count
        if label not in self._tried or self._tried[label][0] != count:
            stretches, limit = self._step_log.stretches().get(label, []), self._limits.get("risk")
            found = remedies_for(stretches, self._step_log.expansions, limit or DEFAULT_LIMITS["risk"])
            self._tried[label] = count, found
            self._journal.enter(Tried(label, found))
        return self._tried[label][1]

    def _bound_of(self, stretch: Stretch) -> Bound | None:
        # What is known exactly and measured exactly has no bound.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return worst_bound(stretch, self._step_log.expansions)
        return None

    def _flag(self, label: str | None, bound: Bound) -> None:
        recording, self._bounded[label] = self._step_log.recordings[label], None
        names, direction = Labels(recording.names, True).states(len(bound.direction)), bound.direction
        worst = np.flatnonzero(bound.excess - 1 >= _NAMED_SHARE * (bound.excess.max() - 1))
        states = sorted(worst.tolist() or range(len(names)), key=lambda k: -abs(direction[k]))[:_NAMED]
        direction = direction * np.sign(direction[states[0]])
        along = ", ".join(f"{names[k]} {number(direction[k])}" for k in states)
        reason = (
            f"No filter could know the direction ({along}) better than to that σ"
            f"{', as nothing measures it' * bound.unmeasured}. This one's σ there is {number(bound.ratio)} times "
            f"smaller, so the truth is outside its 99% ellipsoid in {bound.risk:.0%} of runs or more. "
            f"The limit is {self._limits['risk']:.0%}. {_CURES}"
        )
        record = Record(
            index=bound.step,
            kind="update",
            status="flagged",
            causes=("information",),
            reason=reason,
            states=tuple(names[k] for k in states),
            track=label,
            origin=recording.origin,
            limits=Frozen(self._limits),
        )
        self._journal.enter(Flag(record))
