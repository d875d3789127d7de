"""Take a study's legs down the monitor's road, for the error that is carried from one to the next.

The road sees the deviation from the nominal, so its state is always zero. An arc's model is its own quadratic
expansion, which costs nothing to call for many members.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from .._carried.quadratic import congruent
from .._math.arrays import Array
from .._math.lapack import identity
from .._measures.second_order import SecondOrder
from .._measures.settings import Settings
from .._measures.values import MOMENT_MEASURES
from .._probing.model import Model
from .._probing.space import FLAT
from .._probing.stencil import quadratic_map
from .._records.report import Record
from .._roads.options import ModelOptions
from .._roads.pipeline import Pipeline
from .._roads.step import Step
from .._roads.track import Track
from .headroom import significant_H
from .stages import Leg, Stage

# With these, the standard error of a risk of 20% is about one point.
_MEMBERS = 1024


class Deviation(NamedTuple):
    """A leg's map of deviations, (N, n), with its derivatives: by the ``model`` about ``x``, or else by those."""

    jacobian: Array
    hessian: Array
    x: Array
    model: Model | None

    def __call__(self, offsets: Array) -> Array:
        if self.model is None:
            return quadratic_map(offsets, self.jacobian, self.hessian.reshape(len(self.hessian), -1))
        return self.model.deviations(self.x, offsets)


class Carrier:
    """With a ``scale``, every σ is that many times as large, and no function of the user's is called."""

    def __init__(self, settings: Settings, scale: float | None = None) -> None:
        fx, hx = (
            ModelOptions(*names, True, FLAT, lambda x, leg: leg.jacobian, lambda x, leg: leg.hessian)
            for names in [("fx", "Q", "F"), ("hx", "R", "H")]
        )
        self._road = Pipeline(settings._replace(method=SecondOrder(), measures=MOMENT_MEASURES[:1]), fx, hx, _MEMBERS)
        self._track, self._scale, self._index = Track(), scale, 0

    def fork(self) -> Carrier:
        twin = copy.copy(self)
        vars(twin).update(_track=self._track.fork())
        return twin

    def through(self, stage: Stage) -> list[Record | None]:
        """The road's record at each of the stage's times, where it has a leg."""
        first, found = self._index, dict[float, Record]()
        self._index += len(stage.times)
        for piece in stage.pieces:
            for time, leg in zip(piece.times.tolist(), piece.legs, strict=True):
                if isinstance(leg, Leg):
                    # A look leaves the track as it was, so that the times change no answer.
                    track = self._track if leg is piece.legs[-1] else self._track.fork()
                    index = first + int(np.searchsorted(stage.times, time))
                    found[time] = self._road.examine(self._step(piece, leg), track, index, time)
        return [found.get(time) for time in stage.times.tolist()]

    def _step(self, stage: Stage, leg: Leg) -> Step:
        (_, x, prior), expansion, square = stage.start, leg.expansion, (self._scale or 1.0) ** 2
        whitening, H, n = prior.whiten(identity(len(x))), significant_H(expansion), len(x)
        hessian = np.zeros((len(expansion.J), n * n)) if H is None else congruent(H, whitening.T)
        model = stage.model if self._scale is None else None
        return Step(
            kind="update" if stage.is_update else "predict",
            x=0 * x,
            P=square * prior.S.dot(prior.S.T),
            model=_deviate,
            args=(Deviation(expansion.J.dot(whitening), hessian.reshape(-1, n, n), x, model),),
            noise=square * expansion.N.dot(expansion.N.T),
            gain=leg.K,
            sensor=stage.source if stage.is_update else None,
        )


def _deviate(offsets: Array, leg: Deviation) -> Array:
    return leg(offsets)
