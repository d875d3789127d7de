"""A step that has shown itself linear needs no replay for as long as its matrices still give its result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._check.check import kalman_gain
from .._math.arrays import Array, norm
from .._math.square_root import agree, cholesky_root
from .._probing.space import irregular
from .replay import Numbers, Scene
from .update import Sensing, expected_at

# A model is linear if it is straight to this many σ, at points so many σ away on either side.
_STRAIGHT, _REACH = 1e-7, 4.0
# A result is that of the matrices if it is within this many σ, or σ².
_SAME = 1e-8
# The linear models that are remembered of one function, and the covariances of one model.
_MOST_MODELS, _MOST_COVARIANCES = 8, 64


class LinearModel(NamedTuple):
    """``F x + offset`` with the noise Q, or ``H x + offset`` with R."""

    matrix: Array
    noise: Array
    offset: Array
    # For each pair of an old and a new P that it has given: the gain, and each state's new σ.
    gave: dict[bytes, tuple[Array | None, Array]]


class LinearModels:
    def __init__(self, updates: bool) -> None:
        self._updates = updates
        self._models: list[LinearModel] = []

    def add(self, matrix: Array, noise: Array, offset: Array) -> None:
        self._models = [LinearModel(matrix, noise, offset, {}), *self._models[: _MOST_MODELS - 1]]

    def matching(self, real: Numbers) -> tuple[LinearModel, bool] | None:
        """The model that gives the new P, and whether it gives the new x too. An input makes a predict's differ."""
        x, P, z, new_x, new_P = real
        key = P.tobytes() + new_P.tobytes()
        for model in sorted(self._models, key=lambda model: key not in model.gave):
            if model.matrix.shape != (len(x if z is None else z), len(x)):
                continue
            if key not in model.gave and not self._gives(model, P, new_P, key):
                continue
            (K, sigma), output = model.gave[key], model.matrix.dot(x) + model.offset
            right = output if K is None or z is None else x + K.dot(z - output)
            same = bool((np.abs(new_x - right) <= 10 * _SAME * sigma + 8 * np.spacing(np.abs(new_x))).all())
            if same or K is None:
                return model, same
        return None

    def _gives(self, model: LinearModel, P: Array, new_P: Array, key: bytes) -> bool:
        moved, K = model.matrix.dot(P), None
        right = moved.dot(model.matrix.T) + model.noise
        if self._updates:
            if (root := cholesky_root(right)) is None:
                return False
            K = kalman_gain(root, model.matrix, P.T)
            right = P - K.dot(moved)
        sigma = np.sqrt(np.abs(new_P.diagonal()))
        if right.shape != new_P.shape or not agree(right, new_P, _SAME, sigma):
            return False
        if len(model.gave) >= _MOST_COVARIANCES:
            model.gave.clear()
        model.gave[key] = K, sigma
        return True


def _far_points(scene: Scene) -> Array:
    step = _REACH * scene.root.S.dot(irregular(scene.root.rank))
    return np.array([step, -0.7 * step])


def moves_linearly(scene: Scene, F: Array) -> bool:
    x, _, _, new_x, new_P = scene.replay.real
    sigma = np.sqrt(np.abs(new_P.diagonal()))
    for step in _far_points(scene):
        missed = np.abs(scene.replay(x + step)[0] - new_x - F.dot(step))
        if not (missed <= _STRAIGHT * sigma + 64 * np.spacing(np.abs(new_x))).all():
            return False
    return True


def senses_linearly(scene: Scene, sensing: Sensing) -> bool:
    x, expected, sigma = scene.replay.real.x, sensing.gain.z[sensing.gain.shown], np.sqrt(sensing.R.diagonal())
    rounding = 256 * norm(np.spacing(np.abs(expected)) / sigma)
    steps = _far_points(scene)
    misses = expected_at(scene, sensing, x + steps) - expected - steps.dot(sensing.H.T)
    return all(norm(missed / sigma) <= _STRAIGHT + rounding for missed in misses)
