"""The check of one step, as in a textbook: numbers in, numbers out.

Write the old error as ``S y``, with ``P = S Sᵀ``, and the model as ``g(x + S y) = g(x) + J y + ½ H[y, y]``. A predict's
new error is that expansion plus the noise ``N w``. An update's is ``S y`` less ``K`` times the same. The measures are
whitened by the output's covariance, and the new error by the filter's new ``P``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, as_shape, norm, require_finite, square_norm
from .._math.lapack import identity
from .._math.noise import Noise
from .._math.square_root import SquareRoot, covariance_gap
from .._measures import formulas
from .._measures.ensemble import remainder_moments
from .._measures.methods import Plan
from .._measures.moments import Moments
from .._measures.second_order import quadratic_output
from .._measures.unscented import Unscented, unscented_output
from .._probing.curvature import Remainder
from .filter_step import Estimate, Transition, Update
from .probe import Probed

# For the far points' typical distance: their even part over ½ H[y, y] at one σ, and their odd part over wussadl.
EVEN_GAIN, _ODD_GAIN = 8.0, 5.0
# What they miss is at least this many times the error of the derivative that has caused it.
_MISS_GAIN = 4.0
# Fewer members than this say less than the far points do.
_FEWEST_SAMPLES = 8


class Covariances(NamedTuple):
    """The part of a step that is linear. Its new error is ``G y + N w``, whitened by ``root``."""

    # The roots of J Jᵀ + N Nᵀ, which for an update is S, and of the filter's new P.
    output: SquareRoot
    root: SquareRoot
    K: Array | None
    G: Array
    N: Array
    # G Gᵀ + N Nᵀ − I. It is None where the new P is right, but for rounding.
    gap: Array | None

    def to_state(self, B: Array) -> Array:
        """Errors of the model's output, (m, N), as whitened errors of the new state."""
        return self.root.whiten(B if self.K is None else -self.K.dot(B))

    def transition(
        self, noise: Noise, consistent: bool, H: Array | None = None, shift: Array | None = None, far: float = 0.0
    ) -> Transition:
        """Of the true error, which has only the real part of a ``noise`` that is padded."""
        if noise.real is None:
            return Transition(self.G, self.N, consistent, H, shift, False, far)
        return Transition(self.G, self.to_state(noise.real.root(len(self.output.S)).S), False, H, shift, True, far)


class Checked(NamedTuple):
    """What the model's curvature does to a step."""

    moments: Moments
    measures: dict[str, float]
    # Whitened by the output's root: the slope through the sigma points less the Jacobian; and the sizes of the
    # curvature and of the error of the derivatives.
    slope_gap: Array | None
    size: float
    error: float
    # In the new state: the Hessian, the rms of what it adds, and the size of what the far points find beyond it.
    H: Array | None
    quadratic: float
    far: float


def kalman_gain(output: SquareRoot, J: Array, S: Array) -> Array:
    """``P Hᵀ (H P Hᵀ + R)⁻¹``, for ``P = S Sᵀ``, ``J = H S`` and the root of the bracket."""
    return output.weights(output.whiten(J).dot(S.T)).T


def gain_of(step: Update, output: SquareRoot, J: Array, S: Array) -> Array:
    """The one that the filter has used. Where it has shown none, that is taken to be Kalman's."""
    if step.rejected:
        return np.zeros((len(S), len(J)))
    if step.K is None:
        return kalman_gain(output, J, S)
    return require_finite(as_shape(step.K, (len(S), len(J)), "K"), "K")


def new_columns(S: Array, J: Array, N: Array, K: Array | None) -> tuple[Array, Array]:
    """The roots of the two terms of the new P: ``F P Fᵀ + Q``, or ``(I − K H) P (I − K H)ᵀ + K R Kᵀ``."""
    return (J, N) if K is None else (S - K.dot(J), K.dot(N))


def check_covariances(
    columns: tuple[Array, Array], K: Array | None, output: SquareRoot, root: SquareRoot
) -> Covariances:
    """Whether the ``columns`` give the new P whose ``root`` the filter has."""
    G, N = root.whiten(columns[0]), root.whiten(columns[1])
    return Covariances(output, root, K, G, N, covariance_gap(G, N))


def gap_in_x(before: Estimate, move: Array, x: Array) -> Array:
    """The new ``x`` less what it should be, where the ``move`` is ``K ν``."""
    return before.minus(x, before.plus(move))


def check(plan: Plan, linear: Covariances, probed: Probed, members: Array | None) -> Checked:
    """``members`` are the errors, (r, N), at which the model has been probed besides."""
    output, blocks, (size_of_z, rank) = linear.output, probed.blocks, probed.J.shape
    white = output.whiten(probed.terms)
    in_state = white if output is linear.root else linear.to_state(probed.terms)
    H = slope_gap = None
    if probed.reach is not None:
        remainders = None if probed.remainders is None else output.whiten(probed.remainders)
        remainder, esmdole = estimated(white, members, remainders)
        moments, size = remainder_moments(remainder, identity(size_of_z)), math.sqrt(esmdole)
        error = _ODD_GAIN * (remainder.slope_error or 0.0) * math.sqrt(rank) / probed.reach
    elif isinstance(plan.method, Unscented):
        slope, slope_gap, curvature = (
            white[:, blocks.slope],
            white[:, blocks.slope_gap].copy(),
            white[:, blocks.curvature],
        )
        moments = unscented_output(
            plan.method, slope - slope_gap, slope, curvature, identity(size_of_z), plan.spread or 0.0
        )
        size, error = norm(curvature), norm(slope_gap)
    else:
        white_H, slope_gap = white[:, blocks.H].copy(), white[:, blocks.slope_gap].copy()
        size, missed = norm(white_H), norm(white[:, blocks.misses])
        error = norm(slope_gap) + missed / _MISS_GAIN
        # Curvature that is only noise would pile up in the carried error.
        H = in_state[:, blocks.H].copy() if size > missed or members is not None else None
        moments = quadratic_output(None if H is None else white_H, rank, identity(size_of_z))

    measures = formulas.moment_measures(moments)
    measures["wussadl"] = moments.slope_error or 0.0 if slope_gap is None else formulas.wussadl(slope_gap)
    quadratic = 0.0 if H is None else norm(H) / math.sqrt(2)
    return Checked(moments, measures, slope_gap, size, error, H, quadratic, norm(in_state[:, blocks.misses]))


def left_out(quadratic: float, at_members: float, far: float) -> float:
    """The rms of what linearisation leaves out of a step: its Hessian's part, and what is found beyond that."""
    return math.hypot(quadratic, at_members or far / EVEN_GAIN)


def estimated(misses: Array, members: Array | None, remainders: Array | None) -> tuple[Remainder, float]:
    """What a Jacobian leaves out, and its ``esmdole``, from the far points' ``misses`` and any members' remainders.

    All are whitened. A quadratic remainder is even in the error, and a cubic one odd. So the even part estimates the
    shift of the mean, and the odd part ``wussadl``. Enough members give the first directly.
    """
    mean = misses[:, 0] / EVEN_GAIN
    # As for a square, whose variance is twice its mean squared.
    spread, esmdole = math.sqrt(2) * mean[:, None], 3 * square_norm(mean)
    if members is not None and remainders is not None and (count := members.shape[1]) >= _FEWEST_SAMPLES:
        # A pessimistic filter's members lie nearer than its P says, and a remainder grows as the square.
        samples = remainders * max(members.size / square_norm(members), 1.0)
        mean = samples.mean(axis=1)
        spread = (samples - mean[:, None]) / math.sqrt(count)
        esmdole = max(esmdole / 2, square_norm(samples) / count)
    return Remainder(mean, spread, None, norm(misses[:, 1]) / _ODD_GAIN), esmdole
