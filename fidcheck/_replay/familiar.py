"""A step whose noise is what it was before needs only one replay for each state, or for each component of z.

The rest is then fixed by the step's own result, which has to agree with all of it. If it does not, it is learnt anew.
"""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import EPS, Array
from .._math.square_root import agree, cholesky_root
from .gain import NEAR, gain_at
from .replay import Scene
from .update import Sensing, explains_P

# Two covariances are the same within this share of their variances.
_SAME = 5e-7


def is_as_before(noise: Array, before: Array | None) -> bool:
    return before is not None and before.shape == noise.shape and agree(noise, before, _SAME)


def slope_with(Q: Array, scene: Scene) -> Array | None:
    """The slope ``F`` of a predict, if its new P is ``F P Fᵀ + Q``."""
    (x, P, _, new_x, new_P), root = scene.replay.real, scene.root
    if root.singular or x.shape != root.sigma.shape or new_P.shape != P.shape:
        return None
    # This weighs the rounding of x against the curvature of a calm model.
    steps = math.sqrt(scene.rounding + 64 * EPS) * root.sigma
    starts = x + np.diag(steps)
    moved = np.array([scene.replay.moved(start) for start in starts])
    F: Array = scene.space.subtract(moved, new_x, x.shape).T / (starts.diagonal() - x)
    return F if agree(F.dot(P).dot(F.T) + Q, new_P, _SAME) else None


def sensing_with(R: Array, scene: Scene) -> Sensing | None:
    """Of an update that is Kalman's for this ``R``. Then ``H = R Kᵀ (P⁺)⁻¹``, and ``P − P⁺ = K (H P Hᵀ + R) Kᵀ``."""
    _, P, z, new_x, new_P = scene.replay.real
    assert z is not None
    if scene.is_curved:
        return None
    variance, after = R.diagonal(), cholesky_root(new_P)
    gain = gain_at(scene, 1.0, z, NEAR * np.sqrt(variance), (new_x, new_P), list(range(len(z))))
    if gain is None or after is None:
        return None
    H = after.weights(after.whiten(gain.K.dot(R))).T
    S = gain.back.dot(P - new_P).dot(gain.back.T)
    is_kalmans = agree(H.dot(P).dot(H.T) + R, S, _SAME) and explains_P(scene, gain, H, R)
    return Sensing(gain, gain, H, R, 1 / variance, False) if is_kalmans else None
