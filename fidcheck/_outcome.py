"""What the filter made of a step: its new covariance, and the map from its old error to its new one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._arrays import Array, all_finite, as_floats, as_shape, as_square, precision, require_finite, square_norm
from ._frame import Frame, Propagation
from ._model import Uncheckable
from ._root import CovarianceError, Root, factor, from_columns
from ._step import Step
from ._track import ASYMMETRY

_AFTER = "the new P"


class Outcome(NamedTuple):
    """The new error is ``G y + ½ H[y, y] + N w − shift``, for ``y`` along the old root."""

    root: Root
    G: Array
    H: Array | None
    N: Array
    shift: Array | None
    # An update's gain, through which the measurement model's faults reach the state.
    K: Array | None


def reported(step: Step, n: int) -> tuple[Array | None, Array | None]:
    """The filter's new ``x`` and ``P``, where it has shown them."""
    P = None if step.P_after is None else as_square(step.P_after, n, _AFTER)
    x = None if step.x_after is None else as_floats(step.x_after, "the new x").ravel()
    if x is not None and len(x) != n:
        raise Uncheckable(
            f"the filter's new x has shape {np.shape(step.x_after)}, but it has {n} states. "
            "Check that x, z and the model's output are all flat or all columns"
        )
    return x, P


def _new_root(step: Step, P_after: Array, rank: int | None = None, sigma: Array | None = None) -> Root:
    return factor(P_after, _AFTER, precision(step.P_after), asymmetry=ASYMMETRY, rank=rank, sigma=sigma)


def _require_finite_state(step: Step, x: Array | None) -> None:
    if x is not None and not all_finite(x):
        hint = ": pass None for a missing measurement" if step.kind == "update" else ""
        raise Uncheckable(f"the filter's new x is not finite{hint}")


def reconcile(problem: Propagation, step: Step, P_after: Array) -> bool:
    """Judge the filter's own ``P`` if it is not ``F P Fᵀ + Q``, or ``Q`` is unknown. True if it is so judged."""
    J = problem.claimed_J if problem.model is not None else problem.J
    if step.noise is not None:
        if J is None or J.shape[0] != len(P_after):
            return False
        N = problem.noise.root(len(J)).S
        gap = J.dot(J.T) + N.dot(N.T) - P_after
        variance = np.abs(P_after.diagonal())
        # The terms of F P Fᵀ may be far larger than their sum.
        slack = max(1e-6, 1e3 * precision(step.P_after))
        if (gap * gap <= slack**2 * variance * variance[:, None]).all():
            return False
    problem.claimed_root = _new_root(step, P_after)
    problem.implied_noise = True
    # Without Q, there is nothing to say that F is not the filter's.
    if step.noise is not None:
        problem.claimed_J = None
    return step.noise is not None


def _displacement(frame: Frame, point: Array) -> Array | None:
    """``point − g(mean)``, the model's way."""
    model = frame.problem.model
    if model is None:
        return None
    if frame.value is None:
        frame.value = model(np.array([frame.problem.mean]))[0]
    if len(point) != len(frame.value):
        raise ValueError(f"{model.name} returns {len(frame.value)} values, but the filter has {len(point)}")
    difference: Array = model.subtract(point[None], frame.value)[0]
    return difference


def _offset(frame: Frame, shift: Array) -> Array | None:
    """An EKF's mean less the model's, whitened, unless it is rounding."""
    white = frame.root.whiten_vector(shift)
    return white if square_norm(white) > (1e-9 + 10 * frame.white_noise) ** 2 else None


def conclude(step: Step, frame: Frame, prior: Root, x_after: Array | None, P_after: Array | None) -> Outcome | None:
    """``None`` if a residual has fewer components than the state, which leaves nothing to carry on with."""
    # A fault in P comes first, as it is what makes x not finite.
    outcome = _updated(step, frame, prior, P_after) if step.kind == "update" else None
    _require_finite_state(step, x_after)
    if outcome is None and len(frame.J) == len(prior.S):
        return _predicted(step, frame, x_after, P_after)
    return outcome


def _predicted(step: Step, frame: Frame, x_after: Array | None, P_after: Array | None) -> Outcome:
    shift = None if x_after is None else _displacement(frame, x_after)
    if shift is not None and not step.sigma_point:
        frame.offset = _offset(frame, shift)
        shift = None if frame.offset is None else shift
    root = frame.root
    if P_after is not None and frame.problem.claimed_root is None:
        rank = root.rank if root.singular else None
        root = _new_root(step, P_after, rank=rank)
    return Outcome(root, frame.J, frame.H, frame.N, shift, None)


def _updated(step: Step, frame: Frame, prior: Root, P_after: Array | None) -> Outcome:
    problem = frame.problem
    n, m = len(prior.S), len(frame.J)
    # An augmented model's inputs are the state and then the noise.
    L = problem.prior.S[:n]
    claimed = frame.J if problem.claimed_J is None else problem.claimed_J
    if step.gain is None:
        K = frame.root.weights(frame.root.whiten(claimed).dot(L.T)).T
    else:
        K = require_finite(as_shape(step.gain, (n, m), "K"), "K")
    G, N = L - K.dot(frame.J), K.dot(frame.N)
    # Each direction that is measured without noise takes one from the rank.
    exact = 0 if step.augmented else max(frame.root.rank - frame.N.shape[1], 0)
    if P_after is None:
        root = from_columns(np.concatenate([L - K.dot(claimed), N], axis=1), 1e-9 * prior.sigma if exact else None)
    elif exact and step.sigma_point:
        raise CovarianceError(
            "R is singular, which leaves P without a Cholesky factor for the next sigma points. "
            "Give every measurement some variance"
        )
    else:
        rank = prior.rank - exact if exact or prior.singular else None
        sigma = prior.sigma if exact else None
        root = _new_root(step, P_after, rank=rank, sigma=sigma)
    surprise = None
    if step.expected is not None:
        surprise = _displacement(frame, as_floats(step.expected, "the expected measurement").ravel())
    H = None if frame.H is None else -K.dot(frame.H)
    return Outcome(root, G, H, N, None if surprise is None else -K.dot(surprise), K)
