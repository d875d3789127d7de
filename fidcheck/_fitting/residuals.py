"""What the innovations show, and what the fitted world leaves of them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._records.fit import Finding, Form, Seen
from .error_model import ErrorModel
from .terms import Window

# A statistic counts beyond this many standard errors, and beyond these sizes: a mean square, and a correlation.
_SURE, _LARGE, _CORRELATED = 5.0, 1.5, 0.25
_LAGS = 20
# The mean square of so many in a row passes this once in ten million, by chance. Real data are never perfect, so a
# burst also has to be this many times the usual level.
_WINDOW, _UNEVEN, _OVER_THE_REST = 25, 3.3, 8.0
# A sensor's innovations have something to show if they are this far from unit white noise.
_TELLING = 0.3


class Residuals(NamedTuple):
    """A row for each scalar measurement, in σ: as the filter has it, and in the fitted world."""

    cycle: Array
    channel: Array
    before: Array
    after: Array


def seen(model: ErrorModel, left: Residuals, window: Window, suspect: int | None) -> Seen | None:
    """The innovations in this window that are least like unit white noise: the ``suspect`` sensor's, if they tell."""
    inside, found = (left.cycle >= window.since) & (left.cycle < window.until), []
    for j, sensor in enumerate(model.sensors):
        for k, channel in enumerate(sensor.channels):
            values = left.before[inside & (left.channel == channel)]
            if len(values) > 2 and values.std() > 0:
                mean, rms = float(values.mean()), math.sqrt(values.dot(values) / len(values))
                correlation = float((values[1:] - mean).dot(values[:-1] - mean) / (len(values) * values.var()))
                departure = max(abs(mean), abs(math.log(rms)), abs(correlation))
                component = k if len(sensor.channels) > 1 else None
                rank = j == suspect and departure > _TELLING, departure
                found.append((rank, (sensor.name, component, mean, rms, correlation)))
    return max(found, key=lambda each: each[0])[1] if found else None


def unexplained(model: ErrorModel, left: Residuals) -> Finding | None:
    """For the channel whose residuals are least like white noise of unit variance, if any is clearly not."""
    worst, found = 1.0, None
    channels = [(each, k) for each in model.sensors for k in range(len(each.channels))]
    for sensor, k in channels:
        values = left.after[left.channel == sensor.channels[k]]
        if len(values) < _WINDOW:
            continue
        excess, form = max(_excesses(values))
        if excess > worst:
            worst, squares = excess, values * values
            found = Finding(
                kind="unexplained",
                value=float(squares.mean()),
                sigma=float(squares.std() / math.sqrt(len(squares))),
                sensor=sensor.name,
                component=k if len(sensor.channels) > 1 else None,
                form=form,
            )
    return found


def _excesses(values: Array) -> list[tuple[float, Form]]:
    """Each statistic over its limit."""
    count, square = len(values), float(np.mean(values * values))
    correlation = max(abs(values[lag:].dot(values[:-lag])) for lag in range(1, _LAGS + 1)) / (count * square or 1.0)
    # Innovations that are all far too small have no harm in their pattern.
    correlation *= min(square, 1.0)
    windows = np.convolve(values * values, np.ones(_WINDOW), "valid") / _WINDOW
    burst = min(windows.max() / _UNEVEN, windows.max() / (_OVER_THE_REST * np.median(windows)))
    return [
        (square / max(_LARGE, 1 + _SURE * math.sqrt(2 / count)), "large"),
        (correlation / max(_CORRELATED, _SURE / math.sqrt(count)), "correlated"),
        (burst, "uneven"),
    ]
