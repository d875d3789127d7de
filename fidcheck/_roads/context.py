"""What each road is given besides the step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypedDict

from .._measures.states import Labels
from .._records.report import Kind
from .sensors import Sensors
from .taping import Taper
from .track import Track


class Heading(TypedDict):
    """The fields that say which step a record is of."""

    index: int
    kind: Kind
    time: float | None
    limits: Mapping[str, float]
    track: str | None
    origin: str | None


class Context(NamedTuple):
    track: Track
    index: int  # type: ignore[assignment]
    time: float | None
    labels: Labels
    # The monitor's.
    limits: Mapping[str, float]
    measures: tuple[str, ...]
    sensors: Sensors
    taper: Taper

    def heading(self, kind: Kind) -> Heading:
        label, origin = self.track.label, self.track.origin
        return Heading(index=self.index, kind=kind, time=self.time, limits=self.limits, track=label, origin=origin)
