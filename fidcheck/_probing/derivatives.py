"""A model's derivatives, from the user or by differences, and its slopes through the sigma points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.square_root import SquareRoot
from .differences import differences, require_resolution
from .propagation import Propagation
from .stencil import SPREAD, sigma_offsets, sigma_parts
from .step_size import StepSize, amplification


class Derivatives(NamedTuple):
    """Along the columns of the prior's root, in the output's own units."""

    J: Array  # (m, r)
    H: Array | None = None  # (m, r²)
    value: Array | None = None
    # The first and second differences through sigma points at `spread`, both (m, r).
    slope: Array | None = None
    curvature: Array | None = None
    spread: float = SPREAD
    # Per output: the noise of one evaluation, and the error of an entry of J and of H.
    noise: Array | None = None
    J_error: Array | float = 0.0
    H_error: Array | float = 0.0
    # By how much the noise is multiplied in those entries, where they come from differences.
    gains: tuple[float, float] = (0.0, 0.0)
    truncation: float = 0.0  # in the whitened J
    # LinCov's root and the whitened noise, where they had to be found on the way.
    root: SquareRoot | None = None
    white_noise: float | None = None


def differentiate(propagation: Propagation, order: int, spread: float | None, sizer: StepSize) -> Derivatives:
    """Derivatives up to ``order``, and sigma points at ``spread`` unless that is ``None``."""
    model, prior, J, H = propagation.model, propagation.prior, propagation.J, propagation.H
    if model is None:
        assert J is not None
        return Derivatives(J, H)
    if prior.rank == 0:
        value = model.value(propagation.mean)
        return Derivatives(np.zeros((model.subtract(value[None], value).size, 0)), value=value)
    if J is not None and (order == 1 or H is not None):
        return with_sigma_points(propagation, Derivatives(J, H), spread)

    order = 1 if H is not None else order
    (stencil, step, value, blocks, noise, root), accuracy = differences(propagation, model, order, sizer)
    gains = amplification(1, step) * (J is None), amplification(2, step) * (order == 2)
    found = Derivatives(
        blocks[:, stencil.J] if J is None else J,
        blocks[:, stencil.H] if order == 2 else H,
        value,
        blocks[:, stencil.slope],
        blocks[:, stencil.curvature],
        SPREAD,
        noise,
        noise * gains[0],
        noise * gains[1],
        gains,
        accuracy.truncation * (J is None),
        root,
        accuracy.noise,
    )
    return found if spread in (None, SPREAD) else with_sigma_points(propagation, found, spread)


def with_sigma_points(propagation: Propagation, derivatives: Derivatives, spread: float | None) -> Derivatives:
    model, x, prior = propagation.model, propagation.mean, propagation.prior
    assert model is not None
    if spread is None:
        return derivatives._replace(value=model.value(x))
    value, deviations = model.around(x, sigma_offsets(prior.rank, spread) @ prior.S.T)
    require_resolution(model, x, prior)
    noise = model.rounding(value, len(deviations)) + model.eps * np.abs(deviations).min(axis=1)
    if derivatives.noise is not None:
        noise = np.maximum(noise, derivatives.noise)
    slope, curvature = sigma_parts(deviations, spread)
    return derivatives._replace(
        value=value, slope=slope, curvature=curvature, spread=spread, noise=noise, white_noise=None
    )
