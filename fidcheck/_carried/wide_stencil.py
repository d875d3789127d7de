"""Spare a replayed model half its calls, for as long as it is as good as quadratic out to the far points.

The filter's own result is the centre, the sigma points give the derivatives along the axes, and one point between each
two axes gives the rest. That leaves no checks of its own: it has to show the filter's Jacobian, and hit the far points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._audit.filter_step import FilterStep, Update
from .._math.arrays import Array, norm, square_norm
from .._measures.methods import Plan
from .._probing.derivatives import Derivatives
from .._probing.expansion import Expansion, expand
from .._probing.stencil import SPREAD, stencil
from .._probing.step_size import amplification

# The error that it may leave in a whitened derivative: a tenth of what a replay's Jacobian is allowed.
_MOST_ERROR = 1e-5
# The steps without it after it has failed.
_BACK_OFF = 32
_GAINS = amplification(1, SPREAD), amplification(2, SPREAD)


@dataclass(slots=True)
class WideStencil:
    """One for each model. The first step is always differenced in full."""

    _wait: int = 1

    def expansion(self, step: FilterStep, plan: Plan, Y: Array) -> tuple[Expansion, Array] | None:
        """With what it misses, (m, N), at each column of ``Y``, of which the first two are the far points."""
        centre = step.expected if isinstance(step, Update) else step.after.x
        if centre is None or not _suits(step, plan):
            return None
        if self._wait:
            self._wait -= 1
            return None
        found = _expand(step, centre, Y)
        if found is not None and _is_quadratic(*found, Y):
            return found
        self._wait = _BACK_OFF
        return None


def _suits(step: FilterStep, plan: Plan) -> bool:
    propagation = step.propagation
    if propagation.model is None or not propagation.model.replayed or propagation.claimed_J is None:
        return False
    return propagation.J is None and propagation.H is None and plan.order == 2 and plan.spread in (None, SPREAD)


def _expand(step: FilterStep, centre: Array, Y: Array) -> tuple[Expansion, Array] | None:
    model, x, prior = step.propagation[:3]
    assert model is not None
    points, count = stencil(prior.rank, 2, reduced=True, wide=True), Y.shape[1]
    offsets = np.concatenate([Y.T, points.offsets(SPREAD)[:-1]])
    defined, outputs = model.where_defined(x, offsets.dot(prior.S.T))
    if defined.size < len(offsets):
        return None
    deviations = model.subtract(outputs, centre).T
    blocks, noise = points.differences(deviations[:, count:], SPREAD), model.rounding(centre, len(deviations))
    J, H, bend = blocks[:, points.J], blocks[:, points.H], blocks[:, points.bend]
    derivatives = Derivatives(J, H, centre, J, bend, SPREAD, noise, noise * _GAINS[0], noise * _GAINS[1], _GAINS)
    expansion = expand(step.propagation, derivatives)
    return expansion, expansion.misses(Y, deviations[:, :count])


def _is_quadratic(expansion: Expansion, misses: Array, Y: Array) -> bool:
    if expansion.mismatch is not None or expansion.root.singular:
        return False
    in_H = norm(expansion.root.whiten(misses[:, :2])) / square_norm(Y[:, 0])
    return norm(expansion.slope_gap) + in_H < _MOST_ERROR
