"""A Jacobian in the state's own units, wherever a covariance has any spread, and however thin that is."""

from __future__ import annotations

import numpy as np

from .._math.arrays import Array
from .._math.lapack import identity
from .._math.noise import Noise
from .._math.square_root import SquareRoot, from_columns
from .derivatives import Derivatives, differentiate
from .errors import Uncheckable
from .model import Model
from .propagation import Propagation
from .space import whole_turns
from .stencil import sigma_offsets, sigma_parts
from .step_size import StepSize

# No direction is probed more finely than these shares of a state's σ, and of its value: rounding would be all of it.
_OF_SIGMA, _OF_VALUE = 1e-4, 1e-7
# In σ: the step of a plain difference, which a kink or the edge of a domain seldom falls into.
SMALL_STEP = 1e-3


def probe_root(x: Array, columns: Array) -> SquareRoot:
    """The root of ``B Bᵀ``, for these ``columns``, (n, k), widened to what differences can resolve."""
    sigma = np.linalg.norm(columns, axis=1)
    floor = np.maximum(_OF_SIGMA * sigma, _OF_VALUE * np.abs(x)) * (sigma > 0)
    return from_columns(np.concatenate([columns, np.diag(floor)], axis=1))


def axes_of(probe: SquareRoot) -> SquareRoot:
    """With the same σ, and no correlation."""
    return from_columns(np.diag(probe.sigma))


def in_state_units(J: Array, probe: SquareRoot) -> Array:
    """``G``, (m, n), from the derivatives along the probe, ``J = G S``."""
    G: Array = J.dot(probe.whiten(identity(len(probe.S))))
    return G


def plain_differences(model: Model, x: Array, probe: SquareRoot) -> Derivatives:
    """First derivatives along the probe, with no test of them. An output that wraps is taken for an angle."""
    axes = axes_of(probe)
    value, deviations = model.around(x, sigma_offsets(axes.rank, SMALL_STEP).dot(axes.S.T))
    jumps = whole_turns(deviations) * (np.abs(deviations - whole_turns(deviations)) < 0.1)
    # Only one side of a wrap jumps. A steep slope moves both.
    jumps *= np.roll(jumps, axes.rank, axis=1) == 0
    G = in_state_units(sigma_parts(deviations - jumps, SMALL_STEP)[0], axes)
    return Derivatives(G.dot(probe.S), value=value)


def jacobian_at(model: Model, x: Array, columns: Array) -> Array:
    """(m, n). It is zero along any state that has no spread in the ``columns``."""
    probe = probe_root(x, columns)
    try:
        found = differentiate(Propagation(model, x, probe, Noise(None, "noise")), 2, None, StepSize())
    except Uncheckable:
        found = plain_differences(model, x, probe)
    return in_state_units(found.J, probe)
