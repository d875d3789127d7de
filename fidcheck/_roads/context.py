"""What either road is given besides the step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from .._measures.states import Labels
from .sensors import Sensors
from .taping import Taper
from .track import Track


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
