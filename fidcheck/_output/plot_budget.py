"""A study's own parts of a picture: its error budget over time, and its events."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from .._records.study import Study, sigma_of
from .canvas import LINCOV, literal
from .study import burn_size, variance_shares

# The most states that get a panel, and the most names of events that get a row of marks.
_STATES, _NAMES = 6, 4
# A σ that changes by more than this factor gets a logarithmic axis.
_DECADES = 30.0


def budget_states(study: Study) -> list[str]:
    return list(study.analysis.names[:_STATES]) if study.analysis.budgets else []


def draw_budget(ax: Any, study: Study, name: str) -> None:
    """The top edge is the state's σ, before and after each event. Each band is its source's share of the variance."""
    analysis, k = study.analysis, study.analysis.names.index(name)
    times, points = zip(
        *((t, each) for t, each in zip(analysis.times, analysis.points, strict=True) if each), strict=True
    )
    sources, shares = variance_shares(analysis, np.array([point.errors for point in points]))
    sigma = drawn = np.array([sigma_of(point.errors)[k] for point in points])
    ax.stackplot(times, shares[:, :, k].T * sigma, labels=[f" {source}" for source in sources], alpha=0.8, lw=0)
    if analysis.closed:
        dispersion = [sigma_of(point.dispersions)[k] for point in points]
        ax.plot(times, dispersion, color="black", lw=1.2, label="dispersion")
        drawn = np.r_[sigma, dispersion]
    if (positive := drawn[drawn > 0]).size and positive.max() > _DECADES * positive.min():
        ax.set(yscale="log", ylim=(max(positive.min() / 4, positive.max() * 1e-9), 2 * positive.max()))
    literal(ax.set_ylabel(f"σ of {name}"))


def draw_delta_v(ax: Any, study: Study) -> None:
    """Each targeting's nominal size, with three times the rms of its spread."""
    analysis = study.analysis
    names = {name.rpartition(" #")[0] or name for name in analysis.delta_v} | set(analysis.delta_v)
    times = [time for time, name in analysis.events if name in names][: len(analysis.delta_v)]
    sizes, spreads = np.transpose([burn_size(*each) for each in analysis.delta_v.values()])
    bars = np.minimum(3 * spreads, sizes), 3 * spreads
    ax.errorbar(times, sizes, bars, fmt="o", ms=4, capsize=3, color="black", label="Δv, with 3 × its spread")
    ax.set(ylabel="Δv", ylim=(0, None))


def draw_dispersed_risk(ax: Any, study: Study) -> None:
    risks = [np.nan if each.dispersed is None else 100 * max(each.dispersed.risk or 0, 0.003) for each in study]
    ax.plot(study.analysis.times, risks, color="black", lw=1.2, label="dispersion")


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
