"""Find a model's noise, and the step that suits it, by trying a whole ladder of steps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._math.arrays import Array, norm, row_norms
from .errors import Uncheckable
from .propagation import Propagation
from .stencil import Stencil
from .step_size import STEPS, Differences, amplification

# From a step to the model's value, the stencil's blocks and the rounding that the outputs' size implies.
Evaluate = Callable[[float], tuple[Array, Array, Array]]


def climb(propagation: Propagation, name: str, stencil: Stencil, evaluate: Evaluate) -> tuple[Differences, float]:
    """The differences at the step that agrees best with the next, and the whitened error of their Jacobian."""
    steps = STEPS[::2]
    values, blocks, roundings = zip(*map(evaluate, steps), strict=True)
    response = row_norms(blocks[0][:, : stencil.bend.stop])
    misfits = np.array([row_norms(each[:, stencil.misfit]) for each in blocks]) / math.sqrt(stencil.checks)
    noise = np.maximum(roundings[-1], _noise_floor(misfits, response))

    def change(k: int, block: slice, power: int) -> Array:
        """How a derivative moves from step k to the next, beyond what noise explains."""
        moved = row_norms(blocks[k][:, block] - blocks[k + 1][:, block]) / math.sqrt(stencil.rank**power)
        beyond: Array = np.maximum(moved - 2 * noise * amplification(power, steps[k + 1]), 0.0)
        return beyond

    def error(k: int) -> float:
        total = change(k, stencil.J, 1) + change(k, stencil.H, 2) + noise * amplification(stencil.order, steps[k])
        return float((total / np.where(response > 0, response, np.inf)).max())

    k = min(range(len(steps) - 1), key=error)
    step, best, noise = steps[k], blocks[k], np.maximum(noise, roundings[k])
    # A slope that is all truncation, as that of x³ at 0, is no slope.
    best[row_norms(best[:, stencil.J]) < 1.1 * change(k, stencil.J, 1), stencil.J] = 0.0
    root = propagation.lincov_root(best[:, stencil.J], noise * amplification(1, step))
    jumping = (root.sigma == 0) & (noise > 1e4 * roundings[k])
    if jumping.any() and not root.reaches_null_space(best[:, stencil.slope.start : stencil.bend.stop], noise):
        raise Uncheckable(f"output {jumping.argmax()} of {name} only jumps or jitters, so it has no slope to check")
    moved = root.whiten(best[:, stencil.J] - blocks[k + 1][:, stencil.J])
    return Differences(stencil, step, values[k], best, noise, root), norm(moved)


def _noise_floor(misfits: Array, response: Array) -> Array:
    """The part of the misfits, (steps, m), that does not shrink with the step."""
    wider, narrower = misfits[:-1], misfits[1:]
    # Rounding can hide from the smallest steps, which move no bit. A plateau that is small beside
    # the model's response is such rounding; a large one is a true feature, such as a saturation.
    plateau = (narrower > wider / 3) & (narrower < 0.05 * response)
    # A smooth misfit falls 64-fold from one step to the next.
    finest = (narrower - wider / 32)[-2:].max(axis=0)
    floor: Array = np.maximum(np.where(plateau, narrower, 0.0).max(axis=0), finest)
    return floor
