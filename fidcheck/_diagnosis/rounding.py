"""A state that is stored in too coarse a type, so that a step's change is lost."""

from __future__ import annotations

import numpy as np

from .._check.filter_step import Fault
from .._check.tolerances import SAME_X, SUM_PLACES
from .._math.arrays import Array, norm
from .._math.digits import in_sigmas, told_apart
from .._math.square_root import SquareRoot

ROUNDED = "cannot hold a step's change"


def check_rounding(
    before: Array,
    right: Array,
    stored: Array,
    dtype: np.dtype[np.generic],
    root: SquareRoot,
    names: list[str],
    limit: float,
) -> tuple[Fault, Array] | None:
    """If ``stored`` is the ``right`` new x but for its type: the fault, and the whitened shift that it has made."""
    if not before.shape == right.shape == stored.shape == root.sigma.shape:
        return None
    whole = dtype.kind in "iu"
    quantum = np.ones(len(stored)) if whole else np.abs(np.spacing(stored.astype(dtype))).astype(float)
    miss = np.where(np.abs(stored - right) <= quantum * (1 if whole else SUM_PLACES), stored - right, 0.0)
    shift = root.whiten(miss)
    if not norm(shift) > SAME_X:
        return None
    sizes = np.abs(miss) / root.scale
    k, lost = int(sizes.argmax()), float((sizes * (stored == before)).max())
    if whole:
        what, advice = f"an integer type, {dtype}", "Make x an array of floats, as in np.array([0.0, 3.0])"
    else:
        what, advice = f"type {dtype}", "Use float64, or shift the origin"
    found, expected = told_apart(stored[k] - before[k], right[k] - before[k], 3)
    reason = (
        f"x is of {what}, which {ROUNDED}: {names[k]} should have moved by {expected}, but has by "
        f"{found}, as it only has steps of {quantum[k]:.3g} there. That is an error of "
        f"{in_sigmas(sizes[k], limit if lost > limit else np.inf)}. {advice}"
    )
    return Fault("model", reason, lost > limit), shift
