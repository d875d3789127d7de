"""Test each sensor's innovations against the covariance that the filter gives them."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, square_norm
from .._math.digits import in_sigmas
from .._math.gaussians import critical_value, tail
from .._math.square_root import SquareRoot
from .._records.entries import DISAGREE, OUTLIER
from .._records.text import number
from .filter_step import Fault

# How many of a sensor's last updates count. Each is clipped at this tail, so that one outlier is no bias.
WINDOW, _CLIP_TAIL = 40, 1e-4
# One fused measurement is flagged beyond this many σ; one of several components, if it is as unlikely.
_OUTLIER = 10.0
# A gate turns away outliers singly. This many in a row say that it is the filter that is off.
_REJECTED_IN_A_ROW = 3
_NOTHING = np.zeros(0)


class Innovation(NamedTuple):
    nis: float
    # Each component over its own σ.
    normalised: tuple[float, ...]
    dimension: int
    fused: bool
    hint: str = ""
    # The innovation that the filter used, in the units of z.
    used: Array = _NOTHING


def innovation_of(used: Array, root: SquareRoot, fused: bool = True) -> Innovation:
    """``root`` is that of its covariance ``S``."""
    normalised = tuple((used / root.scale).tolist())
    return Innovation(square_norm(root.whiten(used)), normalised, root.rank, fused, "", used)


class RecentNis(NamedTuple):
    """One sensor's recent NIS values, clipped."""

    values: tuple[float, ...] = ()
    rejected: int = 0
    # Counts down the updates for which the last outlier is still held against the filter.
    outlier_for: int = 0
    over: bool = False

    @property
    def disagrees(self) -> bool:
        return self.over or self.outlier_for > 0


def judge_innovation(
    window: RecentNis, innovation: Innovation, sensor: str, limit: float
) -> tuple[RecentNis, Fault | None]:
    """``limit`` is on the window's mean NIS per dimension."""
    nis, _, m, fused, hint, _ = innovation
    rejected = 0 if fused else window.rejected + 1
    if 0 < rejected < _REJECTED_IN_A_ROW:
        return window._replace(rejected=rejected), None
    clip, outlier = _bounds(m, limit)
    values = (*window.values[1 - WINDOW :], min(nis, clip))
    over, outlier_for = sum(values) > _most(len(values), m, limit), max(window.outlier_for - 1, 0)
    outlier_for = WINDOW if fused and nis > outlier else outlier_for
    # Among many large innovations, one that is larger still is no outlier.
    if outlier_for == WINDOW and (hint or not window.over):
        reason = f"a measurement of {sensor} was fused although it is {in_sigmas(nis**0.5, outlier**0.5)} off."
        advice = hint or f" {OUTLIER}, or check that sensor's model and R."
        return RecentNis(values, 0, outlier_for, over), Fault("innovation", (reason + advice).removesuffix("."), True)
    if not over:
        return RecentNis(values, rejected, outlier_for), None
    reason = (
        f"the measurements of {sensor} {DISAGREE}: their mean NIS over the last {len(values)} is "
        f"{number(sum(values) / len(values))} or more (limit {number(_most(len(values), m, limit) / len(values))}), "
        f"where {m} is ideal. monitor.fit() looks for the cause"
    )
    return RecentNis(values, rejected, outlier_for, True), Fault("innovation", reason, True)


def clipped(nis: float, m: int, limit: float) -> float:
    """As it counts in a mean."""
    return min(nis, _bounds(m, limit)[0])


@lru_cache(maxsize=64)
def _bounds(m: int, limit: float) -> tuple[float, float]:
    # With many components the χ² value lies under the limit, and no window could ever pass that.
    clip = max(critical_value(m, _CLIP_TAIL), 1.25 * limit * m)
    return clip, critical_value(m, tail(1, _OUTLIER**2))


@lru_cache(maxsize=1024)
def _most(count: int, m: int, limit: float) -> float:
    """The sum that ``count`` values may reach: one as unlikely as a full window at the limit."""
    if count == WINDOW:
        return WINDOW * m * limit
    return critical_value(count * m, max(tail(WINDOW * m, WINDOW * m * limit), 1e-300))
