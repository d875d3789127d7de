"""What the two pictures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import Any

from .._records.text import printable

TRUTH, LINCOV, CARRIED, ALARM, UNKNOWN = "#1f77b4", "#222222", "#e07b00", "#d62728", "#888888"


def new_axes(rows: int, size: tuple[float, float]) -> list[Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: pip install matplotlib") from error
    _, grid = pyplot.subplots(rows, sharex=True, squeeze=False, figsize=size, layout="constrained")
    return list(grid[:, 0])


def literal(text: Any) -> None:
    """A user's name may hold ``$``, ``_`` or a control code, none of which is markup."""
    text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
