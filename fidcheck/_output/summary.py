"""A run in a few lines: the verdict, each problem once, and then such remarks as there is room for."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._records.overview import Overview
from .._records.text import counted, wrapped
from .._records.views import as_html, as_summary
from .details import counts_line, details, filter_table, remarks_on
from .evidence import locked_out, truth_sentences
from .findings import finding_line
from .html import page
from .problems import gap_sentences, problems_of
from .tables import measure_lines
from .verdict import verdict_sentence

# The most lines of a run without a problem, and of one with a problem.
_SOUND, _FAULTY = 8, 20
MORE = "More: summary(full=True), or --full."


class Summary(str):
    """Text that shows as it is at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str.__str__(self),)


def short_form(verdict: str, problems: list[str], facts: Iterable[str], remarks: Iterable[str], last: str) -> Summary:
    """The ``problems`` are wrapped already. They and the ``facts`` are always told."""
    head, lines, room = [wrapped([verdict]), *problems], list(facts), _FAULTY if problems else _SOUND

    def text(*more: str) -> str:
        return ("\n\n" if problems else "\n").join([*head, wrapped([*lines, *more, last])])

    for remark in remarks:
        lines += [remark] * (text(remark).count("\n") < room)
    return Summary(text())


@as_summary.register
def summarise(run: Overview, full: bool) -> Summary:
    if full:
        return Summary(details(run))
    tally, (problems, symptoms), gaps = run.tally, problems_of(run), gap_sentences(run) + locked_out(run.tally)
    texts = [problem.text() for problem in problems]
    # What has made a run incomplete is its problem.
    if run.verdict == "incomplete" and gaps:
        texts, gaps = [*texts, wrapped(gaps)], []
    is_told = any(each.cause == "nonlinearity" and tally.total.kinds["time"] == 0 for each in problems)
    measures = [] if is_told or tally.last is None else measure_lines(tally.peaks, tally.last.limits)
    findings = [finding_line(each) for fit in run.fits for each in fit.findings if not problems]
    is_pooled = any(each.cause == "truth" and each.track is None for each in problems) and bool(tally.tracks)
    truth = [] if is_pooled else truth_sentences(tally, bool(problems))
    remarks = [*_others_flagged(run), *truth, *gaps, *findings[:2], *remarks_on(run)]
    last = f"{counts_line(run, short=True)}. {MORE}" if tally.total.steps else ""
    return short_form(verdict_sentence(run), texts, [*symptoms, *measures], remarks, last)


@as_html.register
def summary_table(run: Overview) -> str:
    verdict, _, text = summarise(run, False).partition("\n")
    _, header, rows = filter_table(run)
    return page(run.verdict, verdict, header, rows, text.lstrip("\n"))


def _others_flagged(run: Overview) -> list[str]:
    fitted = {fit.name for fit in run.fits if fit.flagged}
    flagged = [label for label, counts in run.tally.tracks.items() if counts.verdict == "flagged" or label in fitted]
    count, total = len(flagged) + run.tally.dropped["flagged"], len(run.tally.tracks) + run.tally.dropped.total()
    names = ", ".join(flagged[:3]) + ", …" * (count > 3)
    return [f"Flagged are {count:,} of {counted(total, 'filter')}: {names}."] * (count > 1)
