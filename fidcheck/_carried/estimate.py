"""How `Ensemble` measures a step: from the points that it has probed anyway, and in full where they show danger."""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import Array, norm, square_norm
from .._measures.methods import Plan
from .._probing.curvature import Remainder, quadratic_remainder
from .._probing.derivatives import Derivatives, differentiate, with_sigma_points
from .._probing.expansion import Expansion, expand
from .._probing.propagation import Propagation
from .._probing.resolution import require_resolution
from .._probing.stencil import sigma_parts
from .._probing.step_size import StepSize
from .far_points import EVEN_GAIN, NOISE_MARGIN, ODD_GAIN, FarMisses

# A Jacobian that misplaces the state by fewer σ a step than this is taken as it is. The members carry its error.
_NEGLIGIBLE_MISMATCH = 2e-4
# A slope that the far points doubt is tried again at this share of their distance.
_NEAR = 1e-3
# An estimate is good to 0.02 for as long as wussadl and esmdole are under these.
_MOST_SLOPE_ERROR, _MOST_ESMDOLE = 0.01, 0.02
# Fewer members than this say less than the far points do.
_FEWEST_SAMPLES = 8


def without_differences(propagation: Propagation, outputs: Array) -> Derivatives | None:
    """The Jacobian that the filter or the user has, if there is one. ``outputs`` are the model's so far."""
    model, x, prior = propagation[:3]
    assert model is not None
    own, J = propagation.filter_points, propagation.claimed_J if propagation.J is None else propagation.J
    if J is not None:
        value = model.value(x)
        if len(outputs):
            model.centred(np.concatenate([outputs, value[None]]))
        gain = 0.0
    elif own is not None:
        value, gain = own.outputs[0], 1 / own.spread
        J = sigma_parts(model.subtract(own.outputs[1:], value).T, own.spread)[0]
    else:
        return None
    require_resolution(model, x, prior)
    noise = model.rounding(value, len(J))
    return Derivatives(J, value=value, noise=noise, J_error=gain * noise, gains=(gain, 0.0))


def jacobian_is_suspect(expansion: Expansion, Y: Array, deviations: Array) -> bool:
    """Whether the model's slope along the far points, which are the first two columns, is not the filter's."""
    model, x, prior = expansion.propagation[:3]
    if model is None or expansion.derivatives.J is not expansion.propagation.claimed_J:
        return False
    if len(deviations) != len(expansion.J) or expansion.root.singular:
        return True
    plus, minus = expansion.root.whiten(expansion.misses(Y[:, :2], deviations[:, :2])).T
    tolerance = _NEGLIGIBLE_MISMATCH * norm(Y[:, 0]) / math.sqrt(len(Y))
    if norm(plus - minus) / 2 - NOISE_MARGIN * expansion.white_noise <= tolerance:
        return False
    # Far out, the third order passes for a wrong slope, and near the mean the noise does. A wrong slope shows in both.
    y = _NEAR * Y[:, :1]
    near = expansion.root.whiten(expansion.misses(y, model.deviations(x, prior.S.dot(y).T).T))[:, 0]
    return not norm(near - _NEAR**2 * (plus + minus) / 2) / _NEAR <= tolerance


def jacobian_is_wrong(expansion: Expansion) -> bool:
    return expansion.mismatch is not None and norm(expansion.mismatch) > _NEGLIGIBLE_MISMATCH


def measure_as_needed(
    expansion: Expansion, plan: Plan, far_miss: FarMisses, samples: tuple[Array, Array] | None, step_size: StepSize
) -> tuple[Expansion, Remainder | None]:
    """``samples`` are the probed members' errors, (r, b), and their remainders, (m, b)."""
    propagation, root = expansion.propagation, expansion.root
    even, odd = root.whiten(far_miss.parts).T
    slope_error, esmdole = norm(odd) / ODD_GAIN, 3 * square_norm(even) / EVEN_GAIN**2
    # As for a square, whose variance is twice its mean squared.
    mean = far_miss.parts[:, 0] / EVEN_GAIN
    spread = math.sqrt(2) * mean[:, None]
    if samples is not None and samples[0].shape[1] >= _FEWEST_SAMPLES:
        errors, remainders = samples
        # A pessimistic filter's members lie nearer than its P says, and a remainder grows as the square.
        remainders = remainders * max(errors.size / square_norm(errors), 1.0)
        mean = remainders.mean(axis=1)
        spread = (remainders - mean[:, None]) / math.sqrt(errors.shape[1])
        esmdole = max(esmdole / 2, square_norm(root.whiten(remainders)) / errors.shape[1])

    leak = root.singular and root.leaks(far_miss.parts)
    if (
        esmdole <= _MOST_ESMDOLE
        and not leak
        and expansion.slope is None
        and (far_miss.lost or slope_error > _MOST_SLOPE_ERROR)
    ):
        known = expansion.derivatives.gains[0] == 0
        derivatives = (
            with_sigma_points(propagation, expansion.derivatives._replace(root=root), plan.spread)
            if known
            else differentiate(propagation, 1, plan.spread, step_size)
        )
        expansion = expand(propagation, derivatives)
    if expansion.bend is not None:
        esmdole = max(esmdole, square_norm(expansion.bend.sum(axis=1)) / 4 + square_norm(expansion.bend) / 2)
    if esmdole <= _MOST_ESMDOLE and not (leak or expansion.leak):
        return expansion, Remainder(mean, spread, slope_error=slope_error)
    if plan.order == 2 or expansion.slope is None:
        expansion = expand(propagation, differentiate(propagation, plan.order, plan.spread, step_size))
    return expansion, None if plan.order == 2 else quadratic_remainder(expansion)
