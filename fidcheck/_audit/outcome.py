"""What the filter made of a step: its new covariance, and the map from its old error to its new one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, all_finite, as_shape, require_finite, square_norm
from .._math.square_root import CovarianceError, SquareRoot, covariance_gap, factor
from .._probing.errors import Uncheckable
from .._probing.expansion import Expansion
from .filter_step import ASYMMETRY, FilterStep
from .slips import Arithmetic, name_slip


class Outcome(NamedTuple):
    """The new error is ``G y + ½ H[y, y] + N w − shift``, for ``y`` along the old root. All is whitened by ``root``."""

    root: SquareRoot
    G: Array
    H: Array | None
    N: Array
    shift: Array | None
    # An update's gain, through which the measurement model's faults reach the state.
    K: Array | None
    mismatch: Array | None  # G less what the filter's Jacobian makes it
    gap: Array | None  # the covariance that the filter's own matrices give, less the identity
    # An EKF's mean less the model's, whitened by LinCov's root.
    offset: Array | None
    leak: bool  # the true error reaches where the new P allows none
    arithmetic: Arithmetic

    def to_state(self, B: Array) -> Array:
        """Errors of the model's output, (m, N), as whitened errors of the new state."""
        return self.root.whiten(B if self.K is None else -self.K.dot(B))


def kalman_gain(root: SquareRoot, HS: Array, S: Array) -> Array:
    """``P Hᵀ (H P Hᵀ + R)⁻¹``, for ``P = S Sᵀ`` and the ``root`` of the bracket."""
    return root.weights(root.whiten(HS).dot(S.T)).T


def find_outcome(step: FilterStep, expansion: Expansion) -> Outcome | None:
    """``None`` if a residual has fewer components than the state, which leaves nothing to carry on with."""
    new_x, new_P, model = step.reported.x, step.reported.P, step.propagation.model
    # A fault in P comes first, as it is what makes x not finite.
    outcome = _updated(step, expansion) if step.kind == "update" else None
    if new_x is not None and not all_finite(new_x):
        hint = ": pass None for a missing measurement" if step.kind == "update" else ""
        raise Uncheckable(f"the filter's new x is not finite{hint}")
    if outcome is not None:
        return outcome
    if model is not None and model.inputs.plus is None and model.size != len(expansion.J):
        return None
    if new_P is not None and len(new_P) != len(expansion.J):
        raise ValueError(f"the new P is {len(new_P)} × {len(new_P)}, but the model has {len(expansion.J)} outputs")
    return _predicted(step, expansion)


def _predicted(step: FilterStep, expansion: Expansion) -> Outcome:
    J, N, root = expansion.J, expansion.N, expansion.root
    inferred = step.propagation.reported_root is not None
    claimed = J if inferred else _claimed(expansion)
    arithmetic = Arithmetic(step.propagation.prior, claimed, N, None, step.propagation.claim)
    shift, offset = _displacement(step, expansion, step.reported.x)
    if step.reported.P is not None and not inferred:
        likely = None if root.singular else step.propagation.likely_root
        root = likely or _new_root(step, arithmetic, root.rank if root.singular else None)
    return _whitened(step, expansion, root, J, claimed, expansion.H, N, shift, None, offset, arithmetic)


def _updated(step: FilterStep, expansion: Expansion) -> Outcome:
    prior, reported, J = step.prior, step.reported, expansion.J
    n, augmented = len(prior.S), step.propagation.prior is not prior
    # An augmented model's inputs are the state and then the noise.
    L, claimed = step.propagation.prior.S[:n], _claimed(expansion)
    if is_rejected(step):
        K = np.zeros((n, len(J)))
    elif reported.K is None:
        K = kalman_gain(expansion.root, claimed, L)
    else:
        K = require_finite(as_shape(reported.K, (n, len(J)), "K"), "K")
    G, N = L - K.dot(J), K.dot(expansion.N)
    claimed_G = G if claimed is J else L - K.dot(claimed)
    arithmetic = Arithmetic(step.propagation.prior, claimed, expansion.N, K, step.propagation.claim)
    # Each direction that is measured without noise takes one from the rank.
    exact = 0 if augmented or not K.any() else max(expansion.root.rank - expansion.N.shape[1], 0)
    if reported.P is None:
        root = arithmetic.root(exact > 0)
    elif exact and step.sigma_point:
        raise CovarianceError(
            "R is singular, which leaves P without a Cholesky factor for the next sigma points. "
            "Give every measurement some variance"
        )
    else:
        rank = prior.rank - exact if exact or prior.singular else None
        root = _new_root(step, arithmetic, rank, prior.sigma if exact else None)
    surprise, offset = _displacement(step, expansion, reported.expected)
    H = None if expansion.H is None else -K.dot(expansion.H)
    shift = None if surprise is None else -K.dot(surprise)
    return _whitened(step, expansion, root, G, claimed_G, H, N, shift, K, offset, arithmetic)


def is_rejected(step: FilterStep) -> bool:
    """Whether a gate has turned the measurement away, and left ``x`` and ``P`` as they were."""
    before, (x, P) = step.before, step.reported[:2]
    return P is not None and P.tobytes() == before.P.tobytes() and (x is None or np.array_equal(x, before.x))


def _claimed(expansion: Expansion) -> Array:
    claimed = expansion.propagation.claimed_J
    return expansion.J if expansion.mismatch is None or claimed is None else claimed


def _new_root(step: FilterStep, arithmetic: Arithmetic, rank: int | None, sigma: Array | None = None) -> SquareRoot:
    P = step.reported.P
    assert P is not None
    try:
        return factor(P, "the new P", step.reported.eps, asymmetry=ASYMMETRY, rank=rank, sigma=sigma)
    except CovarianceError as error:
        slip = name_slip(arithmetic, P) if all_finite(P) else None
        raise error if slip is None else CovarianceError(f"{error}. It is what comes out if {slip.text}") from None


def _displacement(step: FilterStep, expansion: Expansion, point: Array | None) -> tuple[Array | None, Array | None]:
    """``point − g(mean)``, and the same whitened unless the filter has sigma points. Rounding gives ``None``."""
    model, value = step.propagation.model, expansion.derivatives.value
    if point is None or model is None or value is None:
        return None, None
    if len(point) != len(value):
        raise ValueError(f"{model.name} returns {len(value)} values, but the filter has {len(point)}")
    difference: Array = model.subtract(point[None], value)[0]
    if step.sigma_point:
        return difference, None
    white = expansion.root.whiten_vector(difference)
    return (difference, white) if square_norm(white) > (1e-9 + 10 * expansion.white_noise) ** 2 else (None, None)


def _whitened(
    step: FilterStep,
    expansion: Expansion,
    root: SquareRoot,
    G: Array,
    claimed: Array,
    H: Array | None,
    N: Array,
    shift: Array | None,
    K: Array | None,
    offset: Array | None,
    arithmetic: Arithmetic,
) -> Outcome:
    leak = expansion.leak
    if root.singular and not leak:
        noise = expansion.derivatives.noise
        error = np.zeros(len(expansion.J)) if noise is None else noise * max(expansion.derivatives.gains)
        error = error if K is None else np.abs(K).dot(error) + 1e-7 * step.prior.sigma
        leak = any(root.leaks(part, error) for part in (G, N, H) if part is not None)
    same = root is expansion.root
    white_G, white_N = expansion.A if same else root.whiten(G), root.whiten(N)
    white_H = expansion.white_H if same or H is None else root.whiten(H)
    white_claimed = white_G if claimed is G else root.whiten(claimed)
    gap = (
        None
        if step.reported.P is None or root is step.propagation.likely_root is expansion.root
        else covariance_gap(white_claimed, white_N)
    )
    mismatch = None if claimed is G else white_G - white_claimed
    white_shift = None if shift is None else root.whiten_vector(shift)
    return Outcome(root, white_G, white_H, white_N, white_shift, K, mismatch, gap, offset, leak, arithmetic)
