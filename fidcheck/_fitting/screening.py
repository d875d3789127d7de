"""Find the updates that are no fresh measurement: a reading that is fused again, and a lone outlier."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._math.chi_square import critical_value
from .tape import Update

# Repeats count from this share of a sensor's updates, and from this many different readings.
_LEAST_SHARE, _FEWEST_READINGS = 0.1, 5
# A quantised sensor repeats itself too, but then its usual jump is under this many of its quanta.
_QUANTA = 3.0
# An outlier is this unlikely at the sensor's usual level. Outliers are left out if they are at most this share.
_OUTLIER_TAIL, _MOST_OUTLIERS = 1e-7, 0.02


class Screened(NamedTuple):
    """Of one sensor."""

    # The identities of the updates that tell the shadow nothing.
    unused: set[int]
    outliers: int
    # How often each reading was fused, and the standard error of that. None if it was once.
    times_fused: tuple[float, float] | None


def screen(stretches: list[list[Update]]) -> Screened:
    """From one sensor's updates in each stretch."""
    runs = [list(run) for updates in stretches for _, run in itertools.groupby(updates, lambda each: each.z.tobytes())]
    times_fused, unused, updates = None, set(), [update for run in runs for update in run]
    if _are_repeats(runs):
        lengths = np.array([len(run) for run in runs])
        times_fused = float(lengths.mean()), float((lengths.std() + 0.5) / np.sqrt(len(runs)))
        unused, updates = {id(update) for run in runs for update in run[1:]}, [run[0] for run in runs]
    size, nis = len(updates[0].z), np.array([update.nis for update in updates])
    level = max(float(np.median(nis)) / critical_value(size, 0.5), 1.0)
    outliers = np.flatnonzero(nis > level * critical_value(size, _OUTLIER_TAIL))
    if len(outliers) > _MOST_OUTLIERS * len(updates):
        return Screened(unused, 0, times_fused)
    return Screened(unused | {id(updates[k]) for k in outliers}, len(outliers), times_fused)


def _are_repeats(runs: list[list[Update]]) -> bool:
    count, readings = sum(map(len, runs)), np.array([run[0].z for run in runs])
    if len(runs) < _FEWEST_READINGS or count - len(runs) < _LEAST_SHARE * count:
        return False
    for values in readings.T:
        gaps = np.diff(np.unique(values))
        if len(gaps) >= _FEWEST_READINGS - 1 and np.median(np.abs(np.diff(values))) > _QUANTA * gaps.min():
            return True
    return False
