"""What the picture of one step needs: LinCov's Gaussian, and a way to sample the truth."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ._arrays import Array
from ._assess import labels
from ._frame import Frame
from ._root import Root
from ._settings import Settings
from ._stencil import quadratic_map


class Scene(NamedTuple):
    # Maps standard Gaussian points, (N, inputs), to the output less g(mean), (N, m).
    sample: Callable[[Array], Array]
    inputs: int
    root: Root
    N: Array
    outputs: Callable[[], list[str]]


def scene(frame: Frame, settings: Settings, state_to_state: bool) -> Scene:
    model, mean, prior = frame.problem.model, frame.problem.mean, frame.problem.prior
    # Neither may be a view of the frame's tensors, or the scene would keep those alive.
    J, H = (frame.J, frame.H) if model is None else (prior.S, None)

    def sample(inputs: Array) -> Array:
        if model is not None:
            return model.deviations(mean, inputs @ prior.S.T)
        return inputs @ J.T if H is None else quadratic_map(inputs, J, H)

    size = len(frame.J)
    return Scene(sample, prior.rank, frame.root, frame.N, lambda: labels(settings, len(mean), size, state_to_state)[1])
