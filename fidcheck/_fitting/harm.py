"""The harm that a world does to the filter, and to the filter as each remedy would leave it.

In the fitted world, the shadow gives the mean and the covariance of the filter's error. A mended filter, run on the
same measurements, is the shadow under the assumptions that the remedy makes. So one pass tries them all: a mended
filter's error is the fitted mean less its own, with the fitted covariance, and is judged by its own covariance.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.chi_square import shares_outside
from .._math.lapack import identity
from .._math.square_root import SquareRoot
from .shadow import Shadow
from .terms import Terms

# Keeps a mended filter's covariance positive, in the filter's own σ².
_JITTER = 1e-12


class Questions(NamedTuple):
    """Worlds, each a vector of the terms' parameters."""

    fitted: Array
    # The same with the filter's own first P. A first error in one state says nothing of the others, so the fitted
    # factor on that P is used to find the error's mean, and not for its spread.
    settled: Array
    # The fitted world moved by one standard error, along each axis of its uncertainty.
    doubts: list[Array]
    # What each mended filter assumes.
    remedies: Mapping[Hashable, Array]
    # Worlds in which the filter is judged as it is.
    others: Mapping[Hashable, Array]
    # The fitted world with a little more of something: by how much does that move the error?
    nudges: Mapping[Hashable, Array]


class Outcome(NamedTuple):
    """Over the later marks."""

    risk: float
    error: Array  # the rms of each state


class Harm(NamedTuple):
    as_it_is: Outcome
    remedies: dict[Hashable, Outcome]
    others: dict[Hashable, float]
    # The mean square of each nudge's effect, in the filter's σ, and the filter's usual rank.
    nudges: dict[Hashable, float]
    rank: int
    # At every mark: the time, and each state's σ and rms error.
    time: Array
    sigma: Array
    error: Array
    # The filter's risk at the later marks, or at all of them.
    risks: Array


def find_harm(terms: Terms, questions: Questions, inflation: float, throughout: bool) -> Harm:
    """``inflation`` is a factor on the fitted covariance, for what the fit has left unexplained.

    The risk is worked out at the later marks, or at all if it is wanted ``throughout``.
    """
    groups = [[questions.fitted, questions.settled], questions.doubts, *(list(each.values()) for each in questions[3:])]
    ends = np.cumsum([len(group) for group in groups]).tolist()
    doubts, remedies, others, nudges = (slice(a, b) for a, b in itertools.pairwise(ends))
    model, worlds = terms.model, terms.worlds(np.transpose([world for group in groups for world in group]))
    shadow = Shadow(model, worlds, for_likelihood=False)
    drawn, risks, later, squares, moves, ranks = [], [], [], [], [], []
    for cycle in model.cycles:
        shadow.run(cycle)
        if (mark := cycle.mark) is None:
            continue
        means, covariances = shadow.estimate(cycle)
        doubt = means[doubts] - means[0]
        spread = inflation * covariances[1] + doubt.T.dot(doubt)
        errors = means[0] - np.concatenate([0 * means[:1], means[remedies]])
        sigma = np.r_[mark.root.sigma, np.full(model.n - len(mark.root.S), np.nan)]
        drawn.append((mark.time, sigma, np.sqrt(np.abs(errors[0] ** 2 + spread.diagonal()))))
        if mark.later or throughout:
            truths = np.concatenate([np.broadcast_to(spread, (len(errors), *spread.shape)), covariances[others]])
            risks.append(_risks(mark.root, np.concatenate([errors, means[others]]), truths, covariances[remedies]))
            later.append(mark.later)
        if mark.later:
            squares.append(errors**2 + spread.diagonal())
            moves.append((_whitened(mark.root, means[nudges] - means[0]) ** 2).sum(axis=1))
            ranks.append(mark.root.rank)
    risk, error = np.array(risks)[later].mean(axis=0).tolist(), np.sqrt(np.abs(np.mean(squares, axis=0)))
    as_it_is, *mended = map(Outcome, risk, error)
    time, sigmas, rms = (np.array(part) for part in zip(*drawn, strict=True))
    return Harm(
        as_it_is,
        dict(zip(questions.remedies, mended, strict=True)),
        dict(zip(questions.others, risk[len(error) :], strict=True)),
        dict(zip(questions.nudges, np.mean(moves, axis=0).tolist(), strict=True)),
        int(np.median(ranks)),
        time,
        sigmas,
        rms,
        np.array(risks)[:, 0],
    )


def _risks(root: SquareRoot, means: Array, covariances: Array, mended: Array) -> Array:
    """The first error is judged by the filter's ``root``, the next by the ``mended`` covariances, the rest likewise."""
    claimed = np.tile(identity(root.rank), (len(means), 1, 1))
    claimed[1 : 1 + len(mended)] = _whitened_squares(root, mended) + _JITTER * identity(root.rank)
    lower = np.linalg.cholesky(claimed)
    half = np.linalg.solve(lower, np.dstack([_whitened_squares(root, covariances), _whitened(root, means)]))
    return shares_outside(half[..., -1], np.linalg.solve(lower, half[..., :-1].transpose(0, 2, 1)))


def _whitened(root: SquareRoot, rows: Array) -> Array:
    """Along the last axis, of which a filter that is still growing has only the first part."""
    own = rows[..., : len(root.S)]
    return root.whiten(own.reshape(-1, len(root.S)).T).T.reshape(*rows.shape[:-1], root.rank)


def _whitened_squares(root: SquareRoot, covariances: Array) -> Array:
    return _whitened(root, _whitened(root, covariances).transpose(0, 2, 1))
