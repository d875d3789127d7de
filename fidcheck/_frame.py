"""One propagation in whitened coordinates: what every method and measure starts from."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ._arrays import Array, norm, row_norms, square_norm
from ._borrow import Borrowed
from ._differences import Memory, amplification, differentiate
from ._lapack import identity
from ._model import Model, Uncheckable
from ._noise import Noise
from ._root import Root, from_columns
from ._stencil import SPREAD, sigma_offsets, sigma_parts


@dataclass(slots=True)
class Propagation:
    """``z = g(x) + noise`` for ``x ~ N(mean, S Sᵀ)``. All derivatives are along the columns of ``S``."""

    model: Model | None
    mean: Array
    prior: Root
    noise: Noise
    J: Array | None = None  # exact, (m, r)
    H: Array | None = None  # exact, (m, r²)
    claimed_J: Array | None = None  # what LinCov uses, which may be wrong
    claimed_root: Root | None = None  # of the covariance that LinCov reports
    # A claimed Jacobian this close to the differences, in σ, is taken to be the exact one.
    benefit: float = 1e-7
    # The noise is whatever the claimed covariance holds beyond G P Gᵀ.
    implied_noise: bool = False
    borrowed: Borrowed | None = None


@dataclass(slots=True)
class Frame:
    """``J``, ``H`` and ``N`` are in the output's units. The rest is whitened by ``root``."""

    problem: Propagation
    root: Root
    J: Array
    H: Array | None  # (m, r²); None if zero, or if the method does not use it
    N: Array
    A: Array
    white_H: Array | None
    value: Array | None = None
    spread: float = SPREAD
    slope: Array | None = None  # from sigma points at `spread`, as is `bend`
    bend: Array | None = None
    mismatch: Array | None = None  # the true A less the claimed one
    offset: Array | None = None  # the reported mean less g(mean)
    # Spread where LinCov allows none.
    leak: bool = False
    # Per output, in its units: the noise of one evaluation, and its gain in an entry of J and of H.
    noise: Array | None = None
    gains: tuple[float, float] = (0.0, 0.0)
    white_noise: float = 0.0
    # The error of A, where it comes from differences.
    doubt: float = 0.0
    _linear: Array | None = field(default=None, repr=False)

    @property
    def linear_covariance(self) -> Array:
        """``A Aᵀ`` plus the noise: the identity, unless LinCov's own claim is off."""
        if self._linear is None:
            if self.problem.claimed_root is None and self.mismatch is None:
                self._linear = identity(self.root.rank)
            else:
                N = self.root.whiten(self.N)
                self._linear = self.A.dot(self.A.T) + N.dot(N.T)
        return self._linear

    @property
    def shortfall(self) -> float:
        """With implied noise: by how many σ the claimed covariance is less than the model alone makes it."""
        return norm(self.linear_covariance.diagonal() - 1) / 2


def build_frame(problem: Propagation, order: int, spread: float | None, memory: Memory) -> Frame:
    """Derivatives up to ``order``, and sigma points at ``spread`` unless that is ``None``."""
    if problem.prior.rank == 0 and problem.J is None:
        assert problem.model is not None
        size = problem.model.deviations(problem.mean, np.zeros((1, len(problem.mean)))).size
        problem.J, problem.H = np.zeros((size, 0)), np.zeros((size, 0))
    if problem.J is not None and (order == 1 or problem.H is not None):
        frame = exact_frame(problem, problem.J, problem.H)
    else:
        frame = _differenced_frame(problem, 1 if problem.H is not None else order, memory)
    model, prior = problem.model, problem.prior
    if model is not None and spread is not None and prior.rank and (frame.slope is None or spread != SPREAD):
        frame.value, deviations = model.around(problem.mean, sigma_offsets(prior.rank, spread) @ prior.S.T)
        add_sigma_points(frame, deviations, spread, rounding(model, frame.value, deviations))
    if problem.implied_noise:
        frame.N = _implied_noise(frame)
    return frame


def rounding(model: Model, value: Array, deviations: Array) -> Array:
    size = np.abs(value) if len(value) == len(deviations) else np.abs(value).max()
    error: Array = model.eps * (size + np.abs(deviations).min(axis=1))
    return error


def exact_frame(problem: Propagation, J: Array, H: Array | None, errors: tuple[Array, Array] | None = None) -> Frame:
    """The frame of derivatives that are known: exactly, or to within ``errors`` per output, in each."""
    error = None if errors is None else errors[0]
    N = problem.noise.root(len(J)).S
    claimed = J if problem.claimed_J is None else problem.claimed_J
    root = problem.claimed_root or from_columns(np.concatenate([claimed, N], axis=1), error)
    frame = Frame(problem, root, J, None, N, root.whiten(J), None)
    if claimed is not J:
        _compare(frame, claimed, problem.benefit)
    frame.leak = root.leaks(J, 0.0 if error is None else error)
    _add_curvature(frame, H, 0.0 if errors is None else errors[1])
    if errors is not None:
        in_J, in_H = (root.in_sigmas(error) for error in errors)
        _require_precision(frame, in_J, 1.0)
        _require_precision(frame, in_H, 0.0 if frame.white_H is None else norm(frame.white_H))
    return frame


def _add_curvature(frame: Frame, H: Array | None, error: Array | float) -> None:
    if H is not None and H.size:
        frame.H, frame.white_H = H, frame.root.whiten(H)
        frame.leak = frame.leak or frame.root.leaks(H, error)


def add_sigma_points(frame: Frame, deviations: Array, spread: float, noise: Array) -> None:
    """Take in ``g(sigma point) − g(mean)``, (m, 2r), each with ``noise`` per output."""
    root = frame.root
    if frame.noise is not None:
        noise = np.maximum(noise, frame.noise)
    frame.spread = spread
    frame.slope, frame.bend = sigma_parts(root.whiten(deviations), spread)
    frame.leak = frame.leak or root.leaks(deviations, noise)
    floor = root.in_sigmas(noise) * deviations.shape[1] / 2
    _require_precision(frame, floor * amplification(2, spread), norm(frame.bend))


def _differenced_frame(problem: Propagation, order: int, memory: Memory) -> Frame:
    model, prior = problem.model, problem.prior
    assert model is not None
    known = problem.claimed_J if problem.claimed_J is not None else problem.J
    root = problem.claimed_root

    def lincov(J: Array, error: Array) -> Root:
        nonlocal root
        if known is not None and known.shape != J.shape:
            raise ValueError(f"the jacobian has {len(known)} rows, but {model.name} has {len(J)} outputs")
        N = problem.noise.root(len(J)).S
        if root is None and known is not None:
            root = from_columns(np.concatenate([known, N], axis=1))
        return root or from_columns(np.concatenate([J, N], axis=1), error)

    found = differentiate(model, problem.mean, prior, order, lincov, memory, problem.borrowed)
    blocks, raw, white = found.stencil, found.raw, found.white
    J = raw[:, blocks.J]
    frame = Frame(problem, found.root, J, None, problem.noise.root(len(J)).S, white[:, blocks.J], None, found.value)
    frame.slope, frame.bend = white[:, blocks.slope], white[:, blocks.bend]
    frame.noise, frame.white_noise = found.noise, found.white_noise
    gain_J, gain_H = found.gains[0], found.gains[1] if order == 2 else 0.0
    error_J = found.white_noise * gain_J * math.sqrt(prior.rank)
    error_H = found.white_noise * gain_H * prior.rank
    if found.root.singular:
        frame.leak = (
            found.root.leaks(J, found.noise * gain_J)
            or found.root.leaks(raw[:, blocks.H], found.noise * gain_H)
            or found.root.leaks(raw[:, blocks.slope.start : blocks.bend.stop], found.noise)
        )
    if error_J + error_H > 0.01:
        _require_precision(frame, 3 * error_J, norm(frame.slope - frame.A))
        _require_precision(frame, error_H, found.curvature)

    if problem.H is not None:
        _add_curvature(frame, problem.H, 0.0)
    # Curvature that is all noise would otherwise pile up in the carried check.
    elif found.curvature > 1.5 * error_H:
        frame.H, frame.white_H = raw[:, blocks.H], white[:, blocks.H]
    if problem.J is not None:
        frame.J, frame.A = problem.J, found.root.whiten(problem.J)
    if problem.claimed_J is not None:
        _compare(frame, problem.claimed_J, problem.benefit + 5 * (error_J + found.truncation))
    frame.doubt = error_J + found.truncation if frame.J is J else 0.0
    frame.gains = (gain_J if frame.J is J else 0.0, gain_H if frame.H is not None else 0.0)
    return frame


def _compare(frame: Frame, claimed: Array, tolerance: float) -> None:
    """Adopt a claimed Jacobian that is right, as it is more exact than differences; else keep the gap."""
    A = frame.root.whiten(claimed)
    gap = frame.A - A
    if square_norm(gap) > tolerance**2:
        frame.mismatch = gap
    else:
        frame.J, frame.A = claimed, A


def _require_precision(frame: Frame, error: float, size: float) -> None:
    if error > 0.15 * max(1.0, size) and not frame.leak:
        raise Uncheckable(
            f"the model's rounding, solver tolerance or jumps leave an error of {error:.2g} σ in its derivatives. "
            "Compute in float64, tighten the solver or shift the origin; if an output wraps at ±π, pass angles="
        )


def _implied_noise(frame: Frame) -> Array:
    values, vectors = np.linalg.eigh(identity(frame.root.rank) - frame.A @ frame.A.T)
    N: Array = frame.root.S @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    return N


def worst_entry(frame: Frame, F: Array) -> tuple[int, int, float, float]:
    """Row, column, claimed and true value of the entry of ``F`` that misplaces most, in σ."""
    assert frame.problem.claimed_J is not None
    prior = frame.problem.prior
    gap = prior.weights((frame.J - frame.problem.claimed_J).T).T
    scale = np.maximum(frame.root.sigma, row_norms(frame.J))
    effect = np.abs(gap) * prior.sigma / np.where(scale > 0, scale, np.inf)[:, None]
    i, j = np.unravel_index(effect.argmax(), effect.shape)
    return int(i), int(j), float(F[i, j]), float(F[i, j] + gap[i, j])
