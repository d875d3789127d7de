"""Differentiate a model along the columns of a covariance's root, with a step chosen from its noise.

One evaluation of the stencil gives the derivatives and an estimate of their error. Only where that
estimate is in doubt is the whole ladder of steps tried. docs/numerics.md has the reasoning.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._arrays import EPS, Array, norm, row_norms
from ._borrow import Borrowed
from ._model import Model, Uncheckable
from ._root import Root
from ._stencil import SPREAD, Stencil, stencil

# Steps, in σ. They are not powers of two, which a model could reproduce without any rounding.
STEPS = tuple(0.9 * 2.0**-k for k in range(15))
_USUAL = {1: STEPS[11], 2: STEPS[7]}
# How noise in the outputs grows in a difference of each order, before dividing by the step.
_GAIN = {1: math.sqrt(0.5), 2: math.sqrt(6.0)}
# Errors in whitened derivatives: the aim, the level that earns a second try, and unexplained
# roughness or disagreement with the sigma points that earns the ladder.
_AIM, _RETRY, _ROUGH, _DISAGREE = 1e-7, 1e-4, 2e-3, 0.03

# The error in a whitened derivative that a lean stencil may add, and the steps without one after it has failed.
_LEAN, _BACK_OFF = 1e-6, 16

LinCov = Callable[[Array, Array], Root]


@dataclass(slots=True)
class Memory:
    """What one step of a filter has learnt about its model, for the next."""

    step: float | None = None
    noise: Array | None = None
    # Levels that the ladder has shown to be the model's true shape.
    roughness: float = 0.0
    disagreement: float = 0.0
    # How many gentle steps are still wanted before a lean stencil, and the most curvature that one may find.
    wait: int = 1
    curvature: float = 0.0
    # The last whitened noise, and the size of the third and fourth orders.
    floor: float = 0.0
    higher: float = 0.0


class Derivatives(NamedTuple):
    """Column blocks as in `Stencil`, raw and whitened by ``root``."""

    value: Array
    stencil: Stencil
    raw: Array
    white: Array
    root: Root
    noise: Array  # of one evaluation, per output
    white_noise: float
    truncation: float  # in the whitened Jacobian
    curvature: float  # the norm of the whitened H
    gains: tuple[float, float]  # by how much noise is multiplied in one entry of J, and of H


def amplification(order: int, step: float) -> float:
    return _GAIN[order] / step**order


def differentiate(
    model: Model, x: Array, prior: Root, order: int, lincov: LinCov, memory: Memory, borrowed: Borrowed | None
) -> Derivatives:
    """``lincov(J, error)`` gives the root that errors are judged by."""
    coarseness = _coarseness(x, prior)
    _require_resolution(coarseness, EPS)
    step = memory.step or _best_step(order, EPS * max(coarseness), 0.0)
    if memory.noise is not None and len(memory.noise) != model.size and model.size is not None:
        memory.noise = None
    # A scalar model's cost is its number of calls.
    lean = not memory.wait and not model.vectorized and (prior.rank > 2 if order == 2 else borrowed is not None)
    probe = _Probe(model, x, prior, stencil(prior.rank, order, lean), lincov)
    found, verdict = probe.attempt(step, memory, borrowed if lean and _serves(borrowed, order, memory) else None)
    if lean and not (verdict.gentle and found.curvature <= memory.curvature):
        probe.stencil, lean, memory.wait = stencil(prior.rank, order), False, 0 if verdict.gentle else _BACK_OFF
        found, verdict = probe.attempt(step, memory)
    if not lean:
        memory.wait = max(memory.wait - 1, 0) if verdict.gentle else max(memory.wait, 1)
        memory.curvature = 2 * found.curvature + 4 * prior.rank * found.white_noise * found.gains[1]
    if model.eps > EPS and not (model.eps_guessed and _resolves(found, prior, coarseness, model.eps)):
        _require_resolution(coarseness, model.eps)
    if verdict.retry:
        found, verdict = probe.attempt(verdict.best, memory)
    memory.step, memory.floor, memory.higher = verdict.best, found.white_noise, verdict.higher
    if verdict.doubtful:
        model.require_repeatable(x)
        return probe.climb(memory)
    memory.roughness = max(0.9 * memory.roughness, min(verdict.roughness, memory.roughness))
    memory.disagreement = max(0.9 * memory.disagreement, min(verdict.disagreement, memory.disagreement))
    if memory.noise is not None and verdict.quiet:
        memory.noise = memory.noise / 2
    return found


def _serves(borrowed: Borrowed | None, order: int, memory: Memory) -> bool:
    """Whether the filter's own step suits second differences too, going by the last step."""
    if borrowed is None or borrowed.outer or order == 1:
        return True
    step = borrowed.spread
    return (memory.floor + memory.higher * max(step**3, step**4)) * amplification(2, step) < _LEAN / 2


def _coarseness(x: Array, prior: Root) -> list[float]:
    return [abs(a) / s if s else 0.0 for a, s in zip(x.tolist(), prior.sigma.tolist(), strict=True)]


def _require_resolution(coarseness: list[float], eps: float) -> None:
    worst = max(coarseness)
    if worst * eps > 0.1:
        raise Uncheckable(
            f"state {coarseness.index(worst)} is {worst:.1g} times its σ, which {_type_name(eps)} precision "
            "cannot resolve. Shift the origin, or compute with more digits"
        )


def _resolves(found: Derivatives, prior: Root, coarseness: list[float], eps: float) -> bool:
    """Whether the model responds to a state that float32 could not move: ``x − 1e10`` only looks float32."""
    coarse = np.array(coarseness) * eps > 0.1
    return not prior.singular and bool(found.raw[:, found.stencil.J][:, coarse].any())


def _type_name(eps: float) -> str:
    return "float64" if eps == EPS else "the model's float32"


def _best_step(order: int, noise: float, truncation: float) -> float:
    """The step for an error of ``gain · noise / step^order + truncation · step²``."""
    rounding = _GAIN[order] * noise
    least = (rounding / _AIM) ** (1 / order)
    most = math.sqrt(_AIM / truncation) if truncation else math.inf
    step = min(max(_USUAL[order], least), most) if least <= most else (rounding / truncation) ** (1 / (order + 2))
    return STEPS[min(max(round(math.log2(STEPS[0] / step)), 0), len(STEPS) - 1)]


class _Verdict(NamedTuple):
    best: float
    retry: bool
    doubtful: bool
    gentle: bool
    quiet: bool
    roughness: float
    disagreement: float
    higher: float


@dataclass(slots=True)
class _Probe:
    model: Model
    x: Array
    prior: Root
    stencil: Stencil
    lincov: LinCov

    def evaluate(self, step: float, borrowed: Borrowed | None = None) -> tuple[Array, Array, Array]:
        """The value, the raw blocks, and the rounding that the outputs' size implies."""
        points = self.stencil.offsets(step).dot(self.prior.S.T)
        points += self.x
        outputs = self.model(points) if borrowed is None else borrowed.completed(self.model, self.stencil, points)
        value, deviations = self.model.centred(outputs)
        raw = self.stencil.differences(deviations, step)
        size = np.abs(value if len(value) == len(raw) else np.abs(value).max())
        size += np.maximum.reduce(np.abs(deviations[:, : self.stencil.near_count]), axis=1)
        return value, raw, self.model.eps * size

    def attempt(self, step: float, memory: Memory, borrowed: Borrowed | None = None) -> tuple[Derivatives, _Verdict]:
        step = step if borrowed is None or borrowed.outer else borrowed.spread
        value, raw, noise = self.evaluate(step, borrowed)
        if memory.noise is not None and len(memory.noise) == len(noise):
            noise = np.maximum(noise, memory.noise)
        root = self.lincov(raw[:, self.stencil.J], noise * amplification(1, step))
        return self.judge(value, step, raw, noise, root, memory)

    def judge(
        self, value: Array, step: float, raw: Array, noise: Array, root: Root, memory: Memory
    ) -> tuple[Derivatives, _Verdict]:
        blocks, order = self.stencil, self.stencil.order
        white = root.whiten(raw)
        floor = root.in_sigmas(noise)
        _, curvature, misfit, _, _, cubic, quartic = blocks.norms(white)
        axes = math.sqrt(blocks.rank)
        gains = amplification(1, step), amplification(2, step)
        gain = gains[order - 1]
        misfit /= math.sqrt(blocks.checks or 1)
        cubic = max(cubic / axes - 2 * floor * gains[0], 0.0)
        quartic = max(quartic / axes - 2 * floor * gains[1], 0.0)

        # A smooth model's misfit is its third derivative, which the sigma points measure too.
        smooth = cubic * step**3
        rough = max(misfit - 4 * smooth, 0.0)
        roughness = rough * gain if rough > 3 * floor else 0.0
        disagreement = 0.0 if smooth / 200 < misfit < 4 * smooth else cubic + quartic

        truncation = (cubic + quartic) / SPREAD**2
        best = _best_step(order, floor, truncation)
        error, least = floor * gain + truncation * step**2, floor * amplification(order, best) + truncation * best**2
        scale = max(1.0, curvature)
        doubtful = (
            roughness > max(_ROUGH * scale, 4 * memory.roughness)
            or disagreement > max(_DISAGREE, 4 * memory.disagreement)
            or cubic * (best / SPREAD) ** 2 > 0.1
            or (memory.noise is not None and floor * amplification(order, best) > 0.01 * scale > 10 * misfit)
            or (root.singular and root.leaks(raw[:, blocks.H.start :], noise * gains[1]))
            or (root.singular and root.leaks(raw[:, blocks.slope], noise))
        )
        found = Derivatives(
            value,
            blocks,
            raw,
            white,
            root,
            noise,
            floor,
            axes * cubic * (step / SPREAD) ** 2,
            curvature,
            gains,
        )
        retry = error > max(_RETRY, 8 * least)
        if order == 2:
            # One-sided differences take the misfit for curvature.
            gentle = max(smooth, misfit - 3 * floor) * gain < _LEAN and not (retry or doubtful)
        else:
            # A filter's own step may be too fine, or so wide that Richardson's rule leaves an error.
            gentle = max(roughness + floor * gain, (cubic * max(step, 1.0)) ** 2) < _LEAN and not doubtful
            retry = retry and not blocks.lean
        return found, _Verdict(
            best, retry, doubtful, gentle, misfit < floor / 10, roughness, disagreement, cubic + quartic
        )

    def climb(self, memory: Memory) -> Derivatives:
        """Try every second step, and keep the one that agrees best with the next."""
        blocks, order, steps = self.stencil, self.stencil.order, STEPS[::2]
        values, raws, roundings = zip(*(self.evaluate(step) for step in steps), strict=True)
        response = row_norms(raws[0][:, : blocks.bend.stop])
        misfits = np.array([row_norms(raw[:, blocks.misfit]) for raw in raws]) / math.sqrt(blocks.checks)
        noise = np.maximum(roundings[-1], _noise_floor(misfits, response))

        def change(k: int, block: slice, power: int) -> Array:
            """How a derivative moves from step k to the next, beyond what noise explains."""
            entries = math.sqrt(blocks.rank**power)
            moved = row_norms(raws[k][:, block] - raws[k + 1][:, block]) / entries
            beyond: Array = np.maximum(moved - 2 * noise * amplification(power, steps[k + 1]), 0.0)
            return beyond

        def error(k: int) -> float:
            total = change(k, blocks.J, 1) + change(k, blocks.H, 2) + noise * amplification(order, steps[k])
            return float((total / np.where(response > 0, response, np.inf)).max())

        k = min(range(len(steps) - 1), key=error)
        step, raw, noise = steps[k], raws[k], np.maximum(noise, roundings[k])
        # A slope that is all truncation, as that of x³ at 0, is no slope.
        truncation = change(k, blocks.J, 1)
        raw[row_norms(raw[:, blocks.J]) < 1.1 * truncation, blocks.J] = 0.0
        root = self.lincov(raw[:, blocks.J], noise * amplification(1, step))
        jumping = (root.sigma == 0) & (noise > 1e4 * roundings[k])
        if jumping.any() and not root.leaks(raw[:, blocks.slope.start : blocks.bend.stop], noise):
            raise Uncheckable(
                f"output {jumping.argmax()} of {self.model.name} only jumps or jitters, so it has no slope to check"
            )
        found, verdict = self.judge(values[k], step, raw, noise, root, Memory())
        memory.step, memory.noise = step, noise
        memory.roughness, memory.disagreement = verdict.roughness, verdict.disagreement
        moved = root.whiten(raw[:, blocks.J] - raws[k + 1][:, blocks.J])
        return found._replace(truncation=norm(moved))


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
