"""Moments from a stream of samples, with the linear part as a control variate."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from .._math.arrays import Array, square_norm
from .._math.cumulants import PowerSums, symmetrised
from .._math.lapack import identity
from .._math.square_root import SquareRoot, from_columns
from .._probing.expansion import Expansion
from .formulas import moment_measures
from .moments import Moments

# For the jackknife.
_GROUPS = 32


class SampleMoments:
    """Regresses the linearisation error on the Gaussian input ``ξ``.

    The fitted linear part has known moments, so only what is left of the output is sampled. A linear
    map therefore has no sampling error, and the covariance is never indefinite.
    """

    def __init__(self, expansion: Expansion, order: int | None) -> None:
        self._expansion = expansion
        m, r = expansion.A.shape
        # The Gram matrix of (1, ξ, error), for each group of the jackknife.
        self._grams = np.zeros((_GROUPS, 1 + r + m, 1 + r + m))
        self._count = 0
        self._in_null_space = False
        self._powers = (PowerSums(r, order), PowerSums(m, order)) if order else None
        self._pilot: SquareRoot | None = None

    def add(self, inputs: Array, deviations: Array) -> None:
        """Take in ``ξ``, (N, r), and the output less ``g(mean)``, (N, m)."""
        expansion = self._expansion
        if expansion.root.singular and not self._in_null_space:
            noise = expansion.derivatives.noise
            self._in_null_space = expansion.root.reaches_null_space(deviations.T, 0.0 if noise is None else noise)
        outputs = expansion.root.whiten(deviations.T).T
        rows = np.column_stack([np.ones(len(inputs)), inputs, outputs - inputs @ expansion.A.T])
        for group in range(_GROUPS):
            part = rows[(group - self._count) % _GROUPS :: _GROUPS]
            self._grams[group] += part.T @ part
        self._count += len(rows)
        if self._powers:
            # Fourth powers would lose the thin directions unless the samples are about white already.
            if self._pilot is None:
                spread = outputs.T / math.sqrt(len(outputs))
                self._pilot = from_columns(np.concatenate([spread, identity(len(spread))], axis=1))
            self._powers[0].add(inputs)
            self._powers[1].add(self._pilot.whiten(outputs.T).T)

    def moments(self) -> Moments:
        total = self._grams.sum(axis=0)
        moments, slope = self._regress(total)
        replicates = [moment_measures(self._regress(total - gram)[0]) for gram in self._grams]
        errors = {name: _jackknife([values[name] for values in replicates]) for name in replicates[0]}

        def cumulant(B: Array, order: int) -> Array:
            assert self._powers and self._pilot
            inputs, outputs = self._powers
            # For a linear map the difference is all rounding, which is not symmetric.
            return symmetrised(outputs.cumulant(B @ self._pilot.S, order) - inputs.cumulant(B @ slope, order))

        return moments._replace(cumulant=cumulant, standard_errors=errors, in_null_space=self._in_null_space)

    def _regress(self, gram: Array) -> tuple[Moments, Array]:
        expansion = self._expansion
        k = 1 + expansion.A.shape[1]
        fit = scipy.linalg.solve(gram[:k, :k], gram[:k, k:], assume_a="pos").T
        curved = (gram[k:, k:] - fit @ gram[:k, k:]) / (gram[0, 0] - k)
        d, extra = fit[:, 0], fit[:, 1:]
        slope = expansion.A + extra
        C = expansion.linear_covariance - expansion.A @ expansion.A.T + slope @ slope.T + (curved + curved.T) / 2
        unexplained = extra if expansion.mismatch is None else extra + expansion.mismatch
        return Moments(d, C, square_norm(unexplained) + float(curved.trace()), curved=curved), slope


def _jackknife(replicates: list[float]) -> float:
    if not all(map(math.isfinite, replicates)):
        return math.inf
    return math.sqrt(len(replicates) - 1) * float(np.std(replicates))
