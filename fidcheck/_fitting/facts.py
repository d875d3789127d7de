"""The plain facts, which need no fit: time that runs backwards, and readings that are held, missing or gross.

The error-state filter does not use such readings, so its own assumptions are the remedy.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.gaussians import critical_value
from .._records.fit import Finding
from .step_log import LoggedPredict, LoggedUpdate, Stretch

# Repeats count from this share of a sensor's updates, and from this many different readings.
_LEAST_SHARE, _FEWEST_READINGS = 0.1, 5
# A quantised sensor repeats itself too, but then its usual jump is under this many of its quanta.
_QUANTA = 3.0
# Zeros are missing readings if the readings next to them are this many times further from zero than from each other.
_FAR = 3.0
# An outlier is this many σ from the median of so many neighbours. They are a fact from so many more than this share
# of the readings, which chance could give, and up to this share.
GATE, _NEIGHBOURS = 4.0, 7
_FEWEST_OUTLIERS, _BY_CHANCE, _MOST_OUTLIERS = 3, 0.002, 0.2
# A lone outlier is this unlikely at the sensor's usual level, and lone ones are at most this share.
LONE_TAIL, _MOST_LONE = 1e-7, 0.02
#: The most steps that a finding lists.
MOST_STEPS = 100
# The median size of a standard Gaussian.
_MEDIAN = 0.6745


class Screened(NamedTuple):
    """Of one sensor."""

    # (updates, m): which components tell the error-state filter something.
    used: Array
    facts: tuple[Finding, ...]
    lone_outliers: int


def backwards(stretches: list[Stretch]) -> Finding | None:
    """The predicts that end before the step ahead of them."""
    steps = []
    for stretch in stretches:
        timed = [(each.time, each.step) for each in stretch if isinstance(each, LoggedPredict | LoggedUpdate)]
        known = [(time, step) for time, step in timed if time is not None]
        steps += [step for (before, _), (time, step) in itertools.pairwise(known) if time < before]
    if not steps:
        return None
    return Finding(kind="time", form="backwards", value=len(steps), sigma=0.0, since=min(steps), until=max(steps))


def screen(stretches: list[list[LoggedUpdate]]) -> Screened:
    """From one sensor's updates in each stretch."""
    updates = [update for stretch in stretches for update in stretch]
    z, sigma = np.array([each.z for each in updates]), np.sqrt([(each.N**2).sum(axis=1) for each in updates])
    first = np.array([k == 0 for stretch in stretches for k in range(len(stretch))])
    zero = np.transpose([_missing(*each) for each in zip(z.T, np.median(sigma, axis=0), strict=True)])
    same = np.r_[np.zeros((1, z.shape[1]), bool), z[1:] == z[:-1]] & ~first[:, None] & ~zero
    held = np.transpose([_held(*each) for each in zip(z.T, same.T, strict=True)])
    # A component that never changes is held with the others.
    held |= held.any(axis=1, keepdims=True) & same.all(axis=1, keepdims=True)
    facts = [*_about_slots(updates, zero, "zero"), *_about_slots(updates, held, None)]
    used = ~(zero | held)

    fresh = np.flatnonzero(used.all(axis=1))
    gross = fresh[_spikes([updates[k] for k in fresh], sigma[fresh])] if len(fresh) > 2 * _NEIGHBOURS else fresh[:0]
    if _FEWEST_OUTLIERS + _BY_CHANCE * z[fresh].size <= len(gross) <= _MOST_OUTLIERS * len(fresh):
        used[gross] = False
        share, error = len(gross) / len(fresh), math.sqrt(len(gross)) / len(fresh)
        steps, name = tuple(updates[k].step for k in gross[:MOST_STEPS]), updates[0].sensor
        facts.append(Finding(kind="outliers", value=share, sigma=error, sensor=name, setting=GATE, steps=steps))
        return Screened(used, tuple(facts), 0)
    lone = fresh[_lone(np.array([updates[k].nis for k in fresh]), z.shape[1])] if len(fresh) else fresh
    # At the start, large innovations in a row are a poor first guess.
    lone = lone[(lone > 2 * _NEIGHBOURS) | np.isin(lone, gross)]
    used[lone] = False
    return Screened(used, tuple(facts), len(lone))


def _missing(values: Array, sigma: float) -> Array:
    """A reading that is exactly zero, where one that was real would be far from it."""
    zero: Array = values == 0
    real = np.flatnonzero(~zero)
    if zero.sum() < _FEWEST_OUTLIERS or len(real) < _FEWEST_READINGS or not _is_continuous(values[real]):
        return np.zeros_like(zero)
    before_gap = np.diff(np.r_[real, len(values)]) > 1
    beside = np.abs(values[real[before_gap] if before_gap.any() else real[:1]])
    far = np.median(beside) > _FAR * max(sigma, float(np.median(np.abs(np.diff(values[real])))))
    return zero if far else np.zeros_like(zero)


def _held(values: Array, same: Array) -> Array:
    # A wheel that stands still reads zero again and again.
    same = same & (values != 0)
    held: Array = same & (same.mean() >= _LEAST_SHARE and _is_continuous(values[~same]))
    return held


def _is_continuous(values: Array) -> bool:
    gaps = np.diff(np.unique(values))
    return len(gaps) >= _FEWEST_READINGS - 1 and bool(np.median(np.abs(np.diff(values))) > _QUANTA * gaps.min())


def _about_slots(updates: list[LoggedUpdate], stale: Array, form: str | None) -> list[Finding]:
    """One finding for all of z if its components are stale together, or else one for each."""
    together = (stale == stale[:, :1]).all()
    found = []
    for k in range(1 if together else stale.shape[1]):
        if not len(at := np.flatnonzero(stale[:, k])):
            continue
        lengths = np.diff(np.r_[np.flatnonzero(~stale[:, k]), len(stale)])
        margin = _LEAST_SHARE * len(stale)
        found.append(
            Finding(
                kind="repeat",
                form="zero" if form else "stuck" if lengths.max() > len(at) / 2 else None,
                value=len(at) / len(stale) if form else float(lengths.mean()),
                sigma=0.0 if form else float((lengths.std() + 0.5) / math.sqrt(len(lengths))),
                sensor=updates[0].sensor,
                component=None if together else k,
                since=updates[at[0]].step if at[0] > margin else None,
                until=updates[at[-1]].step if len(stale) - at[-1] > margin else None,
            )
        )
    return found


def _spikes(updates: list[LoggedUpdate], sigma: Array) -> Array:
    """An outlier is gone at the next reading. A jump of the truth is not, and a gate would lock the filter out."""
    from scipy.ndimage import median_filter

    taken = np.array([each.H.dot(each.move) for each in updates])
    uncorrected = np.array([each.innovation for each in updates]) + taken.cumsum(axis=0) - taken
    usual = np.where(sigma > 0, sigma, np.median(np.abs(uncorrected), axis=0))
    level = np.median(np.abs(np.diff(uncorrected, axis=0)) / usual[1:], axis=0) / (_MEDIAN * math.sqrt(2))
    spikes = np.abs(uncorrected - median_filter(uncorrected, (_NEIGHBOURS, 1), mode="mirror")) / usual
    # Nor is the crest of a fast swing one, as while a poor start fades.
    swing = median_filter(np.abs(np.diff(uncorrected, axis=0, prepend=0.0)), (_NEIGHBOURS**2, 1), mode="mirror") / usual
    gross = (spikes > GATE * np.maximum(np.maximum(level, swing / 2), 1.0)).any(axis=1)
    return np.flatnonzero(gross & (np.array([each.nis for each in updates]) > (GATE - 1) ** 2))


def _lone(nis: Array, size: int) -> Array:
    level = max(float(np.median(nis)) / critical_value(size, 0.5), 1.0)
    outliers = np.flatnonzero(nis > level * critical_value(size, LONE_TAIL))
    return outliers if len(outliers) <= _MOST_LONE * len(nis) else outliers[:0]
