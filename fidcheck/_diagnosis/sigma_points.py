"""Check that a filter's sigma points have the mean ``x`` and the covariance ``P``, and how it averages them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._check.filter_step import Estimate, Fault, FilterStep, Predict
from .._math.arrays import EPS, Array, as_floats, norm, row_norms
from .._math.lapack import eigenvalues, identity
from .._math.square_root import SquareRoot
from .._probing.expansion import Expansion

# A whitened misfit below this is the points' own nonlinearity, or does no harm.
_HARMLESS = 1e-3
# An angle this many σ from ±π or 0 can have sigma points on both sides of the wrap.
_REACH = 5.0
# With an alpha of 1e-5, a sigma-point filter's sums magnify rounding by this much.
_MAGNIFIED = 1e10


def audit_points(
    before: Estimate, prior: SquareRoot, sigma_points: tuple[ArrayLike, ...], limit: float
) -> Fault | None:
    points, of_mean, of_covariance = (as_floats(part, "the sigma points") for part in sigma_points)
    offsets = before.space.subtract(points, before.x, before.x.shape)
    if offsets.shape[1] != len(prior.S) or not prior.rank:
        return None
    white = prior.whiten(offsets.T)
    mean = white.dot(of_mean)
    gap = (white * of_covariance).dot(white.T) - identity(prior.rank)
    if norm(mean) + norm(gap) < _HARMLESS:
        return None
    rounding = 4 * EPS * float(np.abs(of_mean).sum()) * prior.in_sigmas(np.abs(points).max(axis=0))
    if norm(mean) + norm(gap) < _HARMLESS + rounding or not np.isfinite(gap).all():
        return None
    least, *_, most = eigenvalues(gap)[[0, -1]]
    # Points that a wrap has folded, as those of an unknown heading, are as good as they can be.
    if not before.space.flat and row_norms(offsets.T * np.sqrt(np.abs(of_covariance))).max() > 1:
        return None
    if most < _HARMLESS + rounding and norm(mean) < limit:
        # This is how filterpy 1.4.5 works, and with a small Q it does no harm.
        reason = "the sigma points spread less than P, as they do if they are not redrawn after Q is added. Redraw them"
        return Fault("covariance", f"{reason} from x and P before the update")
    flagged = max(norm(mean), math.sqrt(1 + most) - 1) > limit
    if least > -_HARMLESS - rounding or norm(mean) > limit:
        reason = (
            "the sigma points do not have the filter's x and P, as when an update reuses those of the update before"
        )
        return Fault("covariance", f"{reason}. Redraw them between updates", flagged)
    reason = "the sigma points do not reproduce P, as when its square root is transposed"
    return Fault("covariance", f"{reason}. For filterpy, sqrt_method must give an upper triangular factor", flagged)


def misplaced_mean(step: FilterStep, expansion: Expansion, shift: Array, size: float, limit: float) -> Fault:
    """Why the sigma points' mean is ``shift`` from ``g(x)``, which is ``size`` σ more than curvature explains."""
    value, sigma, model = expansion.derivatives.value, expansion.root.sigma, step.propagation.model
    assert value is not None and model is not None
    k = int((np.abs(shift) / np.where(sigma > 0, sigma, np.inf)).argmax())
    name, letter = step.labels.outputs(len(shift))[k], "x" if isinstance(step, Predict) else "z"
    angle = step.outputs.is_angle(k, value, model.output_shape)
    if angle and abs(math.remainder(value[k], math.pi)) < _REACH * sigma[k]:
        reason = f"the mean of {name} is {size:.2g} σ off where it wraps, as a plain mean of angles is"
        return Fault(
            "covariance", f"{reason}. Average it as an angle: for filterpy, pass {letter}_mean_fn", size > limit
        )
    if size < _MAGNIFIED * expansion.white_noise:
        reason = f"the mean of the sigma points is {size:.2g} σ off in {name}. With a tiny alpha, or a state far from "
        return Fault("covariance", reason + "the origin, the filter's own sums lose their digits", size > 10 * limit)
    reason = f"the filter's mean of {name} is {size:.2g} σ from the model's, which its curvature does not explain"
    return Fault("model", f"{reason}. Check the weights, and that this is the filter's own model", size > limit)
