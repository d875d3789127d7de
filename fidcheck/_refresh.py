"""Let the carried check go on with the last measured curvature, for as long as that changes slowly."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ._arrays import Array, norm
from ._carry import congruent
from ._frame import Frame, Propagation, exact_frame
from ._measures import bend_gap, slope_gap
from ._root import Root
from ._stencil import sigma_parts

# All whitened: the error that reuse may put into one step, and the nonlinearity above which every step is measured.
_TOLERANCE, _MILD = 1e-4, 0.03


class Curvature(NamedTuple):
    """A predict's ``H``, (n, n²), along the columns of ``prior``."""

    model: Hashable
    prior: Root
    H: Array
    size: float
    # Steps since it was measured, and steps from one measurement to the next.
    age: int
    interval: int

    def fits(self, model: Hashable, prior: Root) -> bool:
        return self.model == model and not prior.singular and prior.rank == self.prior.rank

    def along(self, prior: Root) -> Array:
        return congruent(self.H, self.prior.whiten(prior.S).T)


def _filters_own(problem: Propagation) -> tuple[Array | None, Array | None]:
    """``J`` and ``g(mean)``, as far as they are known without a call of the model."""
    if problem.borrowed is None or problem.model is None:
        return problem.claimed_J, None
    spread, outputs = problem.borrowed
    return sigma_parts(problem.model.subtract(outputs[1:], outputs[0]).T, spread)[0], outputs[0]


def reused(last: Curvature | None, model: Hashable, problem: Propagation) -> Frame | None:
    """A frame that costs no call of the model, or ``None`` if a measurement is due."""
    if last is None or last.age >= last.interval or not last.fits(model, problem.prior):
        return None
    J, value = _filters_own(problem)
    if J is None:
        return None
    frame = exact_frame(problem, J, last.along(problem.prior))
    frame.value = value
    # A covariance that has grown or thinned makes more of the same curvature.
    return None if frame.root.singular or _curvature(frame) > 2 * last.size + _TOLERANCE else frame


def measured(last: Curvature | None, model: Hashable, frame: Frame, longest: int) -> Curvature | None:
    """Choose the next interval from the error that reuse would have made in this step."""
    prior, root = frame.problem.prior, frame.root
    J = _filters_own(frame.problem)[0]
    if J is None or J.shape != frame.J.shape or prior.singular or root.singular or frame.offset is not None:
        return None
    H = np.zeros((len(J), prior.rank**2)) if frame.H is None else frame.H
    size, interval = _curvature(frame), 1
    if last is not None and last.fits(model, prior) and size + norm(slope_gap(frame)) + norm(bend_gap(frame)) < _MILD:
        change, wrong = norm(root.whiten(last.along(prior) - H)), norm(root.whiten(J - frame.J))
        # The change may be exponential, as in an atmosphere, so it is taken to be.
        base = max(min(size, last.size), 1e-3 * _TOLERANCE)
        rate = math.log1p(change / base) / last.age
        room = math.log1p(max(_TOLERANCE - wrong, 0.0) / max(size, base))
        interval = int(min(room / (rate + 1e-12), 2 * last.age, longest))
    return Curvature(model, prior, H, size, 1, interval)


def _curvature(frame: Frame) -> float:
    return 0.0 if frame.white_H is None else norm(frame.white_H)
