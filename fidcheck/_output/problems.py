"""Each problem of a run, once: what it is, where, the evidence, and what to do."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._measures.diagnosis import ordered
from .._measures.states import listed
from .._records.fit import FAILED, Fit
from .._records.overview import Overview
from .._records.report import Record, Report
from .._records.severity import is_slip
from .._records.text import counted, percent, printable, sentence, wrapped
from .explain import CAUSE_NAMES, carried_sentences, record_sentences, step_sentences, stretch_of
from .findings import fit_sentences, subject_of
from .remedies import remedy_lines
from .tables import measure_lines
from .verdict import REASONS, risky_fits

# The lines that one fit may take, and the most problems that are told.
_FIT_LINES, _PROBLEMS = 12, 4
# A problem can follow from one of the same filter that comes earlier here.
_SLIP, _NONLINEAR, _MODEL, _SYMPTOM = range(4)


class Problem(NamedTuple):
    cause: str
    depth: int
    track: str | None
    lines: list[str]
    # Whether it is known to do harm, so that it can explain the deeper ones.
    explains: bool = True
    # The step that shows a slip, and for nonlinearity the first that it has flagged alone.
    since: int = 0
    began: float = math.inf

    def text(self) -> str:
        first, *rest = filter(None, self.lines)
        return "\n".join(filter(None, [wrapped([first]).replace("\n", "\n  "), wrapped(rest, "  ")]))


def problems_of(run: Overview) -> tuple[list[Problem], list[str]]:
    """Those that are told, and sentences on the others."""
    found = [_of_steps(run, cause, report) for cause, (_, report) in run.tally.total.worst.items()]
    found += [_of_run(record) for record in {record.causes: record for record in reversed(run.flags)}.values()]
    fits = sorted((fit for fit in run.fits if fit.flagged), key=lambda fit: -(fit.worst_risk or 0.0))
    # Large innovations ask for their cause, however little harm the fit sees in it.
    causes = [fit for fit in run.fits if fit.findings and "innovation" in run.tally.total.worst]
    found += [_of_fit(fit) for fit in (fits or risky_fits(run) or causes)[:1]]
    told, symptoms = list[Problem](), list[str]()
    for problem in sorted(found, key=lambda each: (each.depth, each.since)):
        earlier = [each for each in told if each.explains and each.track in (problem.track, None)]
        is_same = any(each.lines[1:2] == problem.lines[1:2] or each.lines[0] == problem.lines[0] for each in earlier)
        follows = any(each.depth < problem.depth and each.since <= problem.began for each in earlier)
        if is_same or follows or len(told) == _PROBLEMS:
            symptoms.append(problem.cause)
        else:
            told.append(problem)
    others = listed([CAUSE_NAMES[cause] for cause in ordered(symptoms)])
    return told, [f"Mend that first. It can also explain the flags for {others}."] * bool(symptoms)


def gap_sentences(run: Overview, full: bool = False) -> list[str]:
    """Why parts of the run went unseen. Each reason holds its own way out."""
    tally = run.tally
    lines = [sentence(f"Unchecked, {counted(n, 'step')}: {why}") for why, n in tally.unchecked.commonest(REASONS)]
    lines += [sentence(f"Not watched, {counted(n, 'filter')}: {why}") for why, n in tally.unwatched.commonest(REASONS)]
    if run.verdict == "flagged":
        lines += [sentence(f"Also, {why}") for why, _ in tally.gaps.commonest(REASONS)]
    for why, _ in tally.restarts.commonest(1) if full or tally.restarts.total > tally.unchecked.total else ():
        times = counted(tally.restarts.total, "time")
        lines.append(f"The forecast of the error restarted {times}, {'mostly ' * (tally.restarts.total > 1)}as {why}.")
    return lines + [sentence(f"No fit was made, as {f.reason}") for f in run.fits if FAILED in (f.reason or "")][:1]


def fit_lines(fit: Fit) -> list[str]:
    """As many of its findings as there is room for."""
    for count in range(len(fit.findings), 0, -1):
        lines = fit_sentences(fit, count)
        if count == 1 or wrapped(lines, "  ").count("\n") < _FIT_LINES:
            return lines
    return fit_sentences(fit, 0)


def _of_steps(run: Overview, cause: str, report: Report) -> Problem:
    if not isinstance(report, Record):
        return Problem(cause, _SLIP, None, report.explain().splitlines())
    if cause == "nonlinearity":
        carried = report.carried
        harms = carried is not None and cause in carried.causes
        # It explains nothing else if its harm does not show in a trial of the same filter.
        explains = harms and not any(each.kind == "none" and each.holds for each in run.remedies.get(report.track, ()))
        is_minor = not explains and any(fit.flagged for fit in run.fits)
        alone = (each.first for each in run.alerts if each.first.causes == (cause,))
        began = (
            min((each.index for each in alone if isinstance(each, Record)), default=math.inf) if explains else math.inf
        )
        depth, lines = _SYMPTOM if is_minor else _NONLINEAR, _nonlinear(run, report, harms)
        return Problem(cause, depth, report.track, lines, explains, began=began)
    if is_slip(report, cause):
        return _of_slip(run, cause, report)
    return Problem(cause, _SYMPTOM, report.track, record_sentences(report, with_carried=False))


def _of_slip(run: Overview, cause: str, worst: Record) -> Problem:
    """It shows best where it first shows, before the filter has gone astray."""
    firsts = (alert.first for alert in run.alerts if isinstance(alert.first, Record))
    own = (each for each in (*firsts, worst) if each.track == worst.track and cause in each.causes)
    record = next((each for each in own if each.reason and is_slip(each, cause)), None)
    if record is None:
        return Problem(cause, _SLIP, worst.track, record_sentences(worst, advice=False), since=worst.index)
    lines = [*record_sentences(record, with_carried=False), *_too_small(worst, cause)]
    return Problem(cause, _SLIP, worst.track, lines, since=record.index)


def _too_small(worst: Record, cause: str) -> list[str]:
    carried = worst.carried
    if carried is None or cause not in carried.causes or carried.risk is None or carried.esmd <= carried.dimension:
        return []
    shows = f", most of all in {listed(carried.states)}" * bool(carried.states)
    limit = f" (limit {percent(worst.limits['risk'])})" if "risk" in worst.limits else ""
    outside = f"outside the 99% ellipsoid in up to {percent(carried.risk)} of runs{limit}"
    return [f"P is too small{shows}: the truth is {outside}."]


def _of_run(record: Record) -> Problem:
    (cause, *_), lines = record.causes, record_sentences(record)
    return Problem(cause, {"truth": _SYMPTOM, "information": _NONLINEAR}.get(cause, _SLIP), record.track, lines)


def _of_fit(fit: Fit) -> Problem:
    title = printable(f"The data do not fit the model of {subject_of(fit)}.")
    return Problem("fit", _MODEL, fit.name if fit.tracks == 1 else None, [title, *fit_lines(fit)])


def _nonlinear(run: Overview, worst: Record, harms: bool) -> list[str]:
    carried, tally = worst.carried, run.tally
    alerts = [each for each in run.alerts if "nonlinearity" in each.causes]
    records = [each for alert in alerts for each in (alert.first, alert.worst, alert.last) if isinstance(each, Record)]
    kind = carried.kind if harms and carried and carried.kind else worst.kind
    own = [each for each in (worst, *records) if each.track == worst.track and each.kind == kind]
    where = next((f" at {each.location}" for each in own if each.location), "")
    which = (
        f" of {worst.track}"
        if worst.track
        else f" of the filter from {worst.origin}" * bool(worst.origin and not where)
    )
    when = stretch_of(carried.steps if harms and carried and carried.steps else (worst.index,))
    along = next((f", mostly along {listed(each.states)}" for each in own if each.states), "")
    design = "sigma points" if worst.sigma_point else "an EKF"
    lines = [f"The {kind}{which}{where} is too nonlinear for {design}, {when}{along}."]
    lines += _too_small(worst, "nonlinearity") or [*step_sentences(worst)[2:], *carried_sentences(worst)[:1]]
    lines += measure_lines(tally.peaks, worst.limits, accumulated=harms)
    return lines + remedy_lines(run.remedies.get(worst.track, ()))
