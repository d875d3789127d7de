"""The regressors of the terms in the mean, for each segment of the run apart.

Such a term acts linearly on the innovations, so its regressor needs no covariance of its own: it rides on a
hypothesis's gains. That of any run of segments is the sum of theirs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._math.arrays import Array
from .assumptions import Assumptions
from .error_filter import ErrorStateFilter
from .evidence import Evidence
from .terms import Hypothesis, Term, phases

# The regressors are summed up in blocks of about this many numbers.
_BLOCK = 1_000_000


def regress(
    evidence: Evidence, hypotheses: list[Hypothesis], terms: Sequence[Term], edges: Sequence[int]
) -> tuple[Array, Array]:
    """Each term's gradient in each hypothesis, (B, terms, segments), and its information, (…, segments, segments)."""
    model, n, count = evidence.model, evidence.model.n, len(terms)
    units = _units(evidence, terms)
    error_filter = ErrorStateFilter(model, phases(model, hypotheses, evidence.start), units.error_states)
    # How the error-state filter's mean answers to each term in each segment, and then the same of its innovations.
    means = np.zeros((len(hypotheses), error_filter.size, len(edges) * count))
    block = np.zeros((max(_BLOCK // means[:, 0].size, 64), len(hypotheses), len(edges) * count))
    whites, sums = np.zeros(block.shape[:2]), _SegmentSums(len(hypotheses), count, len(edges))
    starts, counts, slopes, filled = set(edges), iter(evidence.counts.tolist()), units.slope[error_filter.used], 0
    now = slice(-count, 0)
    for k, cycle in enumerate(model.cycles):
        if k in starts:
            now = slice(now.stop, now.stop + count)
        live = means[:, :, : now.stop]
        error_filter.advance(k, cycle)
        if cycle.start is not None:
            live[:] = 0.0
        if cycle.F is not None and cycle.U is not None:
            live[:, :n] = cycle.F @ live[:, :n]
            live[:, :n, now] += cycle.U.dot(units.u)
            if len(slopes):
                live[:, n:] *= error_filter.decay.T[:, :, None]
                live[:, n:, now] += cycle.duration * slopes
        for row in cycle.rows + cycle.truths:
            hy = row.matrix.dot(units.coefficients[row.sensor])
            direct = hy[n] - error_filter.mean[:n].T.dot(hy[:n])
            innovation, variance, h, gain = error_filter.update(row)
            fall = (h.T[:, None] @ live[:, :n])[:, 0]
            for state in error_filter.reads[row.channel]:
                fall += live[:, state]
            fall[:, now] -= direct
            live -= gain.T[:, :, None] * fall[:, None]
            if next(counts):
                sigma = np.sqrt(variance)
                block[filled, :, : now.stop], whites[filled] = fall / sigma[:, None], innovation / sigma
                if (filled := filled + 1) == len(block):
                    sums.add(block, whites)
                    filled = 0
    sums.add(block[:filled], whites[:filled])
    evidence.advance(1)
    return np.nan_to_num(sums.gradient), np.nan_to_num(sums.information)


class _SegmentSums:
    def __init__(self, hypotheses: int, terms: int, segments: int) -> None:
        self.gradient = np.zeros((hypotheses, terms, segments))
        self.information = np.zeros((hypotheses, terms, segments, segments))

    def add(self, block: Array, whites: Array) -> None:
        hypotheses, terms, segments = self.gradient.shape
        regressors = block.reshape(-1, hypotheses, segments, terms).transpose(1, 3, 2, 0).copy()
        self.gradient += (regressors @ whites.T[:, None, :, None])[..., 0]
        self.information += regressors @ regressors.transpose(0, 1, 3, 2)


def _units(evidence: Evidence, terms: Sequence[Term]) -> Assumptions:
    """What a unit of each term changes."""
    steps = np.array([term.parameters[0].step for term in terms])
    units, neutral = Assumptions(evidence.model, len(terms)), Assumptions(evidence.model, 1)
    for column, term in enumerate(terms):
        term.act(units, column, steps[column])
    units.u, units.slope = (units.u - neutral.u) / steps, units.slope / steps
    units.coefficients = [(a - b) / steps for a, b in zip(units.coefficients, neutral.coefficients, strict=True)]
    return units
