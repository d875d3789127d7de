"""All that is known about a filter's true error at one moment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._check.filter_step import Transition
from .._check.tolerances import FAILED_EXPANSION, FAR_SHARE, MOST_MISSED, MOST_PER_MEMBER, MOST_SCATTER
from .._math.arrays import Array
from .._math.lapack import cholesky, identity, positive_root
from .._math.square_root import SquareRoot
from .attribution import Attribution
from .members import Members, ProbedMembers, draw
from .quadratic import QuadraticError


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

    def needs_members(self, far: float, quadratic: float) -> bool:
        """For a step whose far points find this many σ beyond its expansion, and whose Hessian adds this rms."""
        beyond_the_expansion = far > MOST_PER_MEMBER or self.missed + FAR_SHARE * far > MOST_MISSED
        return beyond_the_expansion or self.recursion.scatter + quadratic**2 > MOST_SCATTER

    def with_members(self, count: int, generator: np.random.Generator) -> CarriedError:
        return self._replace(members=draw(self.recursion, count, generator))

    def with_the_last_word_settled(self, has_hessian: bool, at_members: float) -> CarriedError:
        """The members have it where the recursion has no Hessian, or where that misses much ``at_members``."""
        if has_hessian:
            return self._replace(expansion_failed=True) if at_members > FAILED_EXPANSION else self
        return self if self.sampled else self._replace(recursion=self.recursion.control_variate(), sampled=True)

    def advanced(
        self,
        transition: Transition,
        generator: np.random.Generator,
        probed: ProbedMembers | None = None,
        root: SquareRoot | None = None,
    ) -> CarriedError:
        """``probed`` is as in `Members.advanced`. With the ``root`` of the new P, members that run away are held."""
        recursion, members, sampled, failed, missed, attribution, rounding, padded, waiting = self
        if waiting is not None:
            return self.caught_up(generator).advanced(transition, generator, probed, root)
        G = transition.G
        if members is None:
            missed += FAR_SHARE * transition.far
        else:
            members = members.advanced(transition, generator, probed)
            members = members if root is None else members.capped(root)
        recursion = recursion.advanced(Transition(G, transition.N, transition.consistent) if sampled else transition)
        rounding = None if rounding is None else G.dot(rounding).dot(G.T)
        return CarriedError(
            recursion, members, sampled, failed, missed, attribution.moved(G), rounding, padded or transition.padded
        )
