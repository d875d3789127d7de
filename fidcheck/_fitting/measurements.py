"""Turn a sensor's updates into scalar measurements of the filter's error, for any bias, scale and delay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.lapack import identity
from .tape import Predict, Reference, Update

# A sensor with more components than this has one bias and one scale for all of them.
MOST_PARTS = 6
# A measurement without noise gets this share of its innovation's variance, so that it can be whitened.
_LEAST_NOISE = 1e-12
# The truth gets noise of this many of the filter's σ. Without any, the least curvature would seem a mismatch.
_TRUTH_NOISE = 0.3


class Reading(NamedTuple):
    """An update, and what had gone before it."""

    update: Update
    # The corrections made since the last predict. The shadow takes them off together, before the next.
    moved: Array
    # The last predict that took any time, and how much.
    predict: Predict | None
    duration: float


def parts_of(size: int) -> Array:
    """(parts, m): which components of a sensor each of its biases and scales acts on."""
    return identity(size) if size <= MOST_PARTS else np.ones((1, size))


def measurement_rows(readings: list[Reading], n: int) -> Array:
    """(updates, m, n + 1, k): times the k coefficients ``(1, b…, s…, τ, τ²)``, each gives ``h`` and ``y = h e + v``.

    The sensor reads ``z = (1 + s) h(x(t − τ)) + b + v``, where ``x(t − τ)`` comes from the last predict, to second
    order in τ. The rows are whitened, so that ``v`` has the variance one if ``R`` is right.
    """
    H = np.array([padded(each.update.H, (len(each.update.z), n)) for each in readings])
    moved, rate, A = (np.array(part) for part in zip(*(_motion(each, n) for each in readings), strict=True))
    innovation = np.array([each.update.innovation for each in readings]) + _times(H, moved)
    expected = np.array([each.update.z for each in readings]) - innovation
    HA, half_step = H @ A, np.array([[each.duration / 2] for each in readings])
    parts = parts_of(H.shape[1]).T
    count = parts.shape[1]

    rows = np.zeros((*H.shape[:2], n + 1, 2 * count + 3))
    h, y = rows[:, :, :n], rows[:, :, n]
    h[..., 0], y[..., 0] = H, innovation
    y[..., 1 : 1 + count] = -parts
    h[..., 1 + count : -2], y[..., 1 + count : -2] = H[..., None] * parts[:, None], -expected[..., None] * parts
    h[..., -2], y[..., -2] = -HA, _times(H, rate) + half_step * _times(HA, rate)
    y[..., -1] = -_times(HA, rate) / 2
    return np.linalg.solve(_noise_roots(readings, innovation), rows.reshape(*H.shape[:2], -1)).reshape(rows.shape)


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


def _noise_roots(readings: list[Reading], innovation: Array) -> Array:
    R = np.array([each.update.N.dot(each.update.N.T) for each in readings])
    variance = np.einsum("kii->ki", R)
    spread = np.maximum(variance, np.median(innovation**2, axis=0))
    variance += _LEAST_NOISE * np.where(spread > 0, spread, 1.0)
    return np.linalg.cholesky(R)


def _times(matrices: Array, vectors: Array) -> Array:
    products: Array = np.einsum("kij,kj->ki", matrices, vectors)
    return products
