"""Which causes, and which steps, make up the carried error now."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, norm, square_norm
from .._math.lapack import eigenvalues
from .._measures.moments import Moments
from .._records.report import Kind

_NAMED_STEPS = 4
# A fault's share is dropped once it has faded to this whitened size.
_GONE = 1e-7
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

    def harm(self) -> float:
        """As a squared bias, plus the excess of a ratio of variances."""
        harm = 0.0 if self.bias is None else square_norm(self.bias)
        if self.excess is not None and self.excess.size and np.isfinite(self.excess).all():
            least, most = eigenvalues(self.excess)[[0, -1]]
            harm += max(most, 1 / max(1 + least, 0.01) - 1)
        return harm


class Attribution(NamedTuple):
    """A fixed-size account, since the carried check last started. What no fault explains is due to curvature."""

    faults: Mapping[str, Share] = {}
    excess: float = 0.0
    # The steps that raised the excess most, and how much of each rise remains.
    rises: tuple[tuple[float, int], ...] = ()
    # The curvature, in σ, that predicts and that updates have added, faded likewise.
    curvatures: tuple[float, float] = (0.0, 0.0)
    # Set while what passes for curvature is an angle that the filter does not wrap: the words for that.
    wrap: str | None = None

    def moved(self, G: Array) -> Attribution:
        if not self.faults:
            return self
        moved = {cause: share.moved(G) for cause, share in self.faults.items()}
        return self._replace(faults={cause: share for cause, share in moved.items() if share.size > _GONE})

    def blamed(self, cause: str, new: Share) -> Attribution:
        old = self.faults.get(cause, Share(None, None))
        reason, worst = (new.reason, new.size) if new.reason and self.outdoes(cause, new.size) else old[2:]
        return self._replace(
            faults={**self.faults, cause: Share(_sum(old.excess, new.excess), _sum(old.bias, new.bias), reason, worst)}
        )

    def outdoes(self, cause: str, size: float) -> bool:
        """Whether a fault of this size is clearly worse than the one that has been put into words."""
        return cause not in self.faults or size > 1.5 * self.faults[cause].worst

    def after_step(self, excess: float, index: int, kind: Kind, curvature: float) -> Attribution:
        rises, remains = self.rises, min(excess / self.excess, 1.0) if self.excess else 1.0
        if excess > self.excess:
            rises = tuple(sorted([*rises, (excess - self.excess, index)], reverse=True)[:_NAMED_STEPS])
        elif remains < 1:
            rises = tuple([(rise * remains, step) for rise, step in rises])
        predicts, updates = self.curvatures[0] * remains**0.5, self.curvatures[1] * remains**0.5
        curvatures = (predicts + curvature, updates) if kind == "predict" else (predicts, updates + curvature)
        return Attribution(self.faults, excess, rises, curvatures, self.wrap if excess > 0.1 else None)

    def steps(self) -> tuple[int, ...]:
        largest = max(self.rises, default=(0.0, 0))[0]
        return tuple(sorted(step for rise, step in self.rises if rise >= largest / 10))

    def kind(self) -> Kind:
        return "predict" if self.curvatures[0] > self.curvatures[1] else "update"

    def causes(self, moments: Moments) -> dict[str, str | None]:
        """Each with its reason, the largest first."""
        bias = moments.d - sum(share.bias for share in self.faults.values() if share.bias is not None)
        harms = {cause: share.harm() for cause, share in self.faults.items()}
        reasons = {cause: share.reason for cause, share in self.faults.items()}
        remaining = "nonlinearity" if self.wrap is None else "model"
        harms[remaining] = harms.get(remaining, 0.0) + square_norm(bias) + (moments.scatter or 0.0)
        reasons[remaining] = self.wrap
        named = [cause for cause, harm in harms.items() if harm >= _NAMED * max(harms.values())]
        return {cause: reasons[cause] for cause in sorted(named, key=lambda cause: -harms[cause])}


def _sum(a: Array | None, b: Array | None) -> Array | None:
    return b if a is None else a if b is None else a + b
