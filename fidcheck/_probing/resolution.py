"""Refuse a state whose σ is lost in the rounding of its value."""

from __future__ import annotations

import numpy as np

from .._math.arrays import EPS, Array
from .._math.square_root import SquareRoot
from .errors import Uncheckable
from .model import Model

# The coarsest rounding of a state that can be worked with, in σ.
_COARSEST = 0.1
# A move, in σ, that a model with such rounding would not notice.
_FINE = 0.007


def coarseness(x: Array, prior: SquareRoot) -> list[float]:
    """``|x| / σ`` for each state. On a manifold the two do not pair up, and it is taken to be zero."""
    if len(x) != len(prior.S):
        return [0.0]
    return [abs(a) / s if s else 0.0 for a, s in zip(x.tolist(), prior.sigma.tolist(), strict=True)]


def require_resolution(model: Model, x: Array, prior: SquareRoot) -> None:
    """In the precision that the model has shown so far."""
    ratios = coarseness(x, prior)
    worst = max(ratios)
    if worst * model.eps <= _COARSEST:
        return
    if worst * EPS <= _COARSEST and model.eps_guessed and not prior.singular:
        # x − 1e10 only looks like float32: it responds to a move that float32 could not make.
        coarse = np.array(ratios) * model.eps > _COARSEST
        if model.deviations(x, (_FINE * prior.sigma * coarse)[None]).any():
            return
    kind = "float64" if model.eps == EPS else "the model's float32"
    raise Uncheckable(
        f"state {ratios.index(worst)} is {worst:.1g} times its σ, which {kind} precision cannot resolve. "
        "Shift the origin, or compute with more digits"
    )
