"""All that is known about a filter's true error at one moment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._check.filter_step import Transition
from .._math.arrays import Array
from .._math.lapack import cholesky, identity, positive_root
from .._math.square_root import SquareRoot
from .attribution import Attribution
from .members import MOST_PER_MEMBER, Members, ProbedMembers, draw
from .quadratic import QuadraticError

# The members are drawn once the recursion may have missed this many σ, or its own scatter is this many σ².
_MOST_MISSED, _MOST_SCATTER = 0.05, 0.02
# What the far points find counts towards that at this share, as they lie so far out.
_FAR_SHARE = 0.15
# The expansion has failed if it misses this many σ at the members.
_FAILED = 0.1


class CarriedError(NamedTuple):
    recursion: QuadraticError
    # None for as long as the recursion misses next to nothing.
    members: Members | None = None
    # The method has no Hessian, so the recursion is only the members' linear control variate.
    sampled: bool = False
    # The Hessian has missed much of some step, so the members have the last word wherever they disagree.
    expansion_failed: bool = False
    # A bound, in σ, on what the recursion has missed while there were no members.
    missed: float = 0.0
    attribution: Attribution = Attribution()
    # The covariance of what the model's rounding has put into the error.
    rounding: Array | None = None
    # The filter's P holds more noise than the truth has, on purpose.
    padded: bool = False
    # The product of the sound linear steps that the rest has yet to go through.
    waiting: Array | None = None

    @property
    def is_ideal(self) -> bool:
        """Whether the error is just what the filter's P says, with nothing left to follow."""
        return self.members is None and self.rounding is None and self.recursion.ideal and not self.attribution.faults

    def put_off(self, G: Array) -> CarriedError:
        """After a sound linear step, at the cost of one product."""
        return self if self.is_ideal else self._replace(waiting=G if self.waiting is None else G.dot(self.waiting))

    def caught_up(self, generator: np.random.Generator) -> CarriedError:
        if (G := self.waiting) is None:
            return self
        noise = identity(len(G)) - G.dot(G.T)
        N = positive_root(noise) if (lower := cholesky(noise)) is None else lower
        return self._replace(waiting=None).advanced(Transition(G, N, True), generator)

    def having_missed(self, far: float) -> CarriedError:
        """``far`` is what a step's far points have found beyond its expansion, in σ. Members would carry that."""
        return self._replace(missed=self.missed + _FAR_SHARE * far) if self.members is None else self

    def needs_members(self, far: float, quadratic: float) -> bool:
        """``quadratic`` is the rms of what the step's Hessian adds."""
        beyond_the_expansion = far > MOST_PER_MEMBER or self.missed > _MOST_MISSED
        return beyond_the_expansion or self.recursion.scatter + quadratic**2 > _MOST_SCATTER

    def with_members(self, count: int, generator: np.random.Generator) -> CarriedError:
        return self._replace(members=draw(self.recursion, count, generator))

    def with_the_last_word_settled(self, has_hessian: bool, at_members: float) -> CarriedError:
        """The members have it where the recursion has no Hessian, or where that misses much ``at_members``."""
        if has_hessian:
            return self._replace(expansion_failed=True) if at_members > _FAILED else self
        return self if self.sampled else self._replace(recursion=self.recursion.control_variate(), sampled=True)

    def repeated(
        self, times: float, transition: Transition, probed: ProbedMembers | None, far: float, with_shift: bool
    ) -> tuple[CarriedError, Transition, ProbedMembers | None]:
        """For a step whose remainder stands for that of so many, as ``every`` has skipped the others.

        ``with_shift`` says that sigma points have made up for the curvature of each.
        """
        if times == 1:
            return self, transition, probed
        H, shift = transition.H, transition.shift
        shift = times * shift if shift is not None and with_shift else shift
        transition = transition._replace(H=None if H is None else times * H, shift=shift)
        probed = None if probed is None else probed._replace(remainders=times * probed.remainders)
        return self.having_missed((times - 1) * far), transition, probed

    def stepped(
        self,
        transition: Transition,
        root: SquareRoot,
        generator: np.random.Generator,
        probed: ProbedMembers | None = None,
    ) -> CarriedError:
        """As `advanced`, for a step that leaves a P of this ``root``."""
        error = self.advanced(transition, generator, probed)
        return error if error.members is None else error._replace(members=error.members.capped(root))

    def advanced(
        self, transition: Transition, generator: np.random.Generator, probed: ProbedMembers | None = None
    ) -> CarriedError:
        """``probed`` is as in `Members.advanced`."""
        if self.waiting is not None:
            return self.caught_up(generator).advanced(transition, generator, probed)
        G = transition.G
        return CarriedError(
            self.recursion.advanced(Transition(G, transition.N, transition.consistent) if self.sampled else transition),
            None if self.members is None else self.members.advanced(transition, generator, probed),
            self.sampled,
            self.expansion_failed,
            self.missed,
            self.attribution.moved(G),
            None if self.rounding is None else G.dot(self.rounding).dot(G.T),
            self.padded or transition.padded,
        )
