"""The gate for a test suite."""

from __future__ import annotations

from typing import Any

from .._records.report import Report


def assert_ok(subject: Any) -> None:
    """Raise ``AssertionError``, with the summary, unless the verdict is "ok". So "incomplete" fails too.

    ``subject`` is a `Monitor`, a `History`, a `Study` or a `Campaign`, or the `Report` of one check.
    """
    # pytest then shows the caller's line.
    __tracebackhide__ = True
    verdict: object
    if isinstance(subject, Report):
        verdict, summary = subject.status, subject.explain
    elif isinstance(verdict := getattr(subject, "verdict", None), str):
        summary = getattr(subject, "summary", lambda: f"Verdict: {verdict}.")
    else:
        raise TypeError(f"assert_ok takes what has a verdict, such as a monitor or a campaign, not {subject!r:.60}")
    if verdict != "ok":
        raise AssertionError(str(summary()))
