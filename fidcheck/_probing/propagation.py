"""A Gaussian, a model, and what LinCov claims about their result."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.noise import Noise
from .._math.square_root import SquareRoot, from_columns
from .model import Model
from .stencil import SPREAD

# A claimed Jacobian this close to the differences, in σ, is taken to be the exact one.
EXACT_JACOBIAN = 1e-7


class Claim(NamedTuple):
    """The Jacobian that LinCov was given, and what the user calls it."""

    name: str
    matrix: Array


class FilterPoints(NamedTuple):
    """The model's outputs at a filter's own sigma points: at the mean, and at ``± spread`` along the root's columns."""

    spread: float
    outputs: Array


def filter_points(prior: SquareRoot, outputs: Array, weights: Array) -> FilterPoints | None:
    """From a scaled unscented transform's outputs, (2n + 1, m), and its weights in the mean."""
    if prior.singular or len(outputs) != 2 * prior.rank + 1 or weights[1] <= 0:
        return None
    spread = math.sqrt(0.5 / weights[1])
    return FilterPoints(SPREAD if abs(spread / SPREAD - 1) < 1e-12 else spread, outputs)


class Propagation(NamedTuple):
    """``z = g(x) + noise`` for ``x ~ N(mean, S Sᵀ)``. All derivatives are along the columns of ``S``."""

    model: Model | None
    mean: Array
    prior: SquareRoot
    noise: Noise
    J: Array | None = None  # exact, (m, r)
    H: Array | None = None  # exact, (m, r²)
    claim: Claim | None = None
    claimed_J: Array | None = None  # what LinCov uses, which may be wrong
    # Where the noise is not declared: the root of the filter's new P. What that holds beyond J Jᵀ is the noise.
    reported_root: SquareRoot | None = None
    jacobian_tolerance: float = EXACT_JACOBIAN
    filter_points: FilterPoints | None = None
    # g(mean), where the filter's own step has shown it, and the whitened gap in P that its matrices' own error leaves.
    value: Array | None = None
    least_gap: float = 0.0

    def lincov_root(self, J: Array, error: Array | float = 0.0) -> SquareRoot:
        """The root of LinCov's ``G P Gᵀ + Q``. ``J``, with its ``error`` per row, serves if no other is known."""
        known = self.J if self.claimed_J is None else self.claimed_J
        if known is not None and known.shape != J.shape:
            name = "the model" if self.model is None else self.model.name
            raise ValueError(f"the jacobian has {len(known)} rows, but {name} has {len(J)} outputs")
        if self.reported_root is not None:
            return self.reported_root
        columns = np.concatenate([J if known is None else known, self.noise.root(len(J)).S], axis=1)
        return from_columns(columns, error if known is None else 0.0)
