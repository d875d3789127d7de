"""Small tables for notebooks. Every cell is escaped, so a user's name stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from .._measures.limits import carried_limits, ceiling
from .._measures.moments import MEASURES
from .._records.fit import Fit
from .._records.report import Report
from .._records.text import number, printable
from .._records.views import as_html

_COLOURS = {"ok": "#2e7d32", "flagged": "#c62828"}
_OTHER_COLOUR = "#b26a00"
_CELL = "text-align: left; padding-right: 1.5em"
# The classes keep a notebook from reading $…$ in a name as mathematics.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'


def page(status: str, title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text: str) -> str:
    parts = [f'<p><b style="color: {_COLOURS.get(status, _OTHER_COLOUR)}">{_cell(title)}</b></p>']
    if body := "".join(_row("td", row) for row in rows):
        parts.append(f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>")
    if text:
        parts.append(f'<pre style="white-space: pre-wrap">{escape(text)}</pre>')
    return _FRAME.format("".join(parts))


@as_html.register
def report_table(report: Report) -> str:
    carried = getattr(report, "carried", None)
    values = [("", name, report) for name in (*MEASURES, "nis")] + [("carried.", k, carried) for k in ("risk", "esmd")]
    rows = []
    for prefix, name, owner in values:
        if (value := getattr(owner, name, None)) is not None:
            limit = None if name == "nis" else (carried_limits(report.limits) if prefix else report.limits).get(name)
            shown = "" if limit is None else number(ceiling(name, limit, getattr(owner, "dimension", 0)))
            rows.append((prefix + name, number(value), shown))
    title = report.status + (f": {', '.join(report.causes)}" if report.causes else "")
    return page(report.status, title, ("measure", "value", "limit"), rows, report.explain())


@as_html.register
def fit_table(fit: Fit) -> str:
    status = "unchecked" if fit.reason else "flagged" if fit.flagged else "ok"
    rows = [
        (each.kind, each.sensor or ", ".join(each.states), f"{number(each.value)} ± {each.sigma:.2g}")
        for each in fit.findings
    ]
    title = "no fit" if fit.reason else status if fit.risk is None else f"{status}: risk {fit.risk:.0%}"
    return page(status, title, ("finding", "about", "value"), rows, fit.explain())


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="{_CELL}">{_cell(cell)}</{tag}>' for cell in cells) + "</tr>"


def _cell(text: str) -> str:
    return escape(printable(text))
