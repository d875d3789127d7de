"""Name the states behind a flag."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, row_norms
from .._math.lapack import identity
from .._math.square_root import SquareRoot
from .._probing.expansion import Expansion
from .moments import Moments


class Labels(NamedTuple):
    """What a propagation's inputs and outputs are called."""

    given: Sequence[str] | None
    # Whether the outputs are states too.
    predicts: bool
    # The keyword that declares an output to be an angle.
    angles: str = "angles"

    def states(self, count: int) -> list[str]:
        given = self.given or ()
        return [given[k] if k < len(given) else f"x[{k}]" for k in range(count)]

    def outputs(self, count: int) -> list[str]:
        return self.states(count) if self.predicts else [f"z[{k}]" for k in range(count)]


def listed(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def leading(weights: Array, names: Sequence[str]) -> tuple[str, ...]:
    """Up to three names, with at least a quarter of the largest weight."""
    sizes = [0.0 if math.isnan(each) else each for each in weights.tolist()]
    order = sorted(range(len(sizes)), key=lambda k: -sizes[k])[:3]
    return tuple(names[k] for k in order if sizes[k] >= sizes[order[0]] / 4)


def nonlinear_states(expansion: Expansion, moments: Moments) -> Array:
    """How much the model's slope changes with each state, across that state's own σ."""
    prior, H = expansion.propagation.prior, expansion.H
    if expansion.in_null_space and H is not None:
        parts = [(H / np.maximum(row_norms(H), 1e-300)[:, None]).reshape(-1, prior.rank)]
    else:
        parts = [] if expansion.white_H is None else [expansion.white_H.reshape(-1, prior.rank)]
    if moments.curvatures is not None:
        parts.append(moments.curvatures)
    if expansion.curvature is not None:
        parts += [expansion.slope_gap] if parts else [expansion.slope_gap, np.diag(row_norms(expansion.curvature.T))]
    return along_states(prior, np.concatenate(parts)) if parts else prior.sigma


def along_states(prior: SquareRoot, rows: Array) -> Array:
    """Each state's part in ``rows``, (k, rank), whose columns go along the root."""
    weights: Array = (row_norms(prior.weights(rows.T)) * prior.sigma) ** 2
    return weights


def suffering_outputs(root: SquareRoot, moments: Moments) -> Array:
    """Each output's part in the misfit of mean and covariance, relative to its own variance."""
    misfit = moments.C + np.outer(moments.d, moments.d) - identity(root.rank)
    excess = np.abs((root.S.dot(misfit) * root.S).sum(axis=1))
    weights: Array = excess / root.scale**2
    return weights


def outputs_in_null_space(expansion: Expansion) -> Array:
    sigma = expansion.root.sigma
    spread = np.ones(len(sigma)) if expansion.H is None else row_norms(expansion.H)
    weights: Array = spread / np.maximum(sigma + spread, 1e-300)
    return weights
