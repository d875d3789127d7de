"""The real errors of a simulation: the NEES beside its forecast, and each state's error inside its 3 σ bounds."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from .._math.arrays import Array
from .._math.gaussians import IDEAL_RISK, critical_value
from .._records.entries import Truth
from .._records.sensors import is_outside
from .canvas import CARRIED, LINCOV, TRUTH, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most states that get a panel.
_STATES = 6


def truths_to_draw(truths: list[Truth]) -> list[Truth]:
    """Those of the track whose NEES is the highest."""
    totals: Counter[str | None] = Counter()
    for truth in truths:
        totals[truth.track] += is_outside(truth)
    worst = next((track for track, _ in totals.most_common(1)), None)
    return [truth for truth in truths if truth.track == worst]


def states_to_draw(truths: list[Truth]) -> list[str]:
    """In their own order: those whose truth is known, or the worst of them."""
    squares: dict[str, float] = {}
    for truth in truths:
        for name, error, sigma in zip(truth.names, truth.errors, truth.sigmas, strict=True):
            if not np.isnan(error) and sigma > 0:
                squares[name] = squares.get(name, 0.0) + (error / sigma) ** 2
    worst = sorted(squares, key=lambda name: -squares[name])[:_STATES]
    return [name for name in squares if name in worst]


def draw_nees(ax: Axes, truths: list[Truth], timed: bool) -> None:
    where = _where(truths, timed)
    forecast = [np.nan if each.forecast is None else each.forecast for each in truths]
    ax.plot(where, [each.nees for each in truths], color=TRUTH, lw=0.8, label="real")
    ax.plot(where, forecast, color=CARRIED, lw=2, label="forecast")
    bounds = [critical_value(max(each.dimension, 1), IDEAL_RISK) for each in truths]
    ax.plot(where, bounds, color=LINCOV, ls=":", lw=1, label="99% bound, or 3 σ")
    ax.set(yscale="log", ylabel="NEES")


def draw_error(ax: Axes, truths: list[Truth], name: str, timed: bool) -> None:
    own = [(each, each.names.index(name)) for each in truths if name in each.names]
    where = _where([each for each, _ in own], timed)
    error, sigma = np.transpose([(each.errors[k], each.sigmas[k]) for each, k in own])
    ax.plot(where, error, color=TRUTH, lw=0.8, label="real")
    ax.plot(where, 3 * sigma, where, -3 * sigma, color=LINCOV, ls=":", lw=1)
    # A large first covariance would flatten all the rest.
    reach = 1.3 * max(np.nanpercentile(np.abs(error), 98), np.percentile(3 * sigma, 90))
    if 0 < reach < np.inf:
        ax.set_ylim(-reach, reach)
    literal(ax.set_ylabel(name))


def _where(truths: list[Truth], timed: bool) -> Array:
    return np.array([each.time if timed else each.step for each in truths], float)
