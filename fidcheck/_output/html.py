"""Small tables for notebooks. Every cell is escaped, so a user's name stays text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from .._measures.moments import MEASURES
from .._records.fit import Fit
from .._records.report import Report
from .._records.text import measure_name, number, printable
from .._records.views import as_html
from .tables import limit_of

_COLOURS = {"ok": "#2e7d32", "flagged": "#c62828"}
_OTHER_COLOUR = "#b26a00"
_CELL = "text-align: left; padding-right: 1.5em"
# The classes keep a notebook from reading $…$ in a name as mathematics.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'


def page(status: str, title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text: str) -> str:
    parts = [f'<p><b style="color: {colour_of(status)}">{_cell(title)}</b></p>']
    parts.append(table_html(header, rows))
    if text:
        parts.append(f'<pre style="white-space: pre-wrap">{escape(text)}</pre>')
    return _FRAME.format("".join(parts))


def colour_of(status: str) -> str:
    return _COLOURS.get(status, _OTHER_COLOUR)


def table_html(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    return body and f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>"


@as_html.register
def report_table(report: Report) -> str:
    carried = getattr(report, "carried", None)
    values = [("", name, report) for name in (*MEASURES, "nis")] + [("carried.", k, carried) for k in ("risk", "esmd")]
    rows = []
    for prefix, name, owner in values:
        if (value := getattr(owner, name, None)) is not None:
            limit = None if name == "nis" else limit_of(prefix + name, report.limits, getattr(owner, "dimension", 0))
            rows.append((measure_name(prefix + name), number(value), "" if limit is None else number(limit)))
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
