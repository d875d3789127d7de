"""What the rest of the library asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from .._arrays import Array
from .._frame import Frame
from .._moments import Moments
from .._stencil import SPREAD

# Maps standard Gaussian points, (N, r), to output deviations, (N, m), for each frame that it reaches.
Sampler = Callable[[Array], Sequence[Array]]


class Method(ABC):
    """The base of `SecondOrder`, `Unscented` and `MonteCarlo`."""

    _order: ClassVar[int] = 1
    _provides: ClassVar[frozenset[str]]
    _needs_sigma_points: ClassVar[bool] = False

    def _spread(self, n: int) -> float:
        """How many σ out the sigma points lie."""
        return SPREAD

    def _admit(self, n: int) -> None:  # noqa: B027 (most methods take any size)
        """Refuse a state that is too large."""

    @abstractmethod
    def _moments(self, frame: Frame, measures: Sequence[str]) -> Moments: ...

    def _along(self, frames: Sequence[Frame], measures: Sequence[str], sampler: Sampler) -> list[Moments]:
        """The moments at each time of a sweep, as far as the samples get."""
        return [self._moments(frame, measures) for frame in frames]
