"""A study in a screen: until when it holds, what breaks it, what would mend it, and where its error comes from."""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import Array
from .._measures.states import listed
from .._records.report import Record
from .._records.severity import badness
from .._records.study import Study
from .._records.text import counted, moment, number, printable, wrapped
from .._records.views import as_html, as_text
from .explain import record_sentences
from .html import page
from .summary import Summary, peak_table

# The most sources that get a column of their own, and the most states that get a row.
_SOURCES, _STATES = 6, 20


@as_text.register
def summarise_study(study: Study) -> Summary:
    title, (header, *rows) = _budget(study)
    widths = [max(map(len, map(printable, column))) for column in zip(header, *rows, strict=True)]
    lines = [
        "  " + "  ".join(printable(cell).rjust(k) for cell, k in zip(row, widths, strict=True))
        for row in [header, *rows]
    ]
    budget = "\n".join([title, *lines]) if rows else ""
    parts = [wrapped(_head(study)), _body(study), budget, peak_table(study.overview().tally)]
    return Summary("\n\n".join(filter(None, parts)))


@as_html.register
def study_table(study: Study) -> str:
    title, (header, *rows) = _budget(study)
    return page(study.verdict, " ".join([*_head(study), title]), header, rows, _body(study))


def _head(study: Study) -> list[str]:
    until = study.trusted_until
    holds = "LinCov does not hold even at the start" if until is None else f"LinCov holds until t = {moment(until)}"
    events = counted(len(study.analysis.events), "event")
    return [
        f"Verdict: {study.verdict}. {holds}{', the end' * (study.verdict == 'ok')}.",
        f"fidcheck: {events}, {study.counts()}",
    ]


def _body(study: Study) -> str:
    flagged, unchecked = ([each for each in study if each.status == status] for status in ("flagged", "unchecked"))
    worst = max(flagged, key=lambda record: badness(record, "nonlinearity"), default=None)
    told = {"First flagged": flagged[:1], "Worst": [worst] if worst and worst is not flagged[0] else []}
    blocks = [
        f"{title}:\n{wrapped([*record_sentences(record), _damage(study, record)], '  ')}"
        for title, records in {**told, "First unchecked": unchecked[:1]}.items()
        for record in records
    ]
    return "\n".join(filter(None, [*blocks, wrapped([_margin(study), _track_again(study)])]))


def _damage(study: Study, record: Record) -> str:
    if record.carried is None or not record.carried.steps:
        return ""
    # Several looks along one arc are told as the last of them.
    legs = {(study[k].leg or "").rpartition(" to ")[0] or study[k].leg: study[k].leg for k in record.carried.steps}
    return f"The damage was done mostly in {listed(list(legs.values()))}."


def _margin(study: Study) -> str:
    factor = study.headroom
    if factor is None or (factor < 1) != (study.verdict == "flagged"):
        return ""
    if factor == math.inf:
        return "The headroom has no bound: no curvature was found."
    if factor == 0:
        return "It holds at no σ, however small."
    advice = "It would hold up to" if factor < 1 else "The first limit would be reached at"
    return f"{advice} {number(factor)} times every σ: those of the first covariance, the noise and the events."


def _track_again(study: Study) -> str:
    if (again := study.analysis.track_again) is None or study.verdict != "flagged":
        return ""
    then = "holds to the end" if again.fails_at is None else f"is first flagged at t = {moment(again.fails_at)}"
    return f"Track again by t = {moment(again.time)}: with one more measurement of {again.name} then, it {then}."


def _budget(study: Study) -> tuple[str, list[list[str]]]:
    """At the last time that was reached."""
    if not study.analysis.budgets:
        return "", [[]]
    time = max(study.analysis.budgets)
    sources, shares, sigma = variance_shares(study, time)
    rows = [
        [name, number(own), *(f"{share:.0%}" for share in row)]
        for name, own, row in zip(study.analysis.names[:_STATES], sigma, shares.T, strict=False)
    ]
    return f"The budget at t = {moment(time)}, as shares of each variance:", [["state", "σ", *sources], *rows]


def variance_shares(study: Study, time: float) -> tuple[list[str], Array, Array]:
    """The sources, their shares of each state's variance, (sources, n), and the states' σ. Minor ones are joined."""
    budgets = study.analysis.budgets
    names, weights = list(budgets[time]), _shares(budgets[max(budgets)])[0].sum(axis=1)
    shares, sigma = _shares(budgets[time])
    if len(names) <= _SOURCES:
        return names, shares, sigma
    major, minor = np.split(np.argsort(-weights, kind="stable"), [_SOURCES - 1])
    return (
        [*(names[k] for k in sorted(major)), "others"],
        np.vstack([shares[sorted(major)], shares[minor].sum(0)]),
        sigma,
    )


def _shares(budget: dict[str, Array]) -> tuple[Array, Array]:
    variances = np.abs([part.diagonal() for part in budget.values()])
    total = variances.sum(axis=0)
    return variances / np.where(total > 0, total, np.inf), np.sqrt(total)
