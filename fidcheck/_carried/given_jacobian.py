"""Spare the differences by taking the Jacobian that the filter has, for as long as the far points bear it out."""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import Array, norm
from .._probing.derivatives import Derivatives
from .._probing.expansion import Expansion
from .._probing.propagation import Propagation
from .._probing.resolution import require_resolution
from .._probing.stencil import sigma_parts
from .far_points import NOISE_MARGIN

# A Jacobian that misplaces the state by fewer σ a step than this is taken as it is. The members carry its error.
_NEGLIGIBLE_MISMATCH = 2e-4
# A slope that the far points doubt is tried again at this share of their distance.
_NEAR = 1e-3


def given_derivatives(propagation: Propagation, outputs: Array) -> Derivatives | None:
    """From the user's Jacobian, the filter's, or its sigma points. ``outputs`` are the model's so far."""
    model, x, prior = propagation[:3]
    assert model is not None
    own, J = propagation.filter_points, propagation.claimed_J if propagation.J is None else propagation.J
    if J is not None:
        value, gain = model.value(x), 0.0
        if outputs.size:
            model.guess_precision(np.concatenate([outputs, value[None]]))
    elif own is not None:
        value, gain = own.outputs[0], 1 / own.spread
        J = sigma_parts(model.subtract(own.outputs[1:], value).T, own.spread)[0]
    else:
        return None
    require_resolution(model, x, prior)
    noise = model.rounding(value, J.shape[0])
    return Derivatives(J, value=value, noise=noise, J_error=gain * noise, gains=(gain, 0.0))


def has_wrong_slope(expansion: Expansion, Y: Array, deviations: Array) -> bool:
    """Whether the model's slope along the far points, which are the first two columns, may not be the filter's."""
    (model, x, prior), root = expansion.propagation[:3], expansion.root
    if model is None or expansion.derivatives.J is not expansion.propagation.claimed_J:
        return False
    if deviations.shape[0] != expansion.J.shape[0] or root.singular:
        return True
    plus, minus = root.whiten(expansion.misses(Y[:, :2], deviations[:, :2])).T
    tolerance = _NEGLIGIBLE_MISMATCH * norm(Y[:, 0]) / math.sqrt(prior.rank)
    if norm(plus - minus) / 2 - NOISE_MARGIN * expansion.white_noise <= tolerance:
        return False
    # Far out, the third order passes for a wrong slope, and near the mean the noise does. A wrong slope shows in both.
    y = _NEAR * Y[:, :1]
    near = root.whiten(expansion.misses(y, model.deviations(x, prior.S.dot(y).T).T))[:, 0]
    return not norm(near - _NEAR**2 * (plus + minus) / 2) / _NEAR <= tolerance


def is_wrong(expansion: Expansion) -> bool:
    """Whether differences have shown the filter's Jacobian to be."""
    return expansion.mismatch is not None and norm(expansion.mismatch) > _NEGLIGIBLE_MISMATCH
