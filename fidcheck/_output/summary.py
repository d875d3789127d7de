"""A whole run in a screen: the verdict, each filter, the worst alert of each cause, and then the numbers."""

from __future__ import annotations

from collections import Counter
from typing import Any

from .._measures.diagnosis import ordered
from .._measures.limits import ceiling
from .._measures.states import listed
from .._records.episodes import Alert
from .._records.overview import Overview
from .._records.report import Record, Report
from .._records.tally import Counts, Tally
from .._records.text import counted, moment, number, printable, sentence, wrapped
from .._records.views import as_html, as_text
from .explain import record_sentences
from .html import page

# The most lines that filters, sensors and reasons get.
_FILTERS, _SENSORS, _REASONS = 6, 4, 3


class Summary(str):
    """Text that shows as it is at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str.__str__(self),)


@as_text.register
def summarise(run: Overview) -> Summary:
    name, tally, alerts, episodes, notes = run
    head = wrapped([f"Verdict: {_verdict(tally)}", _counts(name, tally)])
    lines = (f"  {label}{f' ({made})' * bool(made)}: {rest}" for label, made, rest in _filter_lines(tally))
    filters = "\n".join(map(printable, lines))
    blocks = [
        f"{head}\n{filters}".rstrip(),
        _worst_alerts(tally),
        _remarks(tally, alerts, episodes, notes),
        _table(tally),
    ]
    return Summary("\n\n".join(filter(None, blocks)))


@as_html.register
def summary_table(run: Overview) -> str:
    name, tally, alerts, episodes, notes = run
    text = "\n\n".join(filter(None, [_worst_alerts(tally), _remarks(tally, alerts, episodes, notes)]))
    title = f"Verdict: {_verdict(tally)} {_counts(name, tally)}"
    return page(tally.verdict, title, ("filter", "made at", "result"), _filter_lines(tally), text)


def _counts(name: str | None, tally: Tally) -> str:
    title, total = "fidcheck" if name is None else f"fidcheck, {name}", tally.total
    if not total.steps:
        return f"{title}: no steps"
    kinds = ", ".join(counted(total.kinds[kind], kind) for kind in ("predict", "update") if total.kinds[kind])
    statuses = ", ".join(f"{total.statuses[status]:,} {status}" for status in ("ok", "flagged", "unchecked"))
    return f"{title}: {counted(total.steps, 'step')}{f' ({kinds})' if kinds else ''}: {statuses}"


def _verdict(tally: Tally) -> str:
    total = tally.total
    if not total.steps:
        return "nothing was checked, so it is incomplete."
    if tally.verdict == "flagged":
        until = tally.trusted.time if total.kinds["time"] and tally.trusted is not None else None
        ending = "" if until is None else f" LinCov holds until t = {moment(until)}."
        causes = f", for {listed(ordered(total.worst))}" if total.worst else ""
        return f"flagged at {total.statuses['flagged']:,} of {counted(total.steps, 'step')}{causes}.{ending}"
    gaps = _gaps(total) + [f"{counted(tally.unwatched.total, 'filter')} went unwatched"] * bool(tally.unwatched.total)
    if tally.verdict == "incomplete":
        return f"incomplete. No limit was exceeded, but {listed(gaps)}."
    unseen = " No measurement was seen, so the model, Q and R are taken on trust."
    ending = f", though {listed(gaps)}." if gaps else "."
    return f"ok. No limit was exceeded{ending}{unseen if not (tally.sensors or total.kinds['time']) else ''}"


def _gaps(counts: Counts) -> list[str]:
    gaps = {
        f"{counted(counts.statuses['unchecked'], 'step')} could not be checked": counts.statuses["unchecked"],
        f"the carried check restarted {counted(counts.restarts, 'time')}": counts.restarts,
        f"{counted(counts.noises['missing'], 'predict')} added no process noise": counts.noises["missing"],
    }
    return [text for text, count in gaps.items() if count]


def _filter_lines(tally: Tally) -> list[tuple[str, str, str]]:
    """Each filter's name, origin and result, the worst first."""
    if not tally.tracks:
        origin = tally.total.origin
        return [] if origin is None else [("the filter", origin, _result(tally.total))]
    ranked = sorted(tally.tracks.items(), key=lambda item: item[1].rank, reverse=True)
    lines = [(label, counts.origin or "", _result(counts)) for label, counts in ranked[:_FILTERS]]
    rest = Counter(counts.verdict for _, counts in ranked[_FILTERS:]) + tally.dropped
    if rest:
        verdicts = ", ".join(f"{rest[name]:,} {name}" for name in ("flagged", "incomplete", "ok") if rest[name])
        lines.append((f"{rest.total():,} more", "", verdicts))
    return lines


def _result(counts: Counts) -> str:
    if counts.verdict == "flagged":
        risk = f", risk up to {counts.risk:.0%}" if counts.risk and counts.risk > 0.05 else ""
        return f"flagged for {listed(ordered(counts.worst))}{risk}"
    return f"incomplete, as {listed(_gaps(counts))}" if counts.verdict == "incomplete" else "ok"


def _worst_alerts(tally: Tally) -> str:
    """One report may be the worst of several causes."""
    causes: dict[int, list[str]] = {}
    reports: dict[int, Report] = {}
    for cause, (_, report) in sorted(tally.total.worst.items(), key=lambda item: item[1][0], reverse=True):
        causes.setdefault(id(report), []).append(cause)
        reports[id(report)] = report
    return "\n".join(
        f"Worst for {listed(ordered(causes[key]))}:\n{_indented(report, causes[key])}"
        for key, report in reports.items()
    )


def _indented(report: Report, causes: list[str]) -> str:
    if not isinstance(report, Record):
        return wrapped(report.explain().splitlines(), "  ")
    # Damage that is due to another cause is told under that one.
    carried = () if report.carried is None else report.carried.causes
    elsewhere = carried and "nonlinearity" not in causes and set(carried).isdisjoint(causes)
    return wrapped(record_sentences(report, with_carried=not elsewhere), "  ")


def _remarks(tally: Tally, alerts: list[Alert], episodes: int, notes: list[str]) -> str:
    lines = []
    if episodes == 1 and alerts:
        lines.append(f"There is 1 alert, {_span(alerts[0])}.")
    elif episodes:
        lines.append(f"There are {counted(episodes, 'alert')} in all.")
    if tally.restarts.total:
        why = tally.restarts.commonest(1)[0][0]
        lines.append(f"The carried check restarted {counted(tally.restarts.total, 'time')}, mostly as {why}.")
    if inferred := tally.total.noises["inferred"] + tally.total.noises["missing"]:
        lines.append(
            f"No Q was declared for {counted(inferred, 'step')}, so the noise was inferred from the filter's P."
        )
    lines += [sentence(f"Unchecked, {counted(n, 'step')}: {why}") for why, n in tally.unchecked.commonest(_REASONS)]
    lines += [sentence(f"Not watched, {counted(n, 'filter')}: {why}") for why, n in tally.unwatched.commonest(_REASONS)]
    return "\n".join(filter(None, [*map(printable, _sensor_lines(tally)), wrapped([*lines, *notes])]))


def _sensor_lines(tally: Tally) -> list[str]:
    ranked = sorted(tally.sensors.items(), key=lambda item: (item[1].flagged > 0, item[1].ratio), reverse=True)
    # One filter gets a line for each of its sensors. Of many filters, only the worst sensors fit.
    shown = ranked[: _SENSORS if tally.tracks else 3 * _SENSORS]
    lines = []
    for (track, name), sums in shown:
        # A slip in the code throws the innovations off, and tuning R or Q would only hide it.
        slipped = tally.tracks.get(track or "", tally.total).worst.keys() & {"jacobian", "covariance", "model"}
        lines.append(f"Sensor {name}{f' of {track}' if track else ''}: {sums.describe(suggest=not slipped)}")
    return lines + [f"{counted(len(ranked) - len(shown), 'more sensor')} did no worse."] * (len(ranked) > len(shown))


def _span(alert: Alert) -> str:
    span = f"from step {alert.start} on" if alert.end is None else f"from step {alert.start} to {alert.end}"
    if alert.first.time is not None and alert.last.time is not None:
        span += f" (t = {moment(alert.first.time)} to {moment(alert.last.time)})"
    return span


def _table(tally: Tally) -> str:
    if tally.last is None or not tally.peaks:
        return ""
    rows, limits = [("measure", "worst", "at step", "limit", "steps over")], tally.last.limits
    for label, (value, step, dimension) in sorted(tally.peaks.items(), key=lambda item: "." in item[0]):
        name = label.removeprefix("carried.")
        limit = number(ceiling(name, limits[name], dimension)) if name in limits else "-"
        rows.append((label, number(value), str(step), limit, f"{tally.over[label]:,}"))
    return "\n".join(printable(f"  {row[0]:<16}" + "".join(f"{cell:>11}" for cell in row[1:])) for row in rows)
