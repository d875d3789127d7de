"""How the filter's error moves in one step, or when its covariance is edited."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.square_root import covariance_gap


class Transition(NamedTuple):
    """``e⁺ = G e + ½ H[e, e] + N w − shift``, with each error whitened by the filter's ``P`` at the time."""

    G: Array
    N: Array
    # The new P is just what G and N make of the old one: G Gᵀ + N Nᵀ = I.
    consistent: bool
    H: Array | None = None  # flattened to (m, r²)
    shift: Array | None = None


def linear(G: Array, N: Array | None = None) -> Transition:
    N = np.zeros((len(G), 0)) if N is None else N
    return Transition(G, N, covariance_gap(G, N) is None)


def widening(rank: int, wider: int) -> Transition:
    """Append independent standard Gaussians: noise that is an input of the model."""
    both = np.eye(wider)
    return Transition(both[:, :rank], both[:, rank:], True)
