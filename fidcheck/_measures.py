"""Every measure, and the direction of each that is a maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._arrays import Array
from ._frame import Frame
from ._lapack import eigenvalues
from ._maxima import Eigenpair, largest_eigenpair, largest_stretch
from ._model import Uncheckable
from ._moments import Moments, moment_measures
from ._root import Root, factor

MOMENT_MEASURES = ("smdm", "esmd", "mcr", "esmdole")
DEFAULT_MEASURES = (*MOMENT_MEASURES, "wussadl")
MEASURES = (*DEFAULT_MEASURES, "wussos", "wussolc", "skewness", "kurtosis")


class Axes(NamedTuple):
    """What the directions follow from, should they be asked for. It holds nothing of size n³."""

    prior: Root
    root: Root
    C: Array | None
    # Measures that are the square root of a Gram matrix's largest eigenvalue.
    grams: dict[str, Array]
    found: dict[str, Array]

    def directions(self) -> dict[str, tuple[float, ...]]:
        directions = dict(self.found)
        if self.C is not None and len(self.C):
            spectrum, vectors = np.linalg.eigh(self.C)
            worst = -1 if spectrum[-1] * spectrum[0] >= 1 else 0
            directions["mcr"] = self.root.weights(vectors[:, [worst]])[:, 0]
        for name, gram in self.grams.items():
            directions[name] = self.prior.S @ np.linalg.eigh(gram)[1][:, -1]
        return {name: _oriented(name, vector) for name, vector in directions.items()}


def _oriented(name: str, vector: Array) -> tuple[float, ...]:
    # Only skewness tells a direction from its opposite.
    flip = name != "skewness" and vector[np.abs(vector).argmax()] < 0
    return tuple((-vector if flip else vector).tolist())


def measure(frame: Frame, moments: Moments, names: Sequence[str]) -> tuple[dict[str, float], Axes]:
    prior, root = frame.problem.prior, frame.root
    axes = Axes(prior, root, moments.C if "mcr" in names and not frame.leak else None, {}, {})
    if frame.leak:
        return dict.fromkeys(names, math.inf), axes
    if frame.offset is not None:
        moments = moments._replace(d=moments.d - frame.offset)
    values: dict[str, float] = {}
    if not set(names).isdisjoint(MOMENT_MEASURES):
        values = {name: value for name, value in moment_measures(moments).items() if name in names}
    m, r = frame.A.shape
    H = frame.white_H
    if "wussadl" in names:
        values["wussadl"] = _spectral_norm("wussadl", slope_gap(frame), axes)
    if "wussolc" in names:
        values["wussolc"] = _spectral_norm("wussolc", np.zeros((m, r)) if H is None else H.reshape(-1, r), axes)
    if "wussos" in names:
        values["wussos"] = 0.0
        if m and r:
            stretch = _converged("wussos", largest_stretch(np.zeros((1, r, r)) if H is None else H.reshape(m, r, r)))
            values["wussos"], axes.found["wussos"] = stretch.value, prior.S @ stretch.vector
    if "skewness" in names or "kurtosis" in names:
        _add_shape(moments, root, names, values, axes)
    return values, axes


def slope_gap(frame: Frame) -> Array:
    """The sigma points' slope less LinCov's Jacobian, whitened."""
    gap = np.zeros(frame.A.shape) if frame.slope is None else frame.slope - frame.A
    return gap if frame.mismatch is None else gap + frame.mismatch


def bend_gap(frame: Frame) -> Array:
    """The even twin of `slope_gap`: what second order misses at the sigma points, for each σ of their spread."""
    if frame.bend is None:
        return np.zeros(frame.A.shape)
    gap = frame.bend if frame.white_H is None else frame.bend - frame.white_H[:, :: frame.A.shape[1] + 1]
    return frame.spread / 2 * gap


def _spectral_norm(name: str, matrix: Array, axes: Axes) -> float:
    if matrix.size == 0:
        return 0.0
    axes.grams[name] = gram = matrix.T.dot(matrix)
    return math.sqrt(max(eigenvalues(gram)[-1], 0.0))


def _add_shape(moments: Moments, root: Root, names: Sequence[str], values: dict[str, float], axes: Axes) -> None:
    """Directional skewness and excess kurtosis, after whitening by the true covariance."""
    assert moments.cumulant is not None
    true = factor(moments.C, "the true covariance") if root.rank else root
    B = true.whiten(np.eye(root.rank))
    for name, order, extremes in [
        ("skewness", 3, {"skewness": 1}),
        ("kurtosis", 4, {"kurtosis": 1, "min_kurtosis": -1}),
    ]:
        if name not in names:
            continue
        if not true.rank:
            values.update(dict.fromkeys(extremes, 0.0))
            continue
        tensor = moments.cumulant(B, order)
        for label, sign in extremes.items():
            found = _converged(label, largest_eigenpair(sign * tensor))
            values[label] = sign * found.value + 0.0
            axes.found[label] = root.weights(B.T @ found.vector[:, None])[:, 0]


def _converged(name: str, found: Eigenpair) -> Eigenpair:
    if not found.converged:
        raise Uncheckable(f"the search for {name} did not converge; it had reached {found.value:.6g}")
    return found
