"""A term is one way in which the truth may differ from the filter's model. A hypothesis is a few terms with values."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._records.fit import FindingKind, Form
from .assumptions import Assumptions
from .error_model import ErrorModel

# What a term must add to the log likelihood. By chance, one term in 5,000 adds as much.
PRICE = 7.0
# A term may begin and end at this many places in the run, besides those near an onset that has been found.
ONSETS = 24


class Window(NamedTuple):
    """The cycles in which a term acts."""

    since: int = 0
    until: int = sys.maxsize

    @property
    def price(self) -> float:
        return math.log(ONSETS) * ((self.since > 0) + (self.until < sys.maxsize))


WHOLE = Window()


class Parameter(NamedTuple):
    # Where the search starts it: its value in the filter's own model, if it has one there.
    first: float
    # For its derivative.
    step: float
    low: float = -math.inf
    high: float = math.inf
    is_variance: bool = False
    # The most that one step of the search may move it.
    stride: float = math.inf

    @property
    def is_free(self) -> bool:
        return self.low < self.high


@dataclass(frozen=True, kw_only=True)
class Term:
    """Its first parameter is its size."""

    kind: ClassVar[FindingKind]
    form: ClassVar[Form | None] = None
    #: It only changes how much white noise there is.
    plain: ClassVar[bool] = False
    #: It moves the mean of the innovations, and not only their variance.
    moves: ClassVar[bool] = False
    #: Its regressor is made from the filter's own motion, and so holds the noise of any input.
    from_motion: ClassVar[bool] = False
    #: It is an expansion about the filter's estimate, which leaves this share of its value in doubt.
    approximation: ClassVar[float] = 0.0

    parameters: tuple[Parameter, ...] = field(compare=False)
    #: A term that is one among several of its sort has that many more chances to fit by luck.
    among: int = field(default=1, compare=False)
    window: Window = WHOLE
    sensor: int | None = None
    component: int | None = None
    states: tuple[int, ...] = ()

    @property
    def price(self) -> float:
        return PRICE + math.log(self.among) + self.window.price + (len(self.parameters) - 1) * 1.5

    @property
    def adjusts(self) -> frozenset[object]:
        """Two terms that adjust the same thing cannot be in one hypothesis."""
        return frozenset((type(self), self.sensor, self.component, state) for state in self.states or (None,))

    def act(self, assumed: Assumptions, column: int, *values: float) -> None:
        raise NotImplementedError

    def widens(self, *values: float) -> bool:
        """Whether its remedy only widens the covariance, and so cannot take the estimate to a wrong place."""
        return not self.moves

    def remedy(self, values: Array, sigma: float) -> Array:
        """What the mended filter assumes."""
        return values

    def facts(self, model: ErrorModel, values: Array, sigmas: Array) -> dict[str, Any]:
        """The fields of its `Finding` that only it can give."""
        return {"value": float(values[0]), "sigma": math.hypot(sigmas[0], self.approximation * values[0])}

    def is_like(self, other: Term) -> bool:
        """Whether it is the same cause, if at another time or in more or fewer parts."""
        return type(self) is type(other) and bool(self.adjusts & other.adjusts)


class Hypothesis(NamedTuple):
    terms: tuple[Term, ...] = ()
    # Those of all the terms' parameters, in their order.
    values: Array = np.zeros(0)

    @property
    def key(self) -> frozenset[Term]:
        return frozenset(self.terms)

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for term in self.terms for parameter in term.parameters]

    @property
    def price(self) -> float:
        return sum(term.price for term in self.terms)

    @property
    def is_plain(self) -> bool:
        return all(term.plain for term in self.terms)

    def items(self) -> Iterator[tuple[Term, slice]]:
        """Each term, and where its values are."""
        at = 0
        for term in self.terms:
            yield term, slice(at, at := at + len(term.parameters))

    def place(self, term: Term) -> slice:
        return next(place for each, place in self.items() if each == term)

    def of(self, term: Term) -> Array:
        return self.values[self.place(term)]

    def plus(self, term: Term, values: Iterable[float] | None = None) -> Hypothesis:
        own = [each.first for each in term.parameters] if values is None else list(values)
        return Hypothesis((*self.terms, term), np.concatenate([self.values, own]))

    def plus_all(self, terms: Iterable[Term]) -> Hypothesis:
        """Each that it admits, at the value that the search starts from. They may clash with one another."""
        new = list(filter(self.admits, terms))
        first = [each.first for term in new for each in term.parameters]
        return Hypothesis((*self.terms, *new), np.concatenate([self.values, first]))

    def only(self, terms: Iterable[Term]) -> Hypothesis:
        wanted = set(terms)
        kept = [(term, self.values[place]) for term, place in self.items() if term in wanted]
        return Hypothesis(tuple(term for term, _ in kept), np.concatenate([[], *(values for _, values in kept)]))

    def without(self, term: Term) -> Hypothesis:
        return self.only(self.key - {term})

    def admits(self, term: Term) -> bool:
        return not any(term.adjusts & each.adjusts for each in self.terms)

    def nudged(self, k: int, by: float) -> Hypothesis:
        values = self.values.copy()
        values[k] += by
        return Hypothesis(self.terms, values)


def phases(model: ErrorModel, hypotheses: list[Hypothesis], start: float = 1.0) -> dict[int, Assumptions]:
    """What the hypotheses assume from each cycle on at which that changes. ``start`` is a factor on the first P."""
    always, passing = Assumptions(model, len(hypotheses), start), []
    for column, hypothesis in enumerate(hypotheses):
        values = hypothesis.values.tolist()
        for term, place in hypothesis.items():
            if term.window == WHOLE:
                term.act(always, column, *values[place])
            else:
                passing.append((term, column, values[place]))
    found = {}
    for cycle in sorted({0, *(edge for term, _, _ in passing for edge in term.window)} - {WHOLE.until}):
        found[cycle] = always.copy()
        for term, column, own in passing:
            if term.window.since <= cycle < term.window.until:
                term.act(found[cycle], column, *own)
    return found
