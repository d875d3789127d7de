"""Name the states behind a flag."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ._arrays import Array, row_norms
from ._frame import Frame
from ._lapack import identity
from ._moments import Moments
from ._root import Root


def names_for(count: int, given: Sequence[str] | None, letter: str) -> list[str]:
    given = given or ()
    return [given[k] if k < len(given) else f"{letter}[{k}]" for k in range(count)]


def leading(weights: Array, names: Sequence[str]) -> tuple[str, ...]:
    """Up to three names, with at least a quarter of the largest weight."""
    weights = np.nan_to_num(weights)
    order = np.argsort(-weights, kind="stable")[:3]
    return tuple(names[k] for k in order if weights[k] >= weights.max() / 4)


def bending_states(frame: Frame) -> Array:
    """How much the model's slope changes with each state, across that state's own σ."""
    prior = frame.problem.prior
    if frame.leak and frame.H is not None:
        parts = [(frame.H / np.maximum(row_norms(frame.H), 1e-300)[:, None]).reshape(-1, prior.rank)]
    else:
        parts = [] if frame.white_H is None else [frame.white_H.reshape(-1, prior.rank)]
    if frame.slope is not None and frame.bend is not None:
        parts.append(frame.slope - frame.A)
        if frame.H is None:
            parts.append(np.diag(row_norms(frame.bend.T)))
    return along_states(prior, np.concatenate(parts)) if parts else prior.sigma


def along_states(prior: Root, rows: Array) -> Array:
    """Each state's part in ``rows``, (k, rank), whose columns go along the root."""
    weights: Array = (row_norms(prior.weights(rows.T)) * prior.sigma) ** 2
    return weights


def suffering_outputs(root: Root, moments: Moments) -> Array:
    """Each output's part in the misfit of mean and covariance, relative to its own variance."""
    spectrum, vectors = np.linalg.eigh(moments.C + np.outer(moments.d, moments.d) - identity(root.rank))
    misfit = row_norms(root.S @ (vectors * np.sqrt(np.abs(spectrum))))
    sigma = root.sigma
    weights: Array = (misfit / np.where(sigma > 0, sigma, np.inf)) ** 2
    return weights


def leaking_outputs(frame: Frame) -> Array:
    sigma = frame.root.sigma
    spread = np.ones(len(sigma)) if frame.H is None else row_norms(frame.H)
    weights: Array = spread / np.maximum(sigma + spread, 1e-300)
    return weights
