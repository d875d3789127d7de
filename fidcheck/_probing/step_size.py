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
    quiet: bool  # the noise is far less than it was taken to be
    noise: float
    truncation: float  # in the Jacobian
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

    def note(self, accuracy: Accuracy) -> None:
        self.step = accuracy.best_step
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
        _, curvature, misfit, _, _, cubic, quartic = stencil.norms(root.whiten(blocks))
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
        suspect = is_rough or disagrees or noise_is_stale or (root.singular and _curves_into_null_space(found))
        retry = error > max(_RETRY, 8 * least)
        in_J, quiet = axes * cubic * (step / SPREAD) ** 2, misfit < floor / 10
        return Accuracy(best, retry, suspect, quiet, floor, in_J, roughness, disagreement)


def _curves_into_null_space(found: Differences) -> bool:
    stencil, step, _, blocks, noise, root = found
    curved = root.reaches_null_space(blocks[:, stencil.H.start :], noise * amplification(2, step))
    return curved or root.reaches_null_space(blocks[:, stencil.slope], noise)
