"""Split ``Q`` into the parts that can be scaled apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array

# Each part costs the shadow an (n, n) matrix in every cycle.
_MOST_GROUPS, _MOST_LOOSE = 8, 6


class NoiseGroups(NamedTuple):
    # Sets of states whose noises are correlated with no others.
    groups: list[tuple[int, ...]]
    # Neighbouring groups that have the same variances, as the three axes of one quantity do.
    alike: list[tuple[int, ...]]
    # States that may get more variance on their own: those without any, and those that share a group.
    loose: list[int]


def noise_groups(Q: Array) -> NoiseGroups:
    """``Q`` is the sum of the absolute values of the run's."""
    linked = np.linalg.matrix_power(Q > 0, len(Q))
    groups = list(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked if row.any()))
    alike: list[list[int]] = []
    for k, group in enumerate(groups):
        if k and _same(Q.diagonal()[list(group)], Q.diagonal()[list(groups[k - 1])]):
            alike[-1].append(k)
        else:
            alike.append([k])
    linked_states = [state for group in groups if len(group) > 1 for state in group]
    loose = sorted([*linked_states, *np.flatnonzero(Q.diagonal() == 0).tolist()][-_MOST_LOOSE:])
    if len(groups) <= _MOST_GROUPS:
        return NoiseGroups(groups, [tuple(run) for run in alike if 1 < len(run) < len(groups)], loose)
    runs = [*alike[: _MOST_GROUPS - 1], [k for run in alike[_MOST_GROUPS - 1 :] for k in run]]
    return NoiseGroups([tuple(state for k in run for state in groups[k]) for run in runs if run], [], loose)


def _same(a: Array, b: Array) -> bool:
    return len(a) == len(b) and bool(np.allclose(a, b, 1e-9, 0))
