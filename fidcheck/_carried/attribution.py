"""Which causes, and which steps, make up the carried error now."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._check.tolerances import FADED_FAULT
from .._math.arrays import Array, norm, square_norm
from .._math.lapack import eigenvalues
from .._measures.moments import Moments
from .._records.report import Kind

# The stretch that is named begins where this share of the damage had been done. It is marked at each such growth.
_ONSET, _GROWTH = 0.1, 1.1
# A cause is named if it has this part of the largest one's share.
_NAMED = 1 / 3


class Share(NamedTuple):
    """What one kind of fault has put into the error's covariance and mean. It moves, and fades, with the error."""

    excess: Array | None
    bias: Array | None
    reason: str | None = None
    # The size of the fault that the reason describes, faded likewise.
    worst: float = 0.0

    @property
    def size(self) -> float:
        return sum(norm(part) for part in (self.excess, self.bias) if part is not None)

    def moved(self, G: Array) -> Share:
        excess = None if self.excess is None else G.dot(self.excess).dot(G.T)
        moved = Share(excess, None if self.bias is None else G.dot(self.bias), self.reason)
        return moved._replace(worst=self.worst * min(moved.size / (self.size or 1.0), 1.0))

    def squared_error(self) -> float:
        """As a squared bias, plus the excess of a ratio of variances."""
        total = 0.0 if self.bias is None else square_norm(self.bias)
        if self.excess is not None and self.excess.size and np.isfinite(self.excess).all():
            least, most = eigenvalues(self.excess)[[0, -1]]
            total += max(most, 1 / max(1 + least, 0.01) - 1)
        return total


class Attribution(NamedTuple):
    """A fixed-size account, since the carried check last started. What no fault explains is due to curvature."""

    faults: Mapping[str, Share] = {}
    excess: float = 0.0
    # The σ that predicts and that updates have added, faded as the error has.
    added: tuple[float, float] = (0.0, 0.0)
    # Their sum at the last mark. And each mark's step, with the share of that sum which had been added by then.
    marked: float = 0.0
    marks: tuple[tuple[int, float], ...] = ()
    # Set while what passes for curvature is an angle that the filter does not wrap: the words for that.
    wrap: str | None = None

    def moved(self, G: Array) -> Attribution:
        if not self.faults:
            return self
        moved = {cause: share.moved(G) for cause, share in self.faults.items()}
        return self._replace(faults={cause: share for cause, share in moved.items() if share.size > FADED_FAULT})

    def blamed(self, cause: str, new: Share) -> Attribution:
        old = self.faults.get(cause, Share(None, None))
        reason, worst = (new.reason, new.size) if new.reason and self.outdoes(cause, new.size) else old[2:]
        return self._replace(
            faults={**self.faults, cause: Share(_sum(old.excess, new.excess), _sum(old.bias, new.bias), reason, worst)}
        )

    def outdoes(self, cause: str, size: float) -> bool:
        """Whether a fault of this size is clearly worse than the one that has been put into words."""
        return cause not in self.faults or size > 1.5 * self.faults[cause].worst

    def after_step(self, excess: float, index: int, kind: Kind, curvature: float | None) -> Attribution:
        """What a step adds is its ``curvature``, or the rise of the error where that is unknown or not the cause."""
        size, before = max(excess, 0.0) ** 0.5, max(self.excess, 0.0) ** 0.5
        remains = min(size / before, 1.0) if before else 1.0
        new = max(size - before, 0.0) if curvature is None or self.faults else curvature
        predicts, updates, marked = self.added[0] * remains, self.added[1] * remains, self.marked * remains
        added, marks = (predicts + new, updates) if kind == "predict" else (predicts, updates + new), self.marks
        if (total := predicts + updates + new) > _GROWTH * marked:
            earlier = [(step, share * marked / total) for step, share in marks]
            marks, marked = (*[mark for mark in earlier if mark[1] > _ONSET], (index, 1.0)), total
        return Attribution(self.faults, excess, added, marked, marks, self.wrap if excess > 0.1 else None)

    def steps(self) -> tuple[int, ...]:
        """The first and the last of those that did the damage."""
        return tuple(sorted({step for step, _ in self.marks[:1] + self.marks[-1:]}))

    def kind(self) -> Kind:
        return "predict" if self.added[0] > self.added[1] else "update"

    def causes(self, moments: Moments) -> dict[str, str | None]:
        """Each with its reason, the largest first."""
        bias = moments.d - sum(share.bias for share in self.faults.values() if share.bias is not None)
        errors = {cause: share.squared_error() for cause, share in self.faults.items()}
        reasons = {cause: share.reason for cause, share in self.faults.items()}
        remaining = "nonlinearity" if self.wrap is None else "model"
        errors[remaining] = errors.get(remaining, 0.0) + square_norm(bias) + (moments.scatter or 0.0)
        reasons[remaining] = self.wrap
        named = [cause for cause, error in errors.items() if error >= _NAMED * max(errors.values())]
        return {cause: reasons[cause] for cause in sorted(named, key=lambda cause: -errors[cause])}


def _sum(a: Array | None, b: Array | None) -> Array | None:
    return b if a is None else a if b is None else a + b
