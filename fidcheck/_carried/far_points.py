"""Two far points, which show what no derivative at the mean does: a kink, a saturation or a wrap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, norm
from .._math.square_root import SquareRoot
from .._probing.expansion import Expansion

# Every state is moved by at least this many σ, and by a Gaussian draw on top.
_CORNER = 2.0
# Where P is thin, that can be very far in whitened terms. It is held to this many σ for each dimension.
_FARTHEST = 4.0
# For the far points' typical distance: their even part over ½ H[y, y] at one σ, and their odd part over wussadl.
EVEN_GAIN, ODD_GAIN = 8.0, 5.0
# A remainder within this many times the model's noise is none.
NOISE_MARGIN = 4.0
_BOTH_SIDES, _EVEN_AND_ODD = np.array([1.0, -1.0]), np.array([[0.5, 0.5], [0.5, -0.5]])


class FarRemainder(NamedTuple):
    """What an expansion misses at the two far points, in the output's units."""

    parts: Array  # the even and the odd one, (m, 2)
    # A far point lay outside the model's domain.
    undefined: bool


def far_points(prior: SquareRoot, generator: np.random.Generator) -> Array:
    """The columns ``y`` and ``−y``, along the prior's root."""
    y = generator.standard_normal(prior.rank)
    # With the signs of a draw, states that are correlated move together.
    corner = prior.whiten_vector(np.copysign(prior.sigma, prior.S.dot(y)))
    reach = min(_FARTHEST * math.sqrt(prior.rank) / norm(corner), _CORNER)
    points: Array = (reach * corner + (1 + _CORNER - reach) * y)[:, None] * _BOTH_SIDES
    return points


def far_remainder(expansion: Expansion, y: Array, misses: Array, undefined: bool) -> FarRemainder:
    """From the ``misses`` at ``± y``, (m, 2), less what the errors of the derivatives explain."""
    parts, noise, (in_J, in_H) = misses.dot(_EVEN_AND_ODD), expansion.derivatives.noise, expansion.derivatives.gains
    if noise is not None:
        reach = norm(y)
        parts = beyond(parts, noise[:, None] * (NOISE_MARGIN + in_H * reach**2, NOISE_MARGIN * (1 + in_J * reach)))
    return FarRemainder(parts, undefined)


def beyond(values: Array, noise: Array | float) -> Array:
    """With zero for each value that is within the ``noise``."""
    kept: Array = values * (np.abs(values) > noise)
    return kept
