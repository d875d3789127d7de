"""Compare the ``P`` that a filter has with the one that its own matrices give."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._check.filter_step import Fault
from .._check.tolerances import CERTAIN_GAP, NEGLIGIBLE_GAP, RESET_TURN, RESET_VOLUME, SAME_VOLUME
from .._math.arrays import Array, norm
from .._math.digits import in_sigmas, told_apart
from .._math.lapack import eigenvalues
from .._probing.space import Space
from .slips import Arithmetic, KnownSlip, name_slip


class Departure(Enum):
    ROUNDING = auto()
    CURVATURE = auto()  # what sigma points add on purpose
    LARGER = auto()
    RESET = auto()  # an error-state filter has turned P into the frame of its new estimate
    SMALLER = auto()


class Comparison(NamedTuple):
    departure: Departure
    # The largest ratio of the right variance to the filter's, in any direction, and the least.
    most: float = 1.0
    least: float = 1.0
    slip: KnownSlip | None = None

    def without_bound(self) -> Comparison:
        """Where the right P has variance in a direction in which the filter's has none."""
        return self._replace(most=math.inf) if self.departure is Departure.SMALLER else self


def is_only_curvature(gap: Array, allowance: float) -> bool:
    """Whether a whitened gap is within the ``allowance``, and too small for any slip to be certain."""
    return norm(gap) < min(allowance, CERTAIN_GAP)


def compare(
    P: Array,
    right: Array,
    gap: Array,
    rounding: Array,
    arithmetic: Arithmetic | None,
    allowance: float,
    updated: Space | None,
) -> Comparison:
    """``gap`` is ``right``, whitened by ``P``, less the identity.

    ``rounding`` is what each entry of ``P`` may be off by, and ``allowance`` the whitened gap that curvature explains.
    ``updated`` is the state's space if the step was an update.
    """
    size, excess = norm(gap), P - right
    if (np.abs(excess) <= rounding).all():
        return Comparison(Departure.ROUNDING)
    spectrum = 1 + eigenvalues(gap) if gap.size else np.ones(1)
    least, most = float(spectrum[0]), float(spectrum[-1])
    slip = None if arithmetic is None else name_slip(arithmetic, P)
    # With one state, curvature can match a slip by chance.
    certain = slip is not None and not slip.fitted and len(P) > 1 and most > 1 + CERTAIN_GAP
    if size < allowance and not certain:
        return Comparison(Departure.CURVATURE)
    no_variance_is_less = excess.diagonal().min() >= -rounding.diagonal().max()
    if no_variance_is_less and most - 1 <= NEGLIGIBLE_GAP + allowance + 1e-3 * size:
        return Comparison(Departure.LARGER, most, least, slip)
    if updated is not None and slip is None and _is_turned(excess, right, spectrum, updated.plus is not None):
        return Comparison(Departure.RESET)
    return Comparison(Departure.SMALLER, most, least, slip)


def _is_turned(excess: Array, right: Array, spectrum: Array, on_a_manifold: bool) -> bool:
    """A turn changes the shape of an ellipsoid far more than its volume."""
    if spectrum[0] <= 0:
        return False
    sigma = np.sqrt(right.diagonal())
    is_slight = bool((np.abs(excess) <= RESET_TURN * np.outer(sigma, sigma)).all())
    shrinks = float(np.log(spectrum).sum())
    if abs(shrinks) < (RESET_VOLUME if is_slight else SAME_VOLUME) * norm(np.log(spectrum)):
        return True
    # The textbook's reset is a turn only to first order. After a large correction, it also widens its three angles.
    changed = np.abs(excess) > NEGLIGIBLE_GAP * np.outer(sigma, sigma)
    others = (np.delete(np.arange(len(sigma)), slice(k, k + 3)) for k in range(len(sigma) - 2))
    return on_a_manifold and is_slight and shrinks < 0 and any(not changed[np.ix_(k, k)].any() for k in others)


def worth_comparing(gap: Array | None, tolerance: float = 0.0) -> bool:
    return gap is not None and norm(gap) > NEGLIGIBLE_GAP + tolerance


def rounding_of(sigma: Array, eps: float) -> Array:
    """Of a ``P`` that is a sum of terms with this ``sigma``, which may be far larger than itself."""
    rounding: Array = 64 * len(sigma) * eps * np.outer(sigma, sigma)
    return rounding


def describe(
    comparison: Comparison, subject: str, P: Array, right: Array, names: list[str], limit: float
) -> Fault | None:
    """``subject`` says which identity fails. ``limit`` is the σ by which a slip may misplace the state."""
    departure, most, least, slip = comparison
    how = "" if slip is None else f" It is what comes out if {slip.text}."
    if departure is Departure.LARGER and least < 1 - CERTAIN_GAP:
        return Fault(None, f"{subject}, but larger, which makes the filter pessimistic.{how}".removesuffix("."))
    if departure is not Departure.SMALLER:
        return None
    sigma = np.sqrt(np.maximum(right.diagonal(), P.diagonal()))
    scale = np.where(sigma > 0, sigma, np.inf)
    i, j = sorted(np.unravel_index((np.abs(P - right) / scale / scale[:, None]).argmax(), P.shape))
    entry = f"the variance of {names[i]}" if i == j else f"the covariance of {names[i]} and {names[j]}"
    found, expected = told_apart(P[i, j] + 0.0, right[i, j] + 0.0)
    lack = math.sqrt(most) - 1
    size = f" In the worst direction, P falls short by {in_sigmas(lack, limit)}." * (lack > limit)
    certain = slip is not None and most > 1 + CERTAIN_GAP and limit < math.inf
    size = size or f" A variance is short by {most - 1:.1%} (limit {CERTAIN_GAP:.0%})." * certain
    reason = f"{subject}: P[{i}, {j}], {entry}, is {found}, where it should be {expected}.{size}{how}"
    return Fault("covariance", reason.removesuffix("."), certain or lack > limit)
