"""Follow a study's nominal trajectory, and expand each arc and event about it. This is the ordinary LinCov."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._audit.outcome import kalman_gain
from .._audit.slips import Arithmetic
from .._math.arrays import Array, norm, row_norms
from .._math.noise import Noise
from .._measures.methods import Plan
from .._measures.settings import read_space
from .._probing.derivatives import differentiate
from .._probing.errors import ModelFailure, Uncheckable
from .._probing.expansion import Expansion, expand
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._probing.space import Space
from .._probing.step_size import StepSize
from .._records.study import NOISE
from .events import Burn, Occurrence, Tracking
from .flow import Arrival, Flow, Gaussian, all_arrivals

# One expansion does not bend the noise that comes in along its own arc. Where that matters, the arc is cut at these
# shares of its length, which lie closer where the noise is still young.
_CUTS = (np.arange(1, 16) / 16) ** 2
# It matters if it could make this many σ, and this share of the bend that is seen.
_UNSEEN_BEND, _UNSEEN_SHARE = 0.01, 0.1


class Leg(NamedTuple):
    """The error's way from the start of a stage to the ``end``. An update has a gain."""

    expansion: Expansion
    end: Gaussian
    K: Array | None = None


class Stage(NamedTuple):
    """An arc or an event. An arc has a leg to each time that is looked at on its way, and the last goes on."""

    start: Gaussian
    # Its name in the budget.
    source: str
    times: Array
    legs: list[Leg | Uncheckable]
    # An event's function. An arc has none.
    model: Model | None = None
    # The same arc in shorter stages, through which the error and the budget are carried, if it had to be cut.
    cut: Sequence[Stage] = ()
    is_update: bool = False

    @property
    def pieces(self) -> Sequence[Stage]:
        return self.cut or [self]


@dataclass
class Tracer:
    flow: Flow
    plan: Plan
    space: Space
    vectorized: bool

    def __post_init__(self) -> None:
        self._step_sizes: dict[Tracking | Burn, StepSize] = {}

    def stages(self, start: Gaussian, times: Array, schedule: list[Occurrence]) -> Iterator[Stage]:
        """From ``start``, with a look at each of ``times``. After a stage that has failed, all the rest have."""
        here: Gaussian | Uncheckable = start
        done, waiting = 0, list(reversed(schedule))
        for stop in sorted({*(time for time, _ in schedule), float(times[-1])}):
            reached = int(np.searchsorted(times, stop, side="right"))
            looks, done = np.unique(np.append(times[done:reached], stop)), reached
            stage = self._arc(here, looks) if isinstance(here, Gaussian) else _failed(start, NOISE, looks, here)
            yield stage
            here = _end_of(stage)
            while waiting and waiting[-1].time == stop:
                event, now = waiting.pop().event, np.array([stop])
                stage = (
                    self._event(here, event) if isinstance(here, Gaussian) else _failed(start, event.name, now, here)
                )
                yield stage._replace(is_update=isinstance(event, Tracking))
                here = _end_of(stage)

    def _arc(self, start: Gaussian, times: Array) -> Stage:
        whole = self._piece(start, times)
        last = whole.legs[-1]
        if isinstance(last, Uncheckable) or not _bends_its_own_noise(last.expansion):
            return whole
        cuts, pieces = start.time + (times[-1] - start.time) * _CUTS, list[Stage]()
        for earlier, later in pairwise([-np.inf, *cuts, times[-1]]):
            here = _end_of(pieces[-1]) if pieces else start
            if isinstance(here, Uncheckable):
                return whole._replace(legs=[*whole.legs[:-1], here])
            pieces.append(self._piece(here, np.append(times[(times > earlier) & (times < later)], later)))
        return whole._replace(cut=pieces)

    def _piece(self, start: Gaussian, times: Array) -> Stage:
        legs = [
            Leg(each.expansion, Gaussian(each.time, each.x, each.expansion.root)) if isinstance(each, Arrival) else each
            for each in all_arrivals(self.flow, start, times, self.plan)
        ]
        return Stage(start, NOISE, times, legs)

    def _event(self, start: Gaussian, event: Tracking | Burn) -> Stage:
        (time, x, root), sizer = start, self._step_sizes.setdefault(event, StepSize())
        model, noise = self._model_of(event, start)
        try:
            propagation = Propagation(model, x, root, noise)
            expansion = expand(propagation, differentiate(propagation, self.plan.order, self.plan.spread, sizer))
        except Uncheckable as error:
            if isinstance(error.__cause__, TypeError | IndexError):
                takes = "x" if isinstance(event, Burn) else "(t, x)"
                raise ValueError(f"{error}. It must be a function of {takes}, with x of shape {x.shape}") from error
            return _failed(start, event.name, np.array([time]), error)
        if isinstance(event, Burn):
            leg = Leg(expansion, Gaussian(time, model.value(x), expansion.root))
        else:
            K = kalman_gain(expansion.root, expansion.J, root.S)
            arithmetic = Arithmetic(root, expansion.J, expansion.N, K, None)
            leg = Leg(
                expansion, Gaussian(time, x, arithmetic.root(exact=expansion.root.rank > expansion.N.shape[1])), K
            )
        return Stage(start, event.name, np.array([time]), [leg], model)

    def _model_of(self, event: Tracking | Burn, start: Gaussian) -> tuple[Model, Noise]:
        x, name = start.x, event.name
        if isinstance(event, Burn):
            model = Model(event.g, f"the g of {name}", x.shape, outputs=self.space, size=len(x), sized_by="mean")
            noise = Noise(event.Q, f"the Q of {name}")
        else:
            h: Callable[[Array], object] = functools.partial(event.h, start.time)
            model = Model(h, f"the h of {name}", x.shape, outputs=read_space(event.angles, None))
            noise = Noise(event.R, f"the R of {name}")
        # It is f that is declared vectorized, so an event's function gets a batch only if it takes nothing else.
        if self.vectorized:
            try:
                model.value(x)
            except ModelFailure:
                model.vectorized = True
        return model, noise


def _bends_its_own_noise(expansion: Expansion) -> bool:
    """Whether the noise has enlarged some state's error so much that its curvature there could count."""
    if not expansion.N.size:
        return False
    kept, added = row_norms(expansion.J) ** 2, row_norms(expansion.N) ** 2
    bend = 0.0 if expansion.white_H is None else norm(expansion.white_H)
    # Where the noise is all of a state's error, the arc's own expansion has seen nothing of it.
    bend = max(bend, _UNSEEN_BEND / 1000)
    return bool((bend * added > max(_UNSEEN_BEND, _UNSEEN_SHARE * bend) * kept).any())


def _failed(start: Gaussian, source: str, times: Array, why: Uncheckable) -> Stage:
    return Stage(start, source, times, [why] * len(times))


def _end_of(stage: Stage) -> Gaussian | Uncheckable:
    last = stage.legs[-1] if isinstance(stage.legs[-1], Uncheckable) else stage.pieces[-1].legs[-1]
    return last if isinstance(last, Uncheckable) else last.end
