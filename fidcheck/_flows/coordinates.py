"""Judge a flow in other coordinates than those that it is written in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._math.arrays import Array
from .._math.noise import Noise
from .._math.square_root import from_columns
from .._probing.derivatives import differentiate
from .._probing.errors import Uncheckable
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._probing.space import Space, irregular, whole_turns
from .._probing.step_size import StepSize
from .black_box import Move
from .flow import Gaussian

Coordinates = tuple[Callable[[Any], Any], Callable[[Any], Any]]

# The way there and back may miss by this many σ.
_MISS = 1e-3


@dataclass(frozen=True)
class Converted:
    """``forward ∘ move ∘ inverse``."""

    move: Move
    forward: Model
    inverse: Model

    def __call__(self, points: Array, t0: float, t1: float) -> Array:
        return self.forward(self.move(self.inverse(points.copy()), t0, t1))


def convert(coordinates: Coordinates, move: Move, start: Gaussian, space: Space) -> tuple[Converted, Gaussian]:
    """The flow in the new coordinates, and the Gaussian mapped linearly into them. ``space`` is theirs."""
    if not (isinstance(coordinates, tuple | list) and len(coordinates) == 2 and all(map(callable, coordinates))):
        raise ValueError(f"coordinates must be two functions, (forward, inverse), not {coordinates!r}")
    time, x, root = start
    forward, inverse = (
        Model(function, f"the {name} of coordinates", x.shape, outputs=space, size=len(x), sized_by="mean")
        for function, name in zip(coordinates, ("forward", "inverse"), strict=True)
    )
    try:
        _require_inverse(forward, inverse, start)
        J = differentiate(Propagation(forward, x, root, Noise(None, "noise")), 2, None, StepSize()).J
    except Uncheckable as error:
        raise ValueError(f"coordinates cannot be used around mean: {error}") from error
    return Converted(move, forward, inverse), Gaussian(time, forward.value(x), from_columns(J))


def _require_inverse(forward: Model, inverse: Model, start: Gaussian) -> None:
    _, x, root = start
    points = np.array([x, x + root.S.dot(irregular(root.rank))])
    back = inverse(forward(points.copy()))
    # A state without variance is held to the rounding of the largest one. An angle may come back a turn away.
    tolerance = np.where(root.sigma > 0, _MISS * root.sigma, 1e-9 * np.abs(points).max())
    missed = np.abs(back - points - whole_turns(back - points)) > tolerance
    if missed.any():
        row, k = np.argwhere(missed)[0]
        raise ValueError(
            f"the inverse of coordinates does not undo the forward: near mean, inverse(forward(x))[{k}] is "
            f"{back[row, k]:.9g}, where x[{k}] is {points[row, k]:.9g}"
        )
