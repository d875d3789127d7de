"""A sigma-point filter's own slips: points that do not have its x and P, and a mean that is not the model's."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._check.filter_step import Estimate, Fault, FilterStep, Predict
from .._check.tolerances import CURVATURE_MARGIN, MOST_MAGNIFIED, POINTS_GAP, WRAP_MARGIN
from .._math.arrays import EPS, Array, as_floats, norm, row_norms
from .._math.digits import in_sigmas
from .._math.lapack import eigenvalues, identity
from .._math.square_root import SquareRoot
from .._probing.expansion import Expansion

# A mean that is within this many radians of half a turn off has been turned round.
_TURNED_ROUND = 0.1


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
    if norm(mean) + norm(gap) < POINTS_GAP:
        return None
    rounding = 4 * EPS * float(np.abs(of_mean).sum()) * prior.in_sigmas(np.abs(points).max(axis=0))
    if norm(mean) + norm(gap) < POINTS_GAP + rounding or not np.isfinite(gap).all():
        return None
    least, *_, most = eigenvalues(gap)[[0, -1]]
    # Points that a wrap has folded, as those of an unknown heading, are as good as they can be.
    if not before.space.flat and row_norms(offsets.T * np.sqrt(np.abs(of_covariance))).max() > 1:
        return None
    if prior.rank > 1 and most - least < POINTS_GAP * abs(most) + rounding and norm(mean) < limit:
        size = abs(math.sqrt(abs(1 + most)) - 1)
        reason = f"the sigma points and their weights give {1 + most:.4g} times P, an error of {in_sigmas(size, limit)}"
        advice = "Check that the points lie √(n + λ) σ out, and that each weighs 1 / (2 (n + λ))"
        return Fault("covariance", f"{reason}. {advice}", size > limit)
    if most < POINTS_GAP + rounding and norm(mean) < limit:
        # This is how filterpy 1.4.5 works, and with a small Q it does no harm.
        reason = "the sigma points spread less than P, as they do if they are not redrawn after Q is added. Redraw them"
        return Fault("covariance", f"{reason} from x and P before the update")
    size = max(norm(mean), math.sqrt(1 + most) - 1)
    flagged, off = size > limit, f"That is an error of {in_sigmas(size, limit)}"
    if least > -POINTS_GAP - rounding or norm(mean) > limit:
        reason = (
            "the sigma points do not have the filter's x and P, as when an update reuses those of the update before"
        )
        return Fault("covariance", f"{reason}. {off}. Redraw them between updates", flagged)
    reason = "the sigma points do not reproduce P, as when its square root is transposed"
    advice = "For filterpy, sqrt_method must give an upper triangular factor"
    return Fault("covariance", f"{reason}. {off}. {advice}", flagged)


def is_beyond_curvature(expansion: Expansion, shift: Array) -> bool:
    """Whether the mean of some output is a whole σ further from ``g(x)`` than that output's own curvature explains."""
    J, _, _, slope, curvature, *_ = expansion.derivatives
    if slope is None or curvature is None:
        return False
    curved = np.abs(curvature).sum(axis=1) + np.abs(slope - J).sum(axis=1)
    return bool((np.abs(shift) > CURVATURE_MARGIN * curved + expansion.root.scale).any())


def misplaced_mean(step: FilterStep, expansion: Expansion, shift: Array, size: float, limit: float) -> Fault:
    """Why the sigma points' mean is ``shift`` from ``g(x)``, which is ``size`` σ more than curvature explains."""
    value, sigma, model = expansion.derivatives.value, expansion.root.sigma, step.propagation.model
    assert value is not None and model is not None
    k = int((np.abs(shift) / np.where(sigma > 0, sigma, np.inf)).argmax())
    name, letter = step.labels.outputs(len(shift))[k], "x" if isinstance(step, Predict) else "z"
    angle = step.outputs.is_angle(k, value, model.output_shape)
    if abs(abs(shift[k]) - math.pi) < _TURNED_ROUND and (angle or step.outputs.flat):
        reason = (
            f"the mean of {name} is π away from the model's, as a mean by atan2 of sines and cosines is when the "
            "centre point has a large negative weight. Use alpha = 1, or average the wrapped offsets from that point"
        )
        return Fault("covariance", reason, True)
    if angle and abs(math.remainder(value[k], math.pi)) < WRAP_MARGIN * sigma[k]:
        reason = f"the mean of {name} is {in_sigmas(size, limit)} off where it wraps, as a plain mean of angles is"
        return Fault(
            "covariance", f"{reason}. Average it as an angle: for filterpy, pass {letter}_mean_fn", size > limit
        )
    if size < MOST_MAGNIFIED * expansion.white_noise:
        reason = f"the mean of the sigma points is {in_sigmas(size, 10 * limit)} off in {name}. With a tiny alpha, or "
        reason += "a state far from the origin, the filter's own sums lose their digits"
        return Fault("covariance", reason, size > 10 * limit)
    reason = f"the filter's mean of {name} is {in_sigmas(size, limit)} from the model's, which no curvature explains"
    return Fault("model", f"{reason}. Check the weights, and that this is the filter's own model", size > limit)
