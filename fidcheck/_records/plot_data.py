"""What the picture of one step needs: LinCov's Gaussian, and a way to sample the truth."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import NamedTuple

from .._math.arrays import Array
from .._math.square_root import SquareRoot
from .._measures.states import Labels
from .._probing.expansion import Expansion
from .._probing.propagation import Propagation
from .._probing.stencil import quadratic_map

# The numbers that the plot data of flagged steps may hold between them: 80 MB.
_MOST_NUMBERS = 10_000_000
# What one step's data holds besides its roots, in such numbers.
_OVERHEAD = 1000


class PlotSource(NamedTuple):
    # Maps standard Gaussian points, (N, inputs), to the output less g(mean), (N, m).
    sample: Callable[[Array], Array]
    inputs: int
    root: SquareRoot
    N: Array
    labels: Labels
    # Where the random generators of `sample` are to be looked for.
    source: object


class PlotData:
    """It keeps the model and its arguments alive until it is released."""

    __slots__ = ("__weakref__", "subject")

    def __init__(self, subject: PlotSource) -> None:
        self.subject: PlotSource | None = subject

    def release(self) -> None:
        self.subject = None


def plot_data_for(expansion: Expansion, labels: Labels, sample: Callable[[Array], Array] | None = None) -> PlotData:
    return plot_data_of_step(
        expansion.propagation, expansion.J, expansion.H, expansion.root, expansion.N, labels, sample
    )


def plot_data_of_step(
    propagation: Propagation,
    J: Array,
    H: Array | None,
    root: SquareRoot,
    N: Array,
    labels: Labels,
    sample: Callable[[Array], Array] | None = None,
) -> PlotData:
    """``root`` is that of the output's covariance, and ``N`` that of the noise."""
    model, mean, prior = propagation[:3]
    # Neither may be a view of the step's tensors, or this would keep those alive.
    J, H = (J, H) if model is None else (prior.S, None)

    def by_model(inputs: Array) -> Array:
        if model is not None:
            return model.deviations(mean, inputs @ prior.S.T)
        return inputs @ J.T if H is None else quadratic_map(inputs, J, H)

    source = sample if model is None else (model.function, model.args, model.kwargs)
    return PlotData(PlotSource(sample or by_model, prior.rank, root, N, labels, source))


class KeptPlotData:
    """Keeps the last step's data, and those of as many flagged steps as fit."""

    def __init__(self) -> None:
        self._last: PlotData | None = None
        # With its size. Data whose record is no longer kept leaves by itself.
        self._flagged: weakref.WeakKeyDictionary[PlotData, int] = weakref.WeakKeyDictionary()
        self._added = 0

    def add(self, plot_data: PlotData | None, flagged: bool) -> None:
        if self._last is not None:
            self._last.release()
        self._last = None if flagged else plot_data
        if flagged and plot_data is not None and plot_data.subject is not None:
            self._flagged[plot_data] = _OVERHEAD + plot_data.subject.root.S.size + 2 * plot_data.subject.inputs**2
            self._added += self._flagged[plot_data]
            if self._added > _MOST_NUMBERS / 4:
                self._release_oldest()

    def _release_oldest(self) -> None:
        self._added = held = 0
        for plot_data, size in reversed(list(self._flagged.items())):
            if held > _MOST_NUMBERS:
                plot_data.release()
                del self._flagged[plot_data]
            held += size
