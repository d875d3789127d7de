"""Where a step starts from."""

from __future__ import annotations

from typing import NamedTuple

from .._carried.error import CarriedError
from .._carried.forecast import Stretch
from .._check.filter_step import Estimate, Fault, Transition
from .._diagnosis.continuity import StepEnd
from .._math.square_root import SquareRoot

RESET, SET_BACK = "reset() was called", "x and P were set back to their first values"


class StepStart(NamedTuple):
    """Where a step starts from, and how the filter got there from its last step."""

    estimate: Estimate
    root: SquareRoot
    error: CarriedError
    stretch: Stretch
    # None if the carried check starts afresh here, and then why, unless this is the track's first step.
    last: StepEnd | None = None
    restart: str | None = None
    # Slips in the step before, which only its result has shown.
    faults: tuple[Fault, ...] = ()
    # The last update has been taken back, or the estimate has been mixed with others.
    undone: bool = False
    merged: bool = False
    # The error itself has changed, and not only the P that it is judged by: by this transition, or else with P.
    remaps: bool = False
    transition: Transition | None = None

    @property
    def anew(self) -> bool:
        """Whether the user has started the filter again, so that its P is a first one."""
        return self.restart in (RESET, SET_BACK)
