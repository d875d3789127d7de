"""The shadow: a Kalman filter on the user's filter's error, run in many worlds at once.

Every array has the worlds along its last axis, so that one matrix product serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .error_model import Cycle, ErrorModel, Row
from .measurements import padded

# Where a stretch starts late, the likelihood takes the filter's P times this.
_WIDE = 100.0
# The innovations are handed on in blocks of about this many rows, which bounds their memory.
_BLOCK = 1024


class Worlds(NamedTuple):
    """What B worlds assume. In the filter's own, the factors are one and the rest is zero."""

    start: Array  # (1, B): the factor on the first P
    q: Array  # (parts, B): the factor on each part of Q
    u: Array  # (1 + 3n, B): one, and then the share of each state's change, its drift, and the share of its edits
    r: Array  # (channels, B): the factor on R
    colour: Array  # (channels, B): the variance of a Gauss–Markov error, in units of R
    log_time: Array  # (channels, B): the logarithm of its time constant
    coefficients: list[Array]  # for each sensor, those of `measurement_rows`


class Shadow:
    """Its states are the filter's error, and then the coloured error of each channel that has one in any world."""

    def __init__(self, model: ErrorModel, worlds: Worlds, for_likelihood: bool) -> None:
        """The likelihood uses the truth, and doubts a late start. The harm must not, as the filter does neither."""
        self._n, self._worlds, self._for_likelihood = model.n, worlds, for_likelihood
        coloured = np.flatnonzero(worlds.colour.any(axis=1))
        self._colour_state = {channel: model.n + k for k, channel in enumerate(coloured.tolist())}
        self._colour, self._rate = worlds.colour[coloured], np.exp(-worlds.log_time[coloured])
        size = model.n + len(coloured)
        # The covariance with the mean as one more column, since both go through the same products.
        self._Z = np.zeros((size, size + 1, worlds.r.shape[1]))
        self._P, self._mean = self._Z[:, :size], self._Z[:, size]
        self._colour_variance = np.einsum("iib->ib", self._P[model.n :, model.n :])

    def estimate(self, cycle: Cycle) -> tuple[Array, Array]:
        """The mean, (B, n), and the covariance, (B, n, n), of the filter's error at the end of this cycle."""
        mean = self._mean[: self._n].T
        return mean if cycle.moved is None else mean - cycle.moved, self._P[: self._n, : self._n].transpose(2, 0, 1)

    def run(self, cycle: Cycle) -> list[tuple[Array, Array]]:
        """Returns the innovation of each scalar measurement, and its variance."""
        if cycle.start is not None:
            S = cycle.start.root.S
            factor = (_WIDE if self._for_likelihood else 1.0) if cycle.start.late else self._worlds.start[0]
            self._Z[:] = 0.0
            self._P[: self._n, : self._n] = padded(S.dot(S.T), (self._n, self._n))[:, :, None] * factor
            self._colour_variance[:] = self._colour
        if cycle.F is not None and cycle.Q is not None and cycle.U is not None:
            self._predict(cycle.F, cycle.Q, cycle.U, cycle.duration)
        return [self._update(row) for row in (cycle.rows + cycle.truths if self._for_likelihood else cycle.rows)]

    def _predict(self, F: Array, Q: Array, U: Array, duration: float) -> None:
        n, Z, P = self._n, self._Z, self._P
        Z[:n] = F.dot(Z[:n].reshape(n, -1)).reshape(n, len(Z) + 1, -1)
        P[:, :n] = F @ P[:, :n]
        P[:n, :n] += Q.reshape(len(Q), n * n).T.dot(self._worlds.q).reshape(n, n, -1)
        self._mean[:n] += U.dot(self._worlds.u)
        if self._colour_state:
            decay = np.exp(-duration * self._rate)
            Z[n:] *= decay[:, None]
            P[:, n:] *= decay
            self._colour_variance += self._colour * (1 - decay * decay)
        # Rounding's asymmetry would grow without bound under an unstable F.
        P[:] = 0.5 * (P + P.transpose(1, 0, 2))

    def _update(self, row: Row) -> tuple[Array, Array]:
        n, Z = self._n, self._Z
        hy = row.matrix.dot(self._worlds.coefficients[row.sensor])
        h, state = hy[:n], self._colour_state.get(row.channel)
        hZ = np.einsum("ib,ijb->jb", h, Z[:n])
        if state is not None:
            hZ += Z[state]
        variance = np.einsum("ib,ib->b", h, hZ[:n]) + self._worlds.r[row.channel]
        if state is not None:
            variance += hZ[state]
        innovation = hy[n] - hZ[-1]
        # With −ν in the mean's column, one line gives P − K S Kᵀ and e + K ν.
        hZ[-1] = -innovation
        Z -= hZ[:-1, None] * (hZ / variance)
        return innovation, variance


def innovations(model: ErrorModel, worlds: Worlds) -> Iterator[tuple[Array, Array]]:
    """Blocks of innovations and of their variances, (rows, B), in the order of the model's rows and truths."""
    shadow, block = Shadow(model, worlds, for_likelihood=True), []
    for cycle in model.cycles:
        block += shadow.run(cycle)
        if block and (len(block) >= _BLOCK or cycle is model.cycles[-1]):
            values, variances = zip(*block, strict=True)
            yield np.array(values), np.array(variances)
            block = []


def log_likelihood(values: Array, variances: Array) -> Array:
    """Of whitened measurements, so it lacks ``−½ log det R`` of each update, which no world changes."""
    terms: Array = -0.5 * (np.log(math.tau * variances) + values * values / variances).sum(axis=0)
    return np.where(np.isfinite(terms), terms, -np.inf)
