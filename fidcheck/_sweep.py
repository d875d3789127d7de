"""Check a LinCov study at each of its times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, as_vector
from ._assess import assess, unchecked
from ._check import Derivative, gaussian, require_sound_at_mean
from ._flow import IntegrationFailure, Snapshot, integrate
from ._frame import Frame, Propagation, add_sigma_points, exact_frame
from ._history import History
from ._methods.base import Method
from ._model import Model, Residual, Uncheckable
from ._noise import Noise
from ._report import Frozen, Report, assemble
from ._root import Root
from ._scene import scene
from ._settings import Settings, as_function, as_indices, settle
from ._stencil import quadratic_map, sigma_offsets, stencil
from ._variational import Variational

# For the derivatives of a user's residual, in σ.
_RESIDUAL_STEP = 0.01


def sweep(
    f: Callable[[float, Any], Any],
    mean: ArrayLike,
    cov: ArrayLike,
    times: ArrayLike,
    *,
    jacobian: Derivative = None,
    hessian: Derivative = None,
    method: Method | None = None,
    measures: str | Iterable[str] | None = None,
    thresholds: Mapping[str, float | None] | None = None,
    vectorized: bool = False,
    angles: int | Iterable[int] | None = None,
    residual: Residual | None = None,
    state_names: Sequence[str] | None = None,
) -> History[Report]:
    """`check` the flow of ``dx/dt = f(t, x)`` from ``N(mean, cov)`` at ``times[0]`` to each of ``times``.

    ``mean`` is (n,), ``cov`` (n, n), and ``times`` rise or fall. With ``A = ∂f`` and ``B = ∂²f``, it
    integrates ``Φ' = A Φ`` and ``Ψ' = A Ψ + B[Φ·, Φ·]``. ``jacobian``, (n, n), and ``hessian``, (n, n, n), are
    optional: ``A`` and ``B`` as functions of ``(t, x)``. If the integration fails, the later reports are
    "unchecked" and name the time. ``trusted_until`` of the result is the last time before the first flag.
    """
    settings = settle(method, measures, thresholds, state_names)
    x, prior = gaussian(mean, cov, settings)
    x, when = x.ravel(), _monotonic(times)
    if not callable(f):
        raise ValueError(f"f must be a function of (t, x), not {f!r}")
    if hessian is not None and jacobian is None:
        raise ValueError("hessian is of no use without jacobian: pass both")
    require_sound_at_mean(Model(lambda x: f(when[0], x), "f", x.shape, vectorized, size=len(x), sized_by="mean"), x)
    # Only its way to subtract states is used.
    states = Model(
        np.asarray,
        "f",
        x.shape,
        angles=as_indices(angles, "angles"),
        residual=as_function(residual, "residual"),
    )
    trajectories = _Trajectories(f, vectorized, x, prior.S, when, states)

    order, rank = settings.method._order, prior.rank
    count = rank * (rank + 1) // 2 if order == 2 else rank
    directions = stencil(rank, order).directions[:count] if rank else np.zeros((0, 0))
    system = Variational(f, len(x), vectorized, directions, order, jacobian, hessian)
    spread = settings.spread(len(x)) if rank else None
    sigma_points = np.zeros((0, rank)) if spread is None else sigma_offsets(rank, spread)[:-1]
    start = np.column_stack([x, prior.S, np.zeros((len(x), count * (order == 2))), prior.S @ sigma_points.T])

    frames: dict[int, Frame] = {}
    found: dict[int, dict[str, Any]] = {}
    failure: Exception = Uncheckable("a sampled trajectory could not be integrated this far")
    with np.errstate(all="ignore"):
        try:
            for k, snapshot in enumerate(integrate(system, start, when)):
                try:
                    frames[k] = _frame(snapshot, x, prior, order, spread, states)
                except Uncheckable as error:
                    found[k] = unchecked(error)
        except IntegrationFailure as error:
            failure = error
        sampler = replace(trajectories, times=when[: max(frames, default=0) + 1], wanted=tuple(frames))
        moments = settings.method._along(list(frames.values()), settings.measures, sampler) if frames else []
        for (k, frame), each in zip(frames.items(), moments, strict=False):
            found[k] = _judged(frame, each, settings, replace(trajectories, times=when[: k + 1], wanted=(k,)))
        if len(moments) < len(frames):
            lost = when[list(frames)[len(moments)]]
            failure = IntegrationFailure(lost, "a sampled trajectory does not get this far")

    history: History[Report] = History()
    limits = Frozen(settings.limits)
    for k, time in enumerate(when.tolist()):
        history._add(assemble(Report, {**(found.get(k) or unchecked(failure)), "limits": limits, "time": time}))
    return history


def _monotonic(times: ArrayLike) -> Array:
    when = as_vector(times, "times").ravel()
    gaps = np.diff(when)
    if not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError("times must rise strictly, or fall strictly")
    return when


def _frame(snapshot: Snapshot, mean: Array, prior: Root, order: int, spread: float | None, states: Model) -> Frame:
    (x, J, bends, deviations), errors = snapshot
    H = stencil(prior.rank, 2).tensor(bends) if order == 2 and prior.rank else None
    if states.residual is not None and prior.rank:
        around = stencil(prior.rank, 2)
        offsets = quadratic_map(around.near(_RESIDUAL_STEP), J, np.zeros((len(J), prior.rank**2)) if H is None else H)
        J, bent, _, _ = around.derivatives(_apart(states, x, offsets).T, _RESIDUAL_STEP)
        H = None if H is None else bent
        errors = np.tile(errors.max(axis=1, keepdims=True), len(J)) if len(J) != len(x) else errors
    frame = exact_frame(Propagation(None, mean, prior, Noise(None, "noise")), J, H, (errors[1], errors[2]))
    frame.noise = errors[0] + errors[1]
    if spread is not None:
        add_sigma_points(frame, _apart(states, x, deviations.T).T, spread, frame.noise)
    return frame


def _apart(states: Model, x: Array, deviations: Array) -> Array:
    """Deviations from ``x``, (N, n), as the user's angles or residual have them."""
    if states.residual is None:
        return states.subtract(deviations, np.zeros(len(x)))
    states.output_shape = x.shape
    return states.subtract(x + deviations, x)


def _judged(frame: Frame, moments: Any, settings: Settings, trajectories: _Trajectories) -> dict[str, Any]:
    try:
        found = assess(frame, moments, settings, state_to_state=True)
    except (Uncheckable, OverflowError) as error:
        return unchecked(error)
    found["_scene"] = scene(frame, settings, True)._replace(sample=lambda inputs: trajectories(inputs)[0])
    return found


# A class, so that a process pool can pickle it.
@dataclass(frozen=True)
class _Trajectories:
    """Maps standard Gaussian points to their deviations at each ``wanted`` time that they reach."""

    f: Callable[[float, Any], Any]
    vectorized: bool
    mean: Array
    S: Array
    times: Array
    states: Model
    wanted: tuple[int, ...] = ()

    def __call__(self, inputs: Array) -> list[Array]:
        system = Variational(self.f, len(self.mean), self.vectorized, np.zeros((0, 0)), 1)
        start = np.column_stack([self.mean, self.S @ inputs.T])
        wanted, reached = set(self.wanted), []
        with np.errstate(all="ignore"), suppress(IntegrationFailure):
            for k, (parts, _) in enumerate(integrate(system, start, self.times)):
                if k in wanted:
                    reached.append(_apart(self.states, parts.x, parts.deviations.T))
        return reached
