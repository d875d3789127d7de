"""The audit of a linear step's covariance, for a filter that has got it right."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.noise import noise_root
from .._math.square_root import CovarianceError, SquareRoot, cholesky_root, covariance_gap, factor
from .filter_step import ASYMMETRY
from .outcome import kalman_gain
from .slips import joseph_columns

# The steps that are remembered at a time, and the most states of one that is.
_MOST_STEPS, _MOST_STATES = 64, 32


class Covariances(NamedTuple):
    """The part of a linear step that the measurements have no say in."""

    # F or H, the root of Q or R, and an update's gain.
    matrix: Array
    N: Array
    K: Array | None
    # The new P, its root, and the root of the output's covariance, which for an update is S.
    P: Array
    root: SquareRoot
    output: SquareRoot


class LinearAudit:
    """A linear filter's covariances soon settle, to the bit, so a step that has been seen is not audited again."""

    def __init__(self) -> None:
        self._seen: dict[tuple[object, ...], Covariances] = {}

    def covariances(
        self, prior: SquareRoot, matrix: Array, noise: Array, P: Array, updates: bool, K: Array | None
    ) -> Covariances | None:
        """``None`` unless ``P`` is of full rank, and is what the ``prior`` and the rest should give."""
        key = updates, prior.S.tobytes(), matrix.tobytes(), noise.tobytes(), P.tobytes(), K is None or K.tobytes()
        if key in self._seen:
            return self._seen[key]
        found = _audited(prior.S, matrix.copy(), noise, P.copy(), updates, K)
        if found is not None and prior.rank <= _MOST_STATES:
            if len(self._seen) >= _MOST_STEPS:
                self._seen.clear()
            self._seen[key] = found
        return found


def _audited(S: Array, matrix: Array, noise: Array, P: Array, updates: bool, K: Array | None) -> Covariances | None:
    try:
        N, root = noise_root(noise, "the noise").S, factor(P, "the new P", asymmetry=ASYMMETRY)
    except CovarianceError:
        return None
    J = matrix.dot(S)
    columns, output = (J, N), root
    if updates:
        if N.shape != noise.shape or (expected := cholesky_root(J.dot(J.T) + noise)) is None:
            return None
        output = expected
        K = kalman_gain(output, J, S) if K is None else K.copy()
        columns = joseph_columns(S, J, N, K)
    if root.singular or covariance_gap(root.whiten(np.concatenate(columns, axis=1))) is not None:
        return None
    # An update without any gain has been turned away by a gate.
    return None if K is not None and not np.count_nonzero(K) else Covariances(matrix, N, K, P, root, output)
