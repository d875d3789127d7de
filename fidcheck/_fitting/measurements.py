"""Turn a sensor's updates into scalar measurements of the filter's error, for any bias, scale and delay."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.lapack import identity
from .readings import MOST_PARTS, within_reach
from .step_log import LoggedPredict, LoggedUpdate, Reference

# Components may be mixed up with those that are at most so far from them in z.
_NEIGHBOURS = 2
# A measurement has at least this share of its innovation's variance for its noise, so that it can be whitened.
_LEAST_NOISE = 1e-9
# The truth gets noise of this many of the filter's σ. Without any, the least curvature would seem a mismatch.
_TRUTH_NOISE = 0.3


class Reading(NamedTuple):
    """An update, and what had gone before it."""

    update: LoggedUpdate
    # The corrections made since the last predict. The error-state filter takes them off together, before the next.
    moved: Array
    # The last predict that took any time, and how much.
    predict: LoggedPredict | None
    duration: float


class Columns(NamedTuple):
    """Where a sensor's rows have what: a one, each part's bias, each of the ``pairs`` of M − I, and then τ and τ²."""

    parts: int
    pairs: tuple[tuple[int, int], ...]

    def bias(self, part: int) -> int:
        return 1 + part

    def mix(self, part: int, other: int) -> int:
        return 1 + self.parts + self.pairs.index((part, other))

    @property
    def delay(self) -> int:
        return 1 + self.parts + len(self.pairs)

    @property
    def size(self) -> int:
        return self.delay + 2


@cache
def columns_of(size: int) -> Columns:
    parts = size if size <= MOST_PARTS else 1
    return Columns(parts, tuple((i, j) for i in range(parts) for j in range(parts) if abs(i - j) <= _NEIGHBOURS))


def measurement_rows(readings: list[Reading], n: int) -> tuple[Array, Array]:
    """(updates, m, n + 1, k): times a hypothesis's k coefficients, each gives the ``h`` and ``y`` of ``y = h e + v``.

    The sensor reads ``z = M h(x(t − τ)) + b + v``, where ``x(t − τ)`` comes from the last predict, to second order in
    τ. The rows are whitened, so that ``v`` has the variance one if ``R`` is right. With them comes the share of each
    component's variance that has only been added for that.
    """
    H = np.array([padded(each.update.H, (len(each.update.z), n)) for each in readings])
    moved, rate, A = (np.array(part) for part in zip(*(_motion(each, n) for each in readings), strict=True))
    updates, own = [each.update for each in readings], np.array([each.update.innovation for each in readings])
    expected = np.array([each.z for each in updates]) - own - _times(H, moved)
    roots, added = _noise_roots(readings, own + _times(H, moved))
    innovation = within_reach(updates, H, roots, own) + _times(H, moved)
    HA, half_step = H @ A, np.array([[each.duration / 2] for each in readings])
    columns = columns_of(H.shape[1])
    parts = [slice(k, k + 1) for k in range(columns.parts)] if columns.parts > 1 else [slice(None)]

    rows = np.zeros((*H.shape[:2], n + 1, columns.size))
    h, y = rows[:, :, :n], rows[:, :, n]
    h[..., 0], y[..., 0] = H, innovation
    for k, part in enumerate(parts):
        y[:, part, columns.bias(k)] = -1.0
    for i, j in columns.pairs:
        h[:, parts[i], :, columns.mix(i, j)], y[:, parts[i], columns.mix(i, j)] = H[:, parts[j]], -expected[:, parts[j]]
    h[..., columns.delay], y[..., columns.delay] = -HA, _times(H, rate) + half_step * _times(HA, rate)
    y[..., columns.delay + 1] = -_times(HA, rate) / 2
    return np.linalg.solve(roots, rows.reshape(*H.shape[:2], -1)).reshape(rows.shape), added


def truth_rows(truth: Reference, moved: Array, generator: np.random.Generator) -> list[Array]:
    """Likewise, (n + 1, 1) for each state whose truth is known. The noise that is assumed is really added."""
    sigma, rows = _TRUTH_NOISE * truth.root.sigma, []
    for k in np.flatnonzero(np.isfinite(truth.error) & (sigma > 0)):
        row = np.zeros((len(moved) + 1, 1))
        row[k], row[-1] = 1 / sigma[k], (truth.error[k] + moved[k]) / sigma[k] + generator.standard_normal()
        rows.append(row)
    return rows


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    """A state that grows has zeros for the states that it does not have yet."""
    if array.shape == shape:
        return array
    full = np.zeros(shape)
    full[tuple(map(slice, array.shape))] = array
    return full


def _motion(reading: Reading, n: int) -> tuple[Array, Array, Array]:
    """The corrections so far, the rate of ``x``, and the derivative of that rate."""
    if reading.predict is None:
        return reading.moved, np.zeros(n), np.zeros((n, n))
    F, change = reading.predict.F, reading.predict.change
    A = F - np.eye(*F.shape) if F.shape != (n, n) else F - identity(n)
    return reading.moved, padded(change, (n,)) / reading.duration, padded(A, (n, n)) / reading.duration


def _noise_roots(readings: list[Reading], innovation: Array) -> tuple[Array, Array]:
    R = np.array([each.update.N.dot(each.update.N.T) for each in readings])
    variance = np.einsum("kii->ki", R)
    spread = np.maximum(variance, np.median(innovation**2, axis=0))
    # The least part keeps a singular R, whose components are copies of one another, positive.
    added = np.maximum(_LEAST_NOISE * np.where(spread > 0, spread, 1.0) - variance, 1e-3 * _LEAST_NOISE * variance)
    variance += added
    return np.linalg.cholesky(R), np.median(added / variance, axis=0)


def _times(matrices: Array, vectors: Array) -> Array:
    products: Array = np.einsum("kij,kj->ki", matrices, vectors)
    return products
