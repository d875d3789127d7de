"""All that is known about a filter's true error at one moment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.lapack import cholesky, identity, positive_root
from .attribution import Attribution
from .members import Members, ProbedMembers, draw
from .quadratic import QuadraticError
from .transition import Transition


class CarriedError(NamedTuple):
    recursion: QuadraticError
    # None for as long as the recursion misses next to nothing.
    members: Members | None = None
    # The method has no Hessian, so the recursion is only the members' linear twin.
    sampled: bool = False
    # The Hessian has missed much of some step, so the members have the last word wherever they disagree.
    expansion_failed: bool = False
    # A bound, in σ, on what the recursion has missed while there were no members.
    missed: float = 0.0
    attribution: Attribution = Attribution()
    # The covariance of what the model's rounding has put into the error.
    rounding: Array | None = None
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

    def having_missed(self, size: float) -> CarriedError:
        return self._replace(missed=self.missed + size) if size else self

    def with_members(self, count: int, generator: np.random.Generator) -> CarriedError:
        return self._replace(members=draw(self.recursion, count, generator))

    def left_to_members(self) -> CarriedError:
        return self if self.sampled else self._replace(recursion=self.recursion.twin(), sampled=True)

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
        )
