"""Make a study's records: the paper's measures of each arc and event, and the risk that is carried up to there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields

from .._measures.diagnosis import ordered
from .._measures.methods import Plan, true_moments
from .._measures.settings import Settings
from .._measures.states import Labels
from .._probing.errors import Uncheckable
from .._records.fields import unchecked
from .._records.plot_data import plot_data_for
from .._records.report import Carried, Frozen, Record, Report, plot_data_of
from .._records.study import NOISE
from .._records.text import moment
from .arcs import arc_reports
from .check import report_on
from .flow import Arrival, Flow
from .stages import Leg, Stage

_LOST = "the error could not be carried this far, as a sampled trajectory or a part of the arc has failed"


def own_reports(stage: Stage, flow: Flow, plan: Plan, settings: Settings) -> Iterator[Report]:
    """An arc's measures run from its start, however it has been cut."""
    if stage.source == NOISE:
        arrivals = [Arrival(*leg.end[:2], leg.expansion) if isinstance(leg, Leg) else leg for leg in stage.legs]
        yield from arc_reports(flow, stage.start, stage.times, arrivals, plan, settings, scale_noise=True)
        return
    (leg,), (time,), labels = stage.legs, stage.times.tolist(), Labels(settings.state_names, not stage.is_update)
    try:
        if not isinstance(leg, Leg):
            raise leg
        moments, plot_data = true_moments(plan, leg.expansion), plot_data_for(leg.expansion, labels)
        yield report_on(leg.expansion, moments, plan, settings, labels, plot_data, time, scale_noise=True)
    except (Uncheckable, OverflowError) as error:
        yield Report(**unchecked(error), limits=Frozen(settings.limits), time=time)


def study_record(index: int, stage: Stage, own: Report, carried: Carried | None, road: Record | None) -> Record:
    """``road`` is the monitor's record of this leg, which says why there is no ``carried`` check, or a new one."""
    values = {field.name: getattr(own, field.name) for field in fields(Report)}
    if carried is not None and carried.flagged:
        values |= {"status": "flagged", "causes": ordered([*own.causes, *carried.causes])}
    elif carried is None and own.status == "ok":
        values |= {"status": "unchecked", "reason": _LOST if road is None or road.carried else road.reason}
    return Record(
        **values,
        index=index,
        kind="update" if stage.is_update else "predict",
        carried=carried,
        restart=None if road is None else road.restart,
        sensor=stage.source if stage.is_update else None,
        leg=_name_of(stage, own.time or 0.0),
        plot_data=plot_data_of(own),
        find_headroom=None if own.status == "unchecked" else lambda: own.headroom or 0.0,
    )


def _name_of(stage: Stage, time: float) -> str:
    if stage.source != NOISE:
        return f"the {'measurement' if stage.is_update else 'burn'} {stage.source} at t = {moment(time)}"
    return f"the arc from t = {moment(stage.start.time)} to {moment(time)}"
