"""A short table of a whole run, with a verdict."""

from __future__ import annotations

from ._episodes import Alert
from ._explain import listed, moment, number
from ._limits import ceiling
from ._report import Report
from ._tally import Tally

_SHOWN = 3


class Summary(str):
    """Text that shows as it is at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str.__str__(self)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def summarise(name: str | None, tally: Tally, alerts: list[Alert], episodes: int, notes: list[str]) -> Summary:
    title = "fidcheck" if name is None else f"fidcheck, {name}"
    if tally.last is None:
        return Summary("\n".join([f"{title}: no steps", *notes, "Verdict: nothing was checked."]))
    kinds = ", ".join(counted(tally.kinds[kind], kind) for kind in ("predict", "update") if tally.kinds[kind])
    statuses = ", ".join(f"{tally.statuses[status]:,} {status}" for status in ("ok", "flagged", "unchecked"))
    lines = [f"{title}: {counted(tally.steps, 'step')}{f' ({kinds})' if kinds else ''}: {statuses}"]
    lines += _table(tally, tally.last)
    lines += [_episode(alert) for alert in alerts[:_SHOWN]]
    if episodes > min(len(alerts), _SHOWN):
        lines.append(f"There are {counted(episodes, 'alert')} in all.")
    if tally.restarts.total:
        why = tally.restarts.commonest(1)[0][0]
        lines.append(f"The carried check restarted {counted(tally.restarts.total, 'time')}, mostly as {why}.")
    lines += [f"Unchecked, {counted(n, 'step')}: {why}" for why, n in tally.unchecked.commonest(_SHOWN)]
    return Summary("\n".join([*lines, *notes, f"Verdict: {_verdict(tally, tally.last)}"]))


def _table(tally: Tally, last: Report) -> list[str]:
    rows = [("measure", "worst", "at step", "limit", "steps over")]
    for prefix, peaks, over in [("", tally.peaks, tally.over), ("carried.", tally.carried_peaks, tally.carried_over)]:
        for name, (value, step, dimension) in peaks.items():
            limit = number(ceiling(name, last.limits[name], dimension)) if name in last.limits else "-"
            rows.append((prefix + name, number(value), str(step), limit, f"{over[name]:,}"))
    return [f"  {row[0]:<16}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows] if tally.peaks else []


def _episode(alert: Alert) -> str:
    span = f"from step {alert.start} on" if alert.end is None else f"steps {alert.start} to {alert.end}"
    if alert.first.time is not None and alert.last.time is not None:
        span += f" (t = {moment(alert.first.time)} to {moment(alert.last.time)})"
    track = getattr(alert.first, "track", None)
    where = "" if track is None else f" in {track}"
    return f"Alert{where}: {listed(alert.causes)}, {span}, worst at step {alert.peak}."


def _verdict(tally: Tally, last: Report) -> str:
    flagged, unchecked = tally.statuses["flagged"], tally.statuses["unchecked"]
    if flagged:
        carried = getattr(last, "carried", None)
        ending = ""
        if carried is not None and last.track is None:  # type: ignore[attr-defined]
            trust = "can no longer be trusted" if carried.flagged else f"holds since step {carried.since}"
            ending = f" At the end the filter's covariance {trust}."
        elif tally.kinds["time"] and tally.trusted is not None and tally.trusted.time is not None:
            ending = f" LinCov holds until t = {moment(tally.trusted.time)}."
        return f"flagged at {flagged:,} of {counted(tally.steps, 'step')}.{ending}"
    if unchecked == tally.steps:
        return "unknown, as no step could be checked."
    if unchecked:
        return f"incomplete. No limit was exceeded, but {counted(unchecked, 'step')} could not be checked."
    restarts = " What built up across a restart was not checked." if tally.restarts.total else ""
    return f"ok. Linear covariance propagation held at every step.{restarts}"
