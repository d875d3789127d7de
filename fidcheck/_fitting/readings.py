"""What in a sensor's readings is no evidence: an R that follows their noise, and the part that H cannot reach."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .._math.arrays import Array
from .._records.fit import Finding
from .step_log import LoggedUpdate, Stretch

#: A sensor with more components than this is taken as a whole.
MOST_PARTS = 6
# R is regressed on the innovation in blocks of so many updates, and four more for each component.
_BLOCK = 12
# It follows the reading if that leaves this share of its changes, and it matters if 1 σ changes it by this share. For
# converted polar measurements that is Lerro and Bar-Shalom's bound on r σθ² / σr.
_LEFT, _MOST_CHANGE = 0.2, 0.4
# A direction is out of reach if it has this share of the largest singular value of H. Two are the same to this.
_NONE, _SAME = 1e-6, 1e-3
# Innovations have next to no noise in a direction if their mean square there is under this.
_QUIET = 0.25


def by_sensor(stretches: list[Stretch]) -> dict[tuple[str, int], list[list[LoggedUpdate]]]:
    """By its name and the size of its z: each sensor's updates in each stretch that has any."""
    found: dict[tuple[str, int], dict[int, list[LoggedUpdate]]] = defaultdict(lambda: defaultdict(list))
    for k, stretch in enumerate(stretches):
        for entry in stretch:
            if isinstance(entry, LoggedUpdate):
                found[entry.sensor, len(entry.z)][k].append(entry)
    return {key: list(each.values()) for key, each in found.items()}


def conversions(stretches: list[Stretch]) -> list[Finding]:
    """A finding for each sensor whose R is worked out from the very reading that it is to weigh."""
    found = []
    for (name, size), parts in by_sensor(stretches).items():
        length, updates = _BLOCK + 4 * size, [each for part in parts for each in part]
        if size <= MOST_PARTS and any(each.N is not updates[0].N for each in updates):
            blocks = [part[k : k + length] for part in parts for k in range(0, len(part) - length + 1, length)]
            changes = [_change_with_the_reading(block) for block in blocks[:: 1 + len(blocks) // 20]]
            if changes and (change := float(np.median(changes))) > _MOST_CHANGE:
                found.append(Finding(kind="conversion", value=change, sigma=float(np.std(changes)), sensor=name))
    return found


def _change_with_the_reading(block: list[LoggedUpdate]) -> float:
    """The share by which R changes for 1 σ of a reading's noise, or zero if its changes have another cause."""
    R, innovation = np.array([each.N.dot(each.N.T) for each in block]), np.array([each.innovation for each in block])
    sigma = np.sqrt(np.einsum("kii->ki", R).mean(axis=0))
    if any(each.N.shape[1] < len(sigma) for each in block):
        return 0.0
    changes, now = np.diff(R / sigma / sigma[:, None], axis=0).reshape(len(R) - 1, -1), innovation[1:] / sigma
    # An R that is taken at the prediction follows the innovation before.
    others = np.column_stack([np.ones(len(now)), innovation[:-1] / sigma])
    without = changes - others.dot(np.linalg.lstsq(others, changes, rcond=None)[0])
    slopes = np.linalg.lstsq(both := np.hstack([now, others]), changes, rcond=None)[0]
    if not np.square(changes - both.dot(slopes)).sum() < _LEFT * np.square(without).sum():
        return 0.0
    N = block[len(block) // 2].N / sigma[:, None]
    moved = N.T.dot(slopes[: len(N)]).reshape(-1, *N.shape)
    return float(np.abs(np.linalg.solve(N, np.linalg.solve(N, moved).swapaxes(1, 2))).max())


def within_reach(updates: list[LoggedUpdate], H: Array, roots: Array, innovations: Array) -> Array:
    """The ``innovations``, (k, m), with plain noise of the size of R in place of any part that says nothing.

    A reading of fixed length, as a unit vector is, has a direction that no state can move, and that turns with the
    state. What lies there never reaches the estimate. It would only pass for a noise that changes.
    """
    sigma = np.array([np.r_[each.root.sigma, np.zeros(H.shape[2] - len(each.root.S))] for each in updates])
    if H.shape[1] == 1 or not _out_of_reach(np.linalg.solve(roots[:1], H[:1]) * sigma[0]).any():
        return innovations
    out, white = (
        _out_of_reach(np.linalg.solve(roots, H) * sigma[:, None]),
        np.linalg.solve(roots, innovations[..., None]),
    )
    # Components that always read the same are a check on one another.
    if np.ptp(out, axis=0).max() < _SAME:
        return innovations
    expected = roots.swapaxes(1, 2) @ (np.array([each.z for each in updates]) - innovations)[..., None]
    has_fixed_length = np.median(_squares(expected - out @ expected) / _squares(expected)) < _SAME
    if not (has_fixed_length or _squares(out @ white).sum() < _QUIET * np.einsum("kii->", out)):
        return innovations
    plain: Array = (roots @ (white + out @ (np.random.default_rng(0).standard_normal(white.shape) - white)))[..., 0]
    return plain


def _out_of_reach(H: Array) -> Array:
    """For each, the projection on the directions of z that it does not reach."""
    values, vectors = np.linalg.eigh(H @ H.swapaxes(1, 2))
    projections: Array = vectors * (values <= _NONE**2 * values[:, -1:])[:, None] @ vectors.swapaxes(1, 2)
    return projections


def _squares(columns: Array) -> Array:
    squares: Array = np.square(columns).sum(axis=(1, 2))
    return squares
