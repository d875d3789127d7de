"""Try on a study what would make it hold: smaller errors, and one more measurement."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._math.arrays import Array
from .._measures.second_order import SecondOrder
from .._measures.settings import Settings
from .._progress import progress
from .._records.report import Record
from .._records.severity import carried_nearness
from .._records.study import TrackAgain
from .carrier import Carrier
from .events import Occurrence, Tracking
from .headroom import limit_reached_at, significant_H
from .stages import Leg, Stage, Tracer
from .study_records import own_reports, study_record

# A new measurement is tried at these shares of the way from the arc's start to its first flag.
_SHARES = (0.8, 0.6, 0.4, 0.2)
# The risk is sampled, so its limit is not found more finely than this share of σ.
_TOLERANCE = 0.02


def study_headroom(stages: list[Stage], records: list[Record], settings: Settings) -> float | None:
    """The least of the records' own, unless the carried error reaches a limit first."""
    factors = [record.headroom for record in records if record.headroom is not None]
    if not factors:
        return None
    with progress("stage", title="fidcheck: finding the headroom") as advance:

        @functools.cache
        def nearness(scale: float) -> float:
            carrier, worst = Carrier(settings, scale), 0.0
            for stage in stages:
                worst = max([worst, *map(carried_nearness, filter(None, carrier.through(stage)))])
                advance(1)
            return worst

        own = min(factors)
        if 0 < own < np.inf and nearness(own) > 1:
            own = limit_reached_at(nearness, own, _TOLERANCE)
        elif own == np.inf and any(map(_is_curved, stages)):
            own = limit_reached_at(nearness, 1.0, _TOLERANCE)
    return None if own >= 1 and len(factors) < len(records) else own


def _is_curved(stage: Stage) -> bool:
    legs = (leg for piece in stage.pieces for leg in piece.legs if isinstance(leg, Leg))
    return any(significant_H(leg.expansion) is not None for leg in legs)


@dataclass(frozen=True)
class Gap:
    """The arc in which a study was first flagged, or at whose end, with the carried error at its start."""

    stage: Stage
    carrier: Carrier
    flagged_at: float


def track_again(
    gap: Gap, tracer: Tracer, times: Array, schedule: list[Occurrence], settings: Settings
) -> TrackAgain | None:
    """The latest time, of those tried, at which one more measurement gets the study past the end of the gap."""
    start, end = gap.stage.start, float(gap.stage.times[-1])
    trackings = [each for each in schedule if isinstance(each.event, Tracking)]
    if not trackings or gap.flagged_at <= start.time:
        return None
    event = min(trackings, key=lambda each: abs(each.time - end)).event
    later, looks = [each for each in schedule if each.time > start.time], times[times > start.time]
    best = None
    for time in (start.time + share * (gap.flagged_at - start.time) for share in _SHARES):
        stages = tracer.stages(start, looks, [Occurrence(time, event), *later])
        fails_at = next(_failures(stages, gap.carrier.fork(), tracer, settings), None)
        if fails_at is None or fails_at > end:
            return TrackAgain(event.name, time, fails_at)
        if fails_at > (gap.flagged_at if best is None else best.fails_at or end):
            best = TrackAgain(event.name, time, fails_at)
    return best


def _failures(stages: Iterator[Stage], carrier: Carrier, tracer: Tracer, settings: Settings) -> Iterator[float]:
    plan = tracer.plan._replace(method=SecondOrder())
    for stage in stages:
        for own, road in zip(own_reports(stage, tracer.flow, plan, settings), carrier.through(stage), strict=True):
            if study_record(0, stage, own, None if road is None else road.carried, road).status != "ok":
                yield own.time or 0.0
