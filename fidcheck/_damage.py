"""Which steps, and which causes, made the carried error what it is."""

from __future__ import annotations

import math
from typing import NamedTuple

from ._arrays import Array, square_norm
from ._carry import Carry
from ._lapack import eigenvalues
from ._moments import variance_ratio

_NAMED_STEPS = 4


class Damage(NamedTuple):
    """A fixed-size account, since the carried check last started."""

    excess: float = 0.0
    # The steps that raised the excess most, and how much of each rise remains.
    rises: tuple[tuple[float, int], ...] = ()
    # A wrong Jacobian's misplacement in σ: in total, at its worst, and that worst in words.
    wrong: float = 0.0
    worst: float = 0.0
    reason: str | None = None
    # The part of the mean error that comes from a mean that is not the model's.
    misplaced: Array | None = None
    # A sigma-point filter has met curvature, which it answers by changing its P.
    adapting: bool = False

    def risen_to(self, excess: float, index: int) -> Damage:
        rises = self.rises
        if excess < self.excess:
            remains = excess / self.excess
            rises = tuple([(rise * remains, step) for rise, step in rises])
        elif excess > self.excess:
            rises = tuple(sorted([*rises, (excess - self.excess, index)], reverse=True)[:_NAMED_STEPS])
        return Damage(excess, rises, *self[2:])

    def steps(self) -> tuple[int, ...]:
        largest = max(self.rises, default=(0.0, 0))[0]
        return tuple(sorted(step for rise, step in self.rises if rise >= largest / 10))

    def causes(self, carry: Carry, sigma_point: bool) -> set[str]:
        """Those with at least a third of the largest one's share."""
        bias = carry.b if self.misplaced is None else carry.b - self.misplaced
        shares = {"nonlinearity": square_norm(bias) + (0.0 if carry.W is None else float(carry.W.trace()))}
        if self.misplaced is not None:
            shares["model"] = square_norm(self.misplaced)
        # Without curvature, it is a sigma-point filter's own rounding that has moved its mean.
        if sigma_point and not self.adapting:
            shares = {"covariance": shares["nonlinearity"]}
        # What is wrong even to first order.
        linear = min(variance_ratio(eigenvalues(carry.S.dot(carry.S.T)).tolist()) - 1, 1e300)
        wrong = self.wrong > 0.05 * min(1.0, math.sqrt(max(linear, 0.0)))
        cause = "jacobian" if wrong else "nonlinearity" if self.adapting else "covariance"
        shares[cause] = shares.get(cause, 0.0) + linear
        return {cause for cause, share in shares.items() if share >= max(shares.values()) / 3}
