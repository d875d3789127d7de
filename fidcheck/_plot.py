"""The measures of a history over time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Array
from ._canvas import ALARM, CARRIED, LINCOV, TRUTH, UNKNOWN, literal, new_axes
from ._limits import ceiling
from ._measures import MEASURES, MOMENT_MEASURES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._history import History

_COLOURS = {"predict": TRUTH, "update": "#2ca02c", None: TRUTH}
# Values this far under the limit are drawn on the linear part of the axis, next to zero.
_DEPTH = 1e-3


def plot_history(history: History[Any], measures: str | Iterable[str] | None, ax: Any) -> Figure:
    names = _chosen(history, measures)
    axes = new_axes(len(names), (8, 0.9 + 1.5 * len(names))) if ax is None else list(np.ravel(ax))
    if len(axes) not in (1, len(names)):
        raise ValueError(f"ax must be one axes, or one for each of the {len(names)} measures, not {len(axes)}")
    shared = len(axes) < len(names)
    times = history["time"]
    timed = len(times) > 0 and bool(np.isfinite(times).all())
    where = times if timed else history["index"]
    for k, name in enumerate(names):
        _draw(axes[0 if shared else k], history, name, where, f"C{k}" if shared else None)
    for each in axes:
        _shade(each, history, where)
        each.grid(alpha=0.25)
    axes[-1].set_xlabel("time" if timed else "step")
    entries = {label: line for each in axes for line, label in zip(*each.get_legend_handles_labels(), strict=True)}
    figure: Figure = axes[0].figure
    if entries and ax is None:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=6, frameon=False)
    elif entries:
        axes[0].legend(list(entries.values()), list(entries), fontsize="small")
    if history.name is not None:
        literal(axes[0].set_title(history.name))
    return figure


def _chosen(history: History[Any], measures: str | Iterable[str] | None) -> list[str]:
    if measures is None or measures == "all":
        return [name for name in MEASURES if name in history._tally.peaks] or ["esmd"]
    names = [measures] if isinstance(measures, str) else list(measures)
    if not names or not all(str(name).removeprefix("carried.") in MEASURES for name in names):
        raise ValueError(f"measures must name some of {', '.join(MEASURES)}, not {measures!r}")
    return names


def _draw(ax: Any, history: History[Any], label: str, where: Array, colour: str | None) -> None:
    name = label.removeprefix("carried.")
    kinds, tracks = history["kind"], history["track"]
    limit = history[-1].limits.get(name) if len(history) else None
    # Predicts and updates differ in dimension, so esmd is drawn as its excess, which has one limit.
    excess = name == "esmd"
    series = [] if label != name else [(kind or name, "", kinds == kind, _COLOURS[kind]) for kind in _COLOURS]
    if name in MOMENT_MEASURES:
        series.append(("carried", "carried.", np.ones(len(where), bool), CARRIED))
    lowest = highest = 0.0
    for legend, prefix, chosen, own in series:
        values = history[prefix + name] - (history[prefix + "dimension"] if excess else 0)
        if not (chosen & ~np.isnan(values)).any():
            continue
        text = f"{name}, {legend}".removesuffix(f", {name}") if colour else None if legend == name else legend
        style = {
            "color": colour or own,
            "lw": 2 if prefix else 1,
            "ms": 3,
            "marker": "." if len(where) < 200 else "",
        }
        for track in dict.fromkeys(tracks[chosen]):
            part = chosen & (tracks == track)
            ax.plot(where[part], values[part], label=text, **style)
        unbounded = chosen & np.isinf(values)
        if unbounded.any():
            top = np.full(unbounded.sum(), 0.96)
            ax.plot(where[unbounded], top, "^", color=ALARM, transform=ax.get_xaxis_transform(), label="infinite")
        finite = values[chosen & np.isfinite(values)]
        lowest, highest = finite.min(initial=lowest), finite.max(initial=highest)
    if limit is not None:
        ax.axhline(ceiling(name, limit, 0), color=colour or LINCOV, ls="--", lw=1, label=None if colour else "limit")
    if name == "mcr" and colour is None:
        ax.set_yscale("log" if highest > 10 else "linear")
    else:
        linear = _DEPTH * 100 if excess else _DEPTH
        ax.set_yscale("symlog", linthresh=linear)
        ax.yaxis.get_major_locator().set_params(numticks=6)
        ax.set_ylim(min(3 * lowest, -linear / 4), 3 * max(highest, limit or _DEPTH))
    ax.set_ylabel("" if colour else f"{label} − dim" if excess else label)


def _shade(ax: Any, history: History[Any], where: Array) -> None:
    if not len(history):
        return
    first = history["index"][0]
    for alert in history.alerts:
        end = len(where) - 1 if alert.end is None else alert.end - first
        if end >= 0:
            span = where[max(alert.start - first, 0)], where[end]
            ax.axvspan(*span, color=ALARM, alpha=0.12, lw=2, label="alert")
    missing = where[history["status"] == "unchecked"]
    if len(missing):
        bottom = np.full(len(missing), 0.04)
        ax.plot(missing, bottom, "x", color=UNKNOWN, ms=4, transform=ax.get_xaxis_transform(), label="unchecked")
