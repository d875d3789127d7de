"""How long each predict of a stretch lasted."""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import Array
from .tape import Predict, Stretch, Update


def durations(stretch: Stretch) -> Array | None:
    """One for each predict, or ``None`` if the steps have no times that rise.

    A user's clock may tick before a predict or after it, and may be read only at updates.
    """
    steps = [entry for entry in stretch if isinstance(entry, Predict | Update)]
    ends, now = [], -math.inf
    for step, following in zip(steps, [*steps[1:], None], strict=False):
        time = step.time
        if isinstance(step, Predict):
            if time is None or time <= now:
                time = None if following is None else following.time
            ends.append(math.nan if time is None else time)
        now = now if time is None else max(now, time)
    known = np.flatnonzero(np.isfinite(ends))
    if len(known) < 2 or ends[known[-1]] <= ends[known[0]]:
        return None
    gaps = np.maximum(np.diff(np.interp(np.arange(len(ends)), known, np.take(ends, known), np.nan, np.nan)), 0.0)
    filled: Array = np.nan_to_num(np.r_[np.nan, gaps], nan=float(np.nanmedian(gaps)))
    return filled
