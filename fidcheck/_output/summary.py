"""A whole run in a screen: the verdict, each filter, the worst alert of each cause, and then the numbers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._measures.diagnosis import ordered
from .._measures.limits import DEFAULT_LIMITS, carried_limits, ceiling
from .._measures.states import listed
from .._records.episodes import Alert
from .._records.fit import FAILED, Fit
from .._records.overview import Overview
from .._records.report import Record, Report
from .._records.severity import is_generous
from .._records.tally import Counts, Tally
from .._records.text import counted, moment, number, printable, sentence, wrapped
from .._records.views import as_html, as_text
from .evidence import sensor_lines, truth_lines
from .explain import RUN_FAULTS, heading, record_sentences
from .findings import fit_sentences, subject_of
from .html import page
from .remedies import remedy_lines

# The most lines that filters and reasons get, and the most fits that are told.
_FILTERS, _FITS, _REASONS = 6, 3, 3
# Q and R are generous if the mean NIS of so many updates is under this share of its ideal.
_ENOUGH, _GENEROUS = 20, 0.5


class Summary(str):
    """Text that shows as it is at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str.__str__(self),)


@as_text.register
def summarise(run: Overview) -> Summary:
    head = wrapped([f"Verdict: {_verdict(run)}", _counts(run.name, run.tally)])
    lines = (f"  {label}{f' ({made})' * bool(made)}: {rest}" for label, made, rest in _filter_lines(run))
    filters = "\n".join(map(printable, lines))
    return Summary("\n\n".join(filter(None, [f"{head}\n{filters}".rstrip(), *_body(run), peak_table(run.tally)])))


@as_html.register
def summary_table(run: Overview) -> str:
    title = f"Verdict: {_verdict(run)} {_counts(run.name, run.tally)}"
    return page(run.verdict, title, ("filter", "made at", "result"), _filter_lines(run), "\n\n".join(_body(run)))


def _body(run: Overview) -> list[str]:
    fits, alerts = _fits(run.fits), _worst_alerts(run)
    # A fit that is flagged names the cause, of which large innovations are only the symptom.
    first = any(fit.flagged for fit in run.fits) and run.tally.total.worst.keys() <= {"innovation"}
    return list(filter(None, [*((fits, alerts) if first else (alerts, fits)), truth_lines(run.tally), _remarks(run)]))


def _fits(fits: tuple[Fit, ...]) -> str:
    ranked = sorted(fits, key=lambda fit: (fit.flagged, bool(fit.findings), fit.worst_risk or 0.0), reverse=True)
    blocks = [
        printable(f"Fit of {subject_of(fit)}:") + "\n" + wrapped(fit_sentences(fit), "  ") for fit in ranked[:_FITS]
    ]
    return "\n".join(
        blocks + [f"{counted(len(fits) - len(blocks), 'more fit')} did no worse."] * (len(fits) > len(blocks))
    )


def _counts(name: str | None, tally: Tally) -> str:
    title, total = "fidcheck" if name is None else f"fidcheck, {name}", tally.total
    if not total.steps:
        return f"{title}: no steps"
    kinds = ", ".join(counted(total.kinds[kind], kind) for kind in ("predict", "update") if total.kinds[kind])
    statuses = ", ".join(f"{total.statuses[status]:,} {status}" for status in ("ok", "flagged", "unchecked"))
    measured = f". {total.steps - total.unmeasured:,} were measured, and the others were calm" * bool(total.unmeasured)
    return f"{title}: {counted(total.steps, 'step')}{f' ({kinds})' if kinds else ''}: {statuses}{measured}"


def _verdict(run: Overview) -> str:
    tally, total = run.tally, run.tally.total
    if run.verdict == "flagged":
        return _flagged(run)
    gaps = _gaps(total) + [f"{counted(tally.unwatched.total, 'filter')} went unwatched"] * bool(tally.unwatched.total)
    if deaf := sum(bool(counts.unheard) for counts in tally.tracks.values()):
        gaps.append(f"{counted(deaf, 'filter')} stopped taking measurements")
    if spoilt := sum(counts.not_finite_since is not None for counts in tally.tracks.values()):
        gaps.append(f"{counted(spoilt, 'filter')} ended on numbers that are not finite")
    gaps += [why for why, _ in tally.gaps.commonest(_REASONS)]
    gaps += [FAILED] * any((fit.reason or "").startswith(FAILED) for fit in run.fits)
    if not total.steps:
        return "nothing was checked, so it is incomplete." + f" Also, {listed(gaps)}." * bool(tally.gaps.total)
    if run.verdict == "incomplete":
        return f"incomplete. No limit was exceeded, but {listed(gaps)}."
    unseen = " No measurement was seen, so the model, Q and R are taken on trust."
    ending = f", though {listed(gaps)}." if gaps else "."
    return f"ok. No limit was exceeded{ending}{unseen if not (tally.sensors or total.kinds['time']) else ''}"


def _flagged(run: Overview) -> str:
    total, trusted = run.tally.total, run.tally.trusted
    whole = [RUN_FAULTS[cause] for cause in ordered([*total.flags, *("fit" for fit in run.fits if fit.flagged)])]
    if not total.statuses["flagged"]:
        return f"flagged, as {listed(whole)}."
    until = trusted.time if total.kinds["time"] and trusted is not None else None
    ending = "" if until is None else f" LinCov holds until t = {moment(until)}."
    causes = (f", for {listed(ordered(total.worst))}" if total.worst else "") + f", and {listed(whole)}" * bool(whole)
    return f"flagged at {total.statuses['flagged']:,} of {counted(total.steps, 'step')}{causes}.{ending}"


def _gaps(counts: Counts) -> list[str]:
    gaps = {
        f"the numbers are not finite from step {counts.not_finite_since} to the end": counts.not_finite_since
        is not None,
        f"the filter has stopped taking the measurements of {listed(counts.unheard)}": bool(counts.unheard),
        f"{counted(counts.statuses['unchecked'], 'step')} could not be checked": counts.statuses["unchecked"],
        f"the carried check restarted {counted(counts.restarts, 'time')}": counts.restarts,
        f"{counted(counts.noises['missing'], 'predict')} added no process noise": counts.noises["missing"],
    }
    return [text for text, count in gaps.items() if count]


def _filter_lines(run: Overview) -> list[tuple[str, str, str]]:
    """Each filter's name, origin and result, the worst first. Short tracks that were fitted together come as one."""
    tally, fits = run.tally, {fit.name: fit for fit in run.fits if fit.flagged and fit.tracks == 1}

    def result(counts: Counts, label: str | None) -> str:
        text = _result(counts, fits.get(label))
        return "no fault in what was seen" if text == "ok" and tally.gaps.total else text

    if not tally.tracks:
        origin = tally.total.origin
        return [] if origin is None else [("the filter", origin, result(tally.total, None))]
    pools = [fit for fit in run.fits if fit.flagged and fit.tracks > 1][:_FILTERS]
    lines = [(fit.name or "", fit.origin or "", f"together {_result(Counts(), fit)}") for fit in pools]
    ranked = sorted(tally.tracks.items(), key=lambda item: (item[0] in fits, item[1].rank), reverse=True)
    ranked.sort(key=lambda item: item[0] in fits or item[1].verdict == "flagged", reverse=True)
    alone = ", by itself" * bool(pools)
    lines += [(label, counts.origin or "", result(counts, label) + alone) for label, counts in ranked[:_FILTERS]]
    rest = (
        Counter("flagged" if label in fits else counts.verdict for label, counts in ranked[_FILTERS:]) + tally.dropped
    )
    if rest:
        verdicts = ", ".join(f"{rest[name]:,} {name}" for name in ("flagged", "incomplete", "ok") if rest[name])
        lines.append((f"{rest.total():,} more", "", verdicts + alone.replace("by", "each by")))
    return lines


def _result(counts: Counts, flagged_fit: Fit | None) -> str:
    if counts.verdict == "flagged" or flagged_fit is not None:
        risk = max(counts.risk or 0.0, flagged_fit.worst_risk or 0.0 if flagged_fit else 0.0)
        causes = ordered([*counts.worst, *counts.flags, *["fit"] * (flagged_fit is not None)])
        return f"flagged for {listed(causes)}" + f", risk up to {risk:.0%}" * (risk > DEFAULT_LIMITS["risk"])
    return f"incomplete, as {listed(_gaps(counts))}" if counts.verdict == "incomplete" else "ok"


def _worst_alerts(run: Overview) -> str:
    """One report may be the worst of several causes."""
    tally = run.tally
    causes: dict[int, list[str]] = {}
    reports: dict[int, Report] = {}
    for cause, (_, report) in sorted(tally.total.worst.items(), key=lambda item: item[1][0], reverse=True):
        causes.setdefault(id(report), []).append(cause)
        reports[id(report)] = report
    worst = [
        f"Worst for {listed(ordered(causes[key]))}:\n{wrapped(_told(each, causes[key], run), '  ')}"
        for key, each in reports.items()
    ]
    worst += [wrapped(remedy_lines(each), "  ") for each in run.remedies.values()]
    first_flags = {record.causes: record for record in reversed(run.flags)}
    return "\n".join([*worst, *(record.explain() for record in first_flags.values())])


def _told(report: Report, causes: list[str], run: Overview) -> list[str]:
    if not isinstance(report, Record):
        return report.explain().splitlines()
    if causes == ["innovation"] and _fit_blames_another(report, run.fits):
        where = "" if report.location is None else f" at {report.location}"
        symptom = "The innovations are too large here. That is a symptom, and the fit looks for its cause."
        return [f"{heading(report)}: flagged{where}.", symptom]
    # Damage that is due to another cause is told under that one.
    carried = () if report.carried is None else report.carried.causes
    elsewhere = carried and "nonlinearity" not in causes and set(carried).isdisjoint(causes)
    lines = record_sentences(report, with_carried=not elsewhere)
    sensors = [sums for (track, _), sums in run.tally.sensors.items() if track == report.track]
    if carried and not elsewhere and sum(sums.count for sums in sensors) >= _ENOUGH:
        ratio = sum(sums.nis for sums in sensors) / sum(sums.components for sums in sensors)
        caveat = f"That forecast takes Q and R as true, but the mean NIS is only {ratio:.2g} of its ideal. "
        lines += [f"{caveat}So they are generous, and the real error may well be smaller."] * (ratio < _GENEROUS)
    return lines


def _fit_blames_another(record: Record, fits: tuple[Fit, ...]) -> bool:
    """Or says anything else than that this sensor is at fault."""
    first = [fit.findings[0] for fit in fits if fit.findings and (fit.name == record.track or fit.tracks > 1)]
    return any(
        each.sensor not in (None, record.sensor) or each.rivals or each.form in ("start", "step") for each in first
    )


def _remarks(run: Overview) -> str:
    tally, alerts, episodes, lines = run.tally, run.alerts, run.episodes, []
    if episodes == 1 and alerts:
        lines.append(f"There is 1 alert, {_span(alerts[0])}.")
    elif episodes:
        lines.append(f"There are {counted(episodes, 'alert')} in all.")
    if tally.restarts.total:
        why = tally.restarts.commonest(1)[0][0]
        lines.append(f"The carried check restarted {counted(tally.restarts.total, 'time')}, mostly as {why}.")
    if (factor := _pessimism(tally.last)) is not None:
        lines.append(
            f"At the last step, the covariance is pessimistic: a variance is {number(factor)} times too large. That is "
            "not flagged. If it is not on purpose, the explain() of a recent predict or update may show why."
        )
    if inferred := tally.total.noises["inferred"] + tally.total.noises["missing"]:
        lines.append(
            f"No Q was declared for {counted(inferred, 'step')}, so the noise was inferred from the filter's P."
        )
    lines += [sentence(f"Unchecked, {counted(n, 'step')}: {why}") for why, n in tally.unchecked.commonest(_REASONS)]
    lines += [sentence(f"Not watched, {counted(n, 'filter')}: {why}") for why, n in tally.unwatched.commonest(_REASONS)]
    if run.verdict == "flagged":
        lines += [sentence(f"Also, {why}") for why, _ in tally.gaps.commonest(_REASONS)]
    return "\n".join(filter(None, [sensor_lines(tally), wrapped([*lines, *run.notes])]))


def _pessimism(last: Report | None) -> float | None:
    """The carried ``mcr``, if that is past its limit only on the safe side."""
    if not isinstance(last, Record) or (carried := last.carried) is None:
        return None
    return carried.mcr if is_generous(carried) and carried.mcr > last.limits.get("mcr", math.inf) else None


def _span(alert: Alert) -> str:
    span = f"from step {alert.start} on" if alert.end is None else f"from step {alert.start} to {alert.end}"
    if alert.first.time is not None and alert.last.time is not None:
        span += f" (t = {moment(alert.first.time)} to {moment(alert.last.time)})"
    return span


def peak_table(tally: Tally, more: Iterable[tuple[str, ...]] = ()) -> str:
    if tally.last is None or not tally.peaks:
        return ""
    rows, limits = [("measure", "worst", "at step", "limit", "steps over")], tally.last.limits
    for label, (value, step, dimension) in sorted(tally.peaks.items(), key=lambda item: "." in item[0]):
        name = label.removeprefix("carried.")
        own = limits if name == label else carried_limits(limits)
        limit = number(ceiling(name, own[name], dimension)) if name in own else "-"
        rows.append((label, number(value), str(step), limit, f"{tally.over[label]:,}"))
    return "\n".join(
        printable(f"  {row[0]:<16}" + "".join(f"{cell:>11}" for cell in row[1:])) for row in (*rows, *more)
    )
