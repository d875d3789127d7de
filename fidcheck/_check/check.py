"""The check of one step, as in a textbook: numbers in, numbers out.

Write the old error as ``S y``, with ``P = S Sᵀ``, and the model as ``g(x + S y) = g(x) + J y + ½ H[y, y]``. A predict's
new error is that expansion plus the noise ``N w``. An update's is ``S y`` less ``K`` times the same. The measures are
whitened by the output's covariance, and the new error by the filter's new ``P``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, norm, square_norm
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
from .._probing.stencil import left_over
from .filter_step import Transition
from .probe import Probed

# For the far points' typical distance: their even part over ½ H[y, y] at one σ, and their odd part over wussadl.
EVEN_GAIN, ODD_GAIN = 8.0, 5.0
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
        self, noise: Noise, consistent: bool, H: Array | None = None, shift: Array | None = None
    ) -> Transition:
        """Of the true error, which has only the real part of a ``noise`` that is padded."""
        if noise.real is None:
            return Transition(self.G, self.N, consistent, H, shift)
        return Transition(self.G, self.to_state(noise.real.root(len(self.output.S)).S), False, H, shift, True)


class Checked(NamedTuple):
    """What the model's curvature does to a step."""

    moments: Moments
    measures: dict[str, float]
    # Whitened by the output's root: the slope through the sigma points less the Jacobian; and the sizes of the
    # curvature and of the error of the derivatives.
    slope_gap: Array | None
    size: float
    error: float
    # In the new state: the Hessian, the rms of what it adds, the size of what the far points find beyond it, and any
    # members' remainders.
    H: Array | None
    quadratic: float
    far: float
    remainders: Array | None


def kalman_gain(output: SquareRoot, J: Array, S: Array) -> Array:
    """``P Hᵀ (H P Hᵀ + R)⁻¹``, for ``P = S Sᵀ``, ``J = H S`` and the root of the bracket."""
    return output.weights(output.whiten(J).dot(S.T)).T


def new_columns(S: Array, J: Array, N: Array, K: Array | None) -> tuple[Array, Array]:
    """The roots of the two terms of the new P: ``F P Fᵀ + Q``, or ``(I − K H) P (I − K H)ᵀ + K R Kᵀ``."""
    return (J, N) if K is None else (S - K.dot(J), K.dot(N))


def check_covariances(
    columns: tuple[Array, Array], K: Array | None, output: SquareRoot, root: SquareRoot
) -> Covariances:
    """Whether the ``columns`` give the new P whose ``root`` the filter has."""
    white, rank = root.whiten(np.concatenate(columns, axis=1)), columns[0].shape[1]
    return Covariances(output, root, K, white[:, :rank], white[:, rank:], covariance_gap(white))


def check(plan: Plan, linear: Covariances, probed: Probed, members: Array | None) -> Checked:
    """``members`` are the errors, (r, N), at which the model has been probed besides."""
    whiten, H, rank = linear.output.whiten, probed.H, probed.J.shape[1]
    remainders = (
        None if members is None or probed.at_members is None else left_over(probed.J, H, members, probed.at_members)
    )
    slope_gap = None
    if probed.slope is None or probed.curvature is None:
        remainder, esmdole = estimated(linear.output, probed.misses, members, remainders)
        moments, size = remainder_moments(linear.output, remainder, identity(len(probed.J))), math.sqrt(esmdole)
        error = ODD_GAIN * (remainder.slope_error or 0.0) * math.sqrt(rank) / probed.reach
    elif isinstance(plan.method, Unscented):
        A, slope, curvature = whiten(probed.J), whiten(probed.slope), whiten(probed.curvature)
        moments, slope_gap = (
            unscented_output(plan.method, A, slope, curvature, identity(len(A)), plan.spread or 0.0),
            slope - A,
        )
        size, error = norm(curvature), norm(slope_gap)
    else:
        assert H is not None
        white, slope_gap, missed = whiten(H), whiten(probed.slope - probed.J), norm(whiten(probed.misses))
        size, error = norm(white), norm(slope_gap) + missed / _MISS_GAIN
        # Curvature that is only noise would pile up in the carried error.
        H = H if size > missed or remainders is not None else None
        moments = quadratic_output(None if H is None else white, rank, identity(len(white)))

    measures = formulas.moment_measures(moments)
    measures["wussadl"] = moments.slope_error or 0.0 if slope_gap is None else formulas.wussadl(slope_gap)
    H, far = None if H is None else linear.to_state(H), norm(linear.to_state(probed.misses))
    quadratic = 0.0 if H is None else norm(H) / math.sqrt(2)
    remainders = None if remainders is None else linear.to_state(remainders)
    return Checked(moments, measures, slope_gap, size, error, H, quadratic, far, remainders)


def estimated(
    output: SquareRoot, misses: Array, members: Array | None, remainders: Array | None
) -> tuple[Remainder, float]:
    """What a Jacobian leaves out, and its ``esmdole``, from the far points' ``misses`` and any members' remainders.

    A quadratic remainder is even in the error, and a cubic one odd. So the even part estimates the shift of the mean,
    and the odd part ``wussadl``. Enough members give the first directly.
    """
    even, odd = output.whiten(misses).T
    # As for a square, whose variance is twice its mean squared.
    mean, esmdole = misses[:, 0] / EVEN_GAIN, 3 * square_norm(even) / EVEN_GAIN**2
    spread = math.sqrt(2) * mean[:, None]
    if members is not None and remainders is not None and (count := members.shape[1]) >= _FEWEST_SAMPLES:
        # A pessimistic filter's members lie nearer than its P says, and a remainder grows as the square.
        samples = remainders * max(members.size / square_norm(members), 1.0)
        mean = samples.mean(axis=1)
        spread = (samples - mean[:, None]) / math.sqrt(count)
        esmdole = max(esmdole / 2, square_norm(output.whiten(samples)) / count)
    return Remainder(mean, spread, slope_error=norm(odd) / ODD_GAIN), esmdole
