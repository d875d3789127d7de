"""From an update, find the move that it should make and the innovation that it has used."""

from __future__ import annotations

import numpy as np

from .._math.arrays import EPS, Array, as_square, norm
from .._math.square_root import SquareRoot, cholesky_root
from .._measures.moments import Moments
from .._probing.expansion import Expansion
from .allowance import CURVATURE_MARGIN, Allowance, magnification
from .correction import Correction, Move, check_innovation, check_move, unwrapped_hint
from .filter_step import Update
from .innovations import SUSPECT_TURN, Innovation, innovation_of
from .outcome import Outcome

# The sum x + K ν may be off by this many of its last places.
_PLACES = 8.0


def correction_of(step: Update, expansion: Expansion, outcome: Outcome, allowance: Allowance) -> Correction | None:
    """``None`` without the measurement."""
    z, expected, K, model = step.z, _expected(step, expansion), outcome.arithmetic.K, step.propagation.model
    if z is None or expected is None or K is None:
        return None
    if z.size != expected.size:
        raise ValueError(f"z has {len(z)} numbers, but the model gives {len(expected)}")
    right = step.outputs.minus(z, expected, z.shape if model is None else model.output_shape)
    plain = None if step.outputs.flat or right.size != z.size else z - expected
    root, sigma, x = outcome.root, expansion.root.scale, step.before.x
    eps = max(step.after.eps, step.before.eps, EPS if model is None else model.eps)
    slack = _PLACES * (expansion.white_noise + (eps * root.in_sigmas(x) if x.shape == root.sigma.shape else 0.0))
    if _hides_its_gain_or_mean(step):
        unsure = allowance.of_mean + CURVATURE_MARGIN * expansion.jacobian_error
        slack += unsure and unsure * (1 + magnification(expansion, outcome)) ** 2 * (1 + norm(right / sigma))
    return Correction(step.before, K, right, plain, sigma, root, slack)


def audit_move(step: Update, correction: Correction | None, gain_known: bool, limit: float) -> Move | None:
    """Check the innovation and the new ``x``, as far as the filter has shown them."""
    used, x = step.innovation, step.after.x
    if correction is None:
        return None if used is None else Move(used)
    move = Move(correction.innovation)
    if used is not None and used.size == correction.innovation.size:
        move, correction = check_innovation(correction, used, limit), correction._replace(innovation=used)
    if move.fault or x is None or not gain_known or is_folded_in(step):
        return move
    return check_move(correction, x, step.labels, limit)


def is_folded_in(step: Update) -> bool:
    """An error state that is zero before and after has been folded into the full state."""
    return step.after.x is not None and not (np.count_nonzero(step.after.x) or np.count_nonzero(step.before.x))


def innovation_for(step: Update, expansion: Expansion, moments: Moments, used: Array) -> Innovation | None:
    root = expansion.root
    if used.shape != root.sigma.shape or not root.rank:
        return None
    if step.sigma_point and not root.singular:
        root = _sigma_point_root(step, root, moments)
    innovation = innovation_of(used, root, not step.rejected)
    if innovation.nis < SUSPECT_TURN or step.z is None or step.z.shape != used.shape:
        return innovation
    return innovation._replace(hint=unwrapped_hint(step.z, used, root.scale))


def _expected(step: Update, expansion: Expansion) -> Array | None:
    expected, claim = expansion.derivatives.value if step.expected is None else step.expected, step.propagation.claim
    if expected is None and claim is not None and step.before.space.plus is None:
        expected = claim.matrix.dot(step.before.x)
    return expected


def _hides_its_gain_or_mean(step: Update) -> bool:
    """The filter's own are then not quite those that are taken here."""
    return step.K is None or (step.sigma_point and step.expected is None)


def _sigma_point_root(step: Update, root: SquareRoot, moments: Moments) -> SquareRoot:
    """Of ``S``, to which sigma points add the model's curvature: the filter's own, if that is a covariance."""
    own = None if step.S is None else cholesky_root(as_square(step.S, len(root.S), "S"))
    return own or cholesky_root(root.S.dot(moments.C).dot(root.S.T)) or root
