"""Decide how many members to probe in a step: in proportion to the danger, and in rotation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._math.arrays import Array

# The most, in σ, that a member should get in one step. It sets how many are probed.
MOST_PER_MEMBER = 0.05
_FEWEST = 2
# A remainder is a surprise if it is this many times the last one.
_SURPRISE = 10.0


@dataclass(slots=True)
class Rotation:
    """One model's. Sizes are in σ of the filter's new ``P``."""

    _next: int = 0
    # What the last step found at its members, and at its far points.
    _found: float = 0.0
    _far: float = 0.0

    def next_members(self, members: int) -> Array:
        """The indices of the members to probe now."""
        count = max(math.ceil(members * min(self._found / MOST_PER_MEMBER, 1.0)), _FEWEST)
        start, self._next = self._next, (self._next + count) % members
        return np.arange(start, start + count) % members

    def is_surprised(self, found: float, far: float, probed: int, members: int) -> bool:
        """Whether all must be probed, after ``probed`` members found an rms remainder of ``found``."""
        sudden = far > max(MOST_PER_MEMBER, _SURPRISE * self._far)
        needed = members * found / MOST_PER_MEMBER
        return probed < members and (sudden or needed > min(members, _SURPRISE * max(probed, _FEWEST)))

    def note(self, found: float, far: float) -> None:
        self._found, self._far = found, far
