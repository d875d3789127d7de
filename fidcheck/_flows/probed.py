"""What a study needs of an arc or an event: derivatives that cover all of its spread, and sigma points of its error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, row_norms
from .._math.noise import Noise
from .._math.square_root import SquareRoot
from .._probing.derivatives import Derivatives, differentiate
from .._probing.errors import Uncheckable
from .._probing.jacobian import plain_differences
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._probing.stencil import sigma_offsets
from .._probing.step_size import StepSize


class TooWide(Uncheckable):
    """The nominal can be integrated, and the trajectories around it cannot."""


class Probes(NamedTuple):
    """The ``root`` along which to differentiate, and the sigma points as offsets from the nominal, (2r, n)."""

    root: SquareRoot
    points: Array

    @classmethod
    def around(cls, root: SquareRoot, error: SquareRoot, spread: float | None) -> Probes:
        points = sigma_offsets(error.rank, spread or 0.0)[:-1].dot(error.S.T)
        return cls(root, points if spread else points[:0])


class Probed(NamedTuple):
    """With ``trouble``, only the value, the first derivatives and the noise are known. That is all LinCov needs."""

    value: Array
    derivatives: Derivatives
    noise: Noise
    # Of the output from its value at each sigma point, (m, 2r).
    deviations: Array | None = None
    trouble: Uncheckable | None = None
    # For each output: a σ that it had on the way, and that the solver's tolerance has followed.
    earlier_sigma: Array | float = 0.0

    @property
    def size(self) -> Array:
        """Of each output, for telling a term from the solver's error."""
        size: Array = np.maximum(row_norms(self.derivatives.J), self.earlier_sigma)
        return size


def probed_model(model: Model, x: Array, probes: Probes, noise: Noise, sizer: StepSize) -> Probed:
    """Raises `Uncheckable` only if there is not even a first derivative."""
    try:
        found = differentiate(Propagation(model, x, probes.root, noise), 2, None, sizer)
        assert found.value is not None
        return Probed(found.value, found, noise, model.deviations(x, probes.points).T if len(probes.points) else None)
    except Uncheckable as trouble:
        return Probed(model.value(x), plain_differences(model, x, probes.root), noise, trouble=trouble)
