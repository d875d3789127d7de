"""An iterated update: a linear update by the last iterate's ``H``, and then the remainder about that iterate.

The remainder is taken over the error after the update, which is why iterating helps.
"""

from __future__ import annotations

import numpy as np

from .._carried.quadratic import congruent
from .._check.filter_step import FilterStep, Shown, Update
from .._check.tolerances import LEFT_IF_ITERATED
from .._math.arrays import Array, as_vector, norm
from .._math.lapack import identity
from .._math.square_root import SquareRoot
from .._probing.derivatives import differentiate
from .._probing.errors import Uncheckable
from .._probing.expansion import Expansion
from .._probing.propagation import Claim, Propagation
from .._probing.space import FLAT
from .._probing.step_size import StepSize
from .found import Result
from .outcome import Outcome


def given_iterate(step: Update, at: object) -> Array | None:
    if at is None or step.propagation.model is None:
        return None
    point = as_vector(at, "at").ravel()
    return None if np.array_equal(point, step.before.x) else point


def found_iterate(step: Update, expansion: Expansion) -> Array | None:
    """The filter's new ``x``, if that is where its ``H`` is right."""
    x, claimed = step.after.x, step.propagation.claimed_J
    shown = step.innovation is not None or step.sigma_point
    if shown or x is None or claimed is None or expansion.mismatch is None:
        return None
    try:
        mismatch = expansion.root.whiten(slope_at(step, x) - claimed)
    except Uncheckable:
        return None
    return x if norm(mismatch) < LEFT_IF_ITERATED * norm(expansion.mismatch) else None


def linear_part(step: Update, at: Array) -> Update:
    """The update with ``h(at) + H (x − at)`` for its model."""
    model, x, prior, noise = step.propagation[:4]
    assert model is not None
    claim = step.propagation.claim or Claim("H", prior.weights(slope_at(step, at).T).T)
    linear = step._replace(propagation=Propagation(None, x, prior, noise, claim.matrix.dot(prior.S), claim=claim))
    if step.z is None or step.expected is not None:
        return linear
    value = model.value(at)
    z, expected = model.minus(step.z, value), claim.matrix.dot(step.before.minus(x, at))
    return linear._replace(outputs=FLAT, z=z, expected=expected)


def remainder_part(step: Update, linear: Update, at: Array, root: SquareRoot) -> Update:
    """The model about the iterate, across the new ``P`` of that ``root``."""
    (model, _, prior, noise, J, H), claim = step.propagation[:6], linear.propagation.claim
    assert claim is not None
    change = prior.whiten(root.S)
    # Exact derivatives have been evaluated at the iterate only if the user named it.
    exact = J is not None and H is not None and step.after.x is not at
    J, H = (J.dot(change), congruent(H, change.T)) if exact and J is not None and H is not None else (None, None)
    propagation = Propagation(model, at, root, noise, J, H, claim, claim.matrix.dot(root.S))
    return Update(step.before, root, propagation, Shown(), step.labels, step.sigma_point, None, step.outputs)


def remainder_outcome(linear: Outcome, expansion: Expansion) -> Outcome:
    claimed, rank = expansion.propagation.claimed_J, linear.root.rank
    mismatch = None if expansion.mismatch is None or claimed is None else linear.to_state(expansion.J - claimed)
    G = identity(rank) if mismatch is None else identity(rank) + mismatch
    H = None if expansion.H is None else linear.to_state(expansion.H)
    in_null_space = linear.in_null_space or expansion.in_null_space
    return linear._replace(
        G=G, H=H, N=np.zeros((rank, 0)), shift=None, mismatch=mismatch, gap=None, in_null_space=in_null_space
    )


def at_the_prior(step: Update, result: Result) -> Result:
    """The last iterate depends on the reading's own noise, so the fit gets the prior's ``H`` and innovation."""
    model, prior = step.propagation.model, step.prior
    if model is None or step.z is None or result.right is None:
        return result
    J, innovation = slope_at(step, step.before.x), model.minus(step.z, model.value(step.before.x))
    gap = step.propagation.noise.root(len(J)).whiten(J - result.matrix.dot(prior.S))
    return result._replace(matrix=prior.weights(J.T).T, right=innovation, relinearised=norm(gap) ** 2)


def slope_at(step: FilterStep, point: Array) -> Array:
    """The model's Jacobian there, along the root of the step's P."""
    model, _, prior, noise = step.propagation[:4]
    return differentiate(Propagation(model, point, prior, noise), 1, None, StepSize()).J
