"""A study's own parts of a picture: its error budget over time, and its events."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from .._records.study import Study
from .canvas import LINCOV, literal
from .study import variance_shares

# The most states that get a panel, and the most names of events that get a row of marks.
_STATES, _NAMES = 6, 4


def budget_states(study: Study) -> list[str]:
    return list(study.analysis.names[:_STATES]) if study.analysis.budgets else []


def draw_budget(ax: Any, study: Study, name: str) -> None:
    """The top edge is the state's σ, and each band is its source's share of the variance."""
    times, k = list(study.analysis.budgets), study.analysis.names.index(name)
    sources, shares, sigmas = zip(*(variance_shares(study, time) for time in times), strict=True)
    bands = np.array(shares)[:, :, k].T * np.array(sigmas)[:, k]
    ax.stackplot(times, bands, labels=[f" {source}" for source in sources[0]], alpha=0.8, lw=0)
    literal(ax.set_ylabel(f"σ of {name}"))


def mark_events(ax: Any, study: Study) -> None:
    """A row of marks along the bottom for each name."""
    times: dict[str, list[float]] = defaultdict(list)
    for time, name in study.analysis.events:
        times[name if len(times) < _NAMES - 1 or name in times else "other events"].append(time)
    for row, (name, each) in enumerate(times.items()):
        style = {
            "color": LINCOV,
            "ms": 5,
            "mew": 0.7,
            "transform": ax.get_xaxis_transform(),
            "label": f" event: {name}",
        }
        ax.plot(each, np.full(len(each), 0.05 + 0.08 * row), "|^ox"[row], **style)
