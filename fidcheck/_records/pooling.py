"""Many runs of one filter as independent samples. The steps within a run may be correlated in any way."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc, stdtr

from .._math.chi_square import IDEAL_RISK, critical_value, tail
from .sensors import NeesSums

# The chance that a sound filter fails any one of these tests.
LEVEL = 1e-3
# Fewer filters than this under one monitor are more likely to be tunings on one set of data than runs.
MANY_RUNS = 5


class PooledTruth(NamedTuple):
    runs: int
    # The mean NEES and its ideal value, and the share of all truths that are outside the 99% ellipsoid.
    nees: float
    ideal: float
    outside: float
    # Whether the errors are larger than those of a sound filter can be by chance.
    is_significant: bool

    def is_over(self, limit: float) -> bool:
        return self.is_significant and self.outside > limit


class PooledNis(NamedTuple):
    nis: float
    ideal: float
    # The share outside the 99% ellipsoid, of errors that are as much too large as a typical run's innovations.
    risk: float
    is_significant: bool

    def is_over(self, limit: float) -> bool:
        return self.is_significant and self.risk > limit


def pool_truths(runs: Iterable[NeesSums]) -> PooledTruth:
    """A run that is repeated to the last digit counts once."""
    counts, nees, dimensions, outside = np.array(list(dict.fromkeys(runs)), float).T
    # A run's mean NEES spreads most if its errors never change, and is then χ².
    by_chance = tail(max((dimensions / counts).sum(), 1.0), (nees / counts).sum())
    by_spread = min(chance_of_mean((nees - dimensions) / counts), chance_of_mean(outside / counts - IDEAL_RISK))
    mean, ideal, share = (float(each.sum() / counts.sum()) for each in (nees, dimensions, outside))
    return PooledTruth(len(counts), mean, ideal, share, min(by_chance, by_spread) < LEVEL)


def pool_innovations(runs: Sequence[tuple[int, int, float]]) -> PooledNis:
    """Each run gives the number of its updates, that of their components, and the sum of its NIS."""
    counts, components, nis = np.array(runs, float).T
    ratios, ideal = np.maximum(nis / components, IDEAL_RISK), float(components.sum() / counts.sum())
    # The median and the t-test leave one run's outlier without effect.
    risk = tail(ideal, critical_value(ideal, IDEAL_RISK) / float(np.median(ratios)))
    return PooledNis(float(nis.sum() / counts.sum()), ideal, risk, chance_of_mean(np.log(ratios)) < LEVEL)


def chance_of_mean(values: ArrayLike) -> float:
    """Student's one-sided test: the chance of so high a mean, if the true one is zero."""
    sample = np.asarray(values, float)
    if len(sample) < 3 or not np.isfinite(sample).all() or not (spread := sample.std(ddof=1)) > 0:
        return 1.0
    return float(stdtr(len(sample) - 1, -sample.mean() * math.sqrt(len(sample)) / spread))


def chance_of_count(count: int, runs: int, share: float) -> float:
    """That so many of the runs, or more, show what each does with the chance ``share``."""
    return float(bdtrc(count - 1, runs, share))
