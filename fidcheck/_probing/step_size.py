"""Choose the step of the differences from the model's noise. docs/numerics.md has the reasoning."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._math.arrays import Array
from .._math.square_root import SquareRoot
from .stencil import SPREAD, Stencil

# Steps, in σ. They are not powers of two, which a model could reproduce without any rounding.
STEPS = tuple(0.9 * 2.0**-k for k in range(15))
_USUAL = {1: STEPS[11], 2: STEPS[7]}
# How noise in the outputs grows in a difference of each order, before dividing by the step.
_GAIN = {1: math.sqrt(0.5), 2: math.sqrt(6.0)}
# Errors in whitened derivatives: the aim, the level that earns a second try, and unexplained
# roughness or disagreement with the sigma points that earns the ladder.
_AIM, _RETRY, _ROUGH, _DISAGREE = 1e-7, 1e-4, 2e-3, 0.03
# The error in a whitened derivative that a reduced stencil may add, and the steps without one after it has failed.
_REDUCED_ERROR, _BACK_OFF = 1e-6, 16


class Differences(NamedTuple):
    """One evaluation of a stencil."""

    stencil: Stencil
    step: float
    value: Array
    blocks: Array  # in columns, as `Stencil` lays them out
    noise: Array  # of one evaluation, per output
    root: SquareRoot  # LinCov's, by which errors are judged


class Accuracy(NamedTuple):
    """How good some differences are. All sizes are whitened."""

    best_step: float
    retry: bool  # another step would do far better
    suspect: bool  # the noise is not what it was taken to be
    smooth: bool  # a reduced stencil would do
    quiet: bool  # the noise is far less than it was taken to be
    noise: float
    curvature: float
    bend: float  # the curvature along the axes, through the sigma points
    truncation: float  # in the Jacobian
    higher_orders: float
    roughness: float
    disagreement: float


def amplification(order: int, step: float) -> float:
    return _GAIN[order] / step**order


def best_step(order: int, noise: float, truncation: float) -> float:
    """The step for an error of ``gain · noise / step^order + truncation · step²``."""
    rounding = _GAIN[order] * noise
    least = (rounding / _AIM) ** (1 / order)
    most = math.sqrt(_AIM / truncation) if truncation else math.inf
    step = min(max(_USUAL[order], least), most) if least <= most else (rounding / truncation) ** (1 / (order + 2))
    return STEPS[min(max(round(math.log2(STEPS[0] / step)), 0), len(STEPS) - 1)]


@dataclass(slots=True)
class StepSize:
    """What one step of a filter has learnt about its model, for the next."""

    step: float | None = None
    noise: Array | None = None
    # Levels that the ladder has shown to be the model's true shape.
    _roughness: float = 0.0
    _disagreement: float = 0.0
    # How many smooth steps are still wanted before a reduced stencil, and the most curvature that one may find.
    _wait: int = 1
    _most_curvature: float = 0.0
    _curvature_noise: float = 0.0
    _last: Accuracy | None = None

    @property
    def allows_reduced(self) -> bool:
        return not self._wait

    def suits_second_differences(self, step: float) -> bool:
        """Whether a filter's own step will do, going by the last accuracy."""
        if self._last is None:
            return False
        error = self._last.noise + self._last.higher_orders * max(step**3, step**4)
        return error * amplification(2, step) < _REDUCED_ERROR / 2

    def accepts_reduced(self, accuracy: Accuracy) -> bool:
        if not accuracy.smooth:
            self._wait = _BACK_OFF
        if not (accuracy.smooth and accuracy.curvature <= self._most_curvature) or self._last is None:
            return False
        # Only the one-sided differences are in doubt. They may grow as the others do, which they will with P.
        self._most_curvature *= (accuracy.bend + self._curvature_noise) / (self._last.bend + self._curvature_noise or 1)
        return True

    def note_full_stencil(self, found: Differences, accuracy: Accuracy) -> None:
        self._wait = max(self._wait - 1, 0) if accuracy.smooth else max(self._wait, 1)
        self._curvature_noise = found.stencil.rank * accuracy.noise * amplification(2, found.step)
        self._most_curvature = 2 * accuracy.curvature + 4 * self._curvature_noise

    def note(self, accuracy: Accuracy) -> None:
        self.step, self._last = accuracy.best_step, accuracy
        if not accuracy.suspect:
            self._roughness = min(accuracy.roughness, self._roughness)
            self._disagreement = min(accuracy.disagreement, self._disagreement)
            if self.noise is not None and accuracy.quiet:
                self.noise = self.noise / 2

    def note_ladder(self, found: Differences, accuracy: Accuracy) -> None:
        self.step, self.noise = found.step, found.noise
        self._roughness, self._disagreement = accuracy.roughness, accuracy.disagreement

    def judge(self, found: Differences) -> Accuracy:
        stencil, step, _, blocks, noise, root = found
        order, floor = stencil.order, root.in_sigmas(noise)
        _, curvature, misfit, _, bend, cubic, quartic = stencil.norms(root.whiten(blocks))
        axes = math.sqrt(stencil.rank)
        gains = amplification(1, step), amplification(2, step)
        gain = gains[order - 1]
        misfit /= math.sqrt(stencil.checks or 1)
        cubic = max(cubic / axes - 2 * floor * gains[0], 0.0)
        quartic = max(quartic / axes - 2 * floor * gains[1], 0.0)

        # A smooth model's misfit is its third derivative, which the sigma points measure too.
        expected = cubic * step**3
        rough = max(misfit - 4 * expected, 0.0)
        roughness = rough * gain if rough > 3 * floor else 0.0
        disagreement = 0.0 if expected / 200 < misfit < 4 * expected else cubic + quartic

        truncation = (cubic + quartic) / SPREAD**2
        best = best_step(order, floor, truncation)
        error, least = floor * gain + truncation * step**2, floor * amplification(order, best) + truncation * best**2
        scale = max(1.0, curvature)
        is_rough = roughness > max(_ROUGH * scale, 4 * self._roughness)
        disagrees = disagreement > max(_DISAGREE, 4 * self._disagreement) or cubic * (best / SPREAD) ** 2 > 0.1
        noise_is_stale = self.noise is not None and floor * amplification(order, best) > 0.01 * scale > 10 * misfit
        suspect = is_rough or disagrees or noise_is_stale or (root.singular and _bends_into_null_space(found))
        retry = error > max(_RETRY, 8 * least)
        if order == 2:
            # One-sided differences take the misfit for curvature.
            smooth = max(expected, misfit - 3 * floor) * gain < _REDUCED_ERROR and not (retry or suspect)
        else:
            # A filter's own step may be too fine, or so wide that Richardson's rule leaves an error.
            smooth = max(roughness + floor * gain, (cubic * max(step, 1.0)) ** 2) < _REDUCED_ERROR and not suspect
            retry = retry and not stencil.reduced
        in_J, higher, quiet = axes * cubic * (step / SPREAD) ** 2, cubic + quartic, misfit < floor / 10
        return Accuracy(
            best, retry, suspect, smooth, quiet, floor, curvature, bend, in_J, higher, roughness, disagreement
        )


def _bends_into_null_space(found: Differences) -> bool:
    stencil, step, _, blocks, noise, root = found
    curved = root.reaches_null_space(blocks[:, stencil.H.start :], noise * amplification(2, step))
    return curved or root.reaches_null_space(blocks[:, stencil.slope], noise)
