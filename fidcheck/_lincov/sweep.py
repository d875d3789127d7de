"""Check a LinCov study at each of its times."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._math.arrays import Array, as_vector, norm
from .._math.noise import Noise
from .._math.square_root import SquareRoot
from .._measures.ensemble import Ensemble
from .._measures.methods import Method, Plan, plan_for, true_moments
from .._measures.monte_carlo import MonteCarlo, sample, sampled_moments
from .._measures.second_order import SecondOrder
from .._measures.settings import read_settings, read_space
from .._measures.states import Labels
from .._probing.derivatives import Derivatives
from .._probing.errors import Uncheckable
from .._probing.exact import Derivative
from .._probing.expansion import Expansion, expand, require_precision
from .._probing.isolation import Isolation
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._probing.space import Residual, Space
from .._probing.stencil import quadratic_map, sigma_offsets, sigma_parts, stencil
from .._records.fields import unchecked
from .._records.history import History
from .._records.plot_data import plot_data_for
from .._records.report import Frozen, Report
from .check import gaussian, report_on, require_sound_at_mean
from .integrate import IntegrationFailure, Snapshot, integrate
from .variational import Variational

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
    max_step: float | None = None,
) -> History[Report]:
    """`check` the flow of ``dx/dt = f(t, x)`` from ``N(mean, cov)`` at ``times[0]`` to each of ``times``.

    ``mean`` is (n,), ``cov`` (n, n), and ``times`` rise or fall. With ``A = ∂f`` and ``B = ∂²f``, it
    integrates ``Φ' = A Φ`` and ``Ψ' = A Ψ + B[Φ·, Φ·]``. ``jacobian``, (n, n), and ``hessian``, (n, n, n), are
    optional: ``A`` and ``B`` as functions of ``(t, x)``. If the integration fails, the later reports are
    "unchecked" and name the time. ``trusted_until`` of the result is the last time before the first flag.

    The integrator stops at each of ``times``. ``max_step`` bounds its steps between them, for an ``f`` with a short
    event that ``times`` do not mark.
    """
    settings = read_settings(method, measures, thresholds, state_names)
    x, prior = gaussian(mean, cov, settings)
    x, when = x.ravel(), _monotonic(times)
    # Without steps there is no ensemble to carry, and its measures are those of second order.
    plan = plan_for(SecondOrder() if isinstance(method, Ensemble | None) else method, settings.measures, len(x))
    if not callable(f):
        raise ValueError(f"f must be a function of (t, x), not {f!r}")
    if hessian is not None and jacobian is None:
        raise ValueError("hessian is of no use without jacobian: pass both")
    if max_step is not None and not (isinstance(max_step, numbers.Real) and max_step > 0):
        raise ValueError(f"max_step must be a positive time, or None, not {max_step!r}")
    require_sound_at_mean(Model(lambda x: f(when[0], x), "f", x.shape, vectorized, size=len(x), sized_by="mean"), x)
    flow = _Flow(f, vectorized, x, prior, when, read_space(angles, residual), max_step or math.inf)

    labels = Labels(settings.state_names, predicts=True)
    with Isolation():
        expansions, failures = _expansions(flow, plan, jacobian, hessian)
        if isinstance(plan.method, MonteCarlo) and expansions:
            chunks = sample(plan.method, flow.at(tuple(expansions)), prior.rank)
            moments = sampled_moments(list(expansions.values()), chunks, plan.measures)
        else:
            moments = [true_moments(plan, expansion) for expansion in expansions.values()]
        if lost := list(expansions)[len(moments) :]:
            failures |= dict.fromkeys(
                lost, IntegrationFailure(when[lost[0]], "a sampled trajectory does not get this far")
            )

        history: History[Report] = History()
        reached = dict(zip(expansions, moments, strict=False))
        for k, time in enumerate(when.tolist()):
            try:
                if k in failures:
                    raise failures[k]
                plot_data = plot_data_for(expansions[k], labels, flow.at((k,)).deviations)
                history.append(report_on(expansions[k], reached[k], plan, settings, labels, plot_data, time))
            except (Uncheckable, OverflowError) as error:
                history.append(Report(**unchecked(error), limits=Frozen(settings.limits), time=time))
    return history


def _monotonic(times: ArrayLike) -> Array:
    when = as_vector(times, "times").ravel()
    gaps = np.diff(when)
    if not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError("times must rise strictly, or fall strictly")
    return when


# A class, so that a process pool can pickle it.
@dataclass(frozen=True)
class _Flow:
    """Maps standard Gaussian points to their deviations at each ``wanted`` time that they reach."""

    f: Callable[[float, Any], Any]
    vectorized: bool
    mean: Array
    prior: SquareRoot
    times: Array
    space: Space
    max_step: float
    wanted: tuple[int, ...] = ()

    def at(self, wanted: tuple[int, ...]) -> _Flow:
        return replace(self, times=self.times[: max(wanted) + 1], wanted=wanted)

    def __call__(self, inputs: Array) -> list[Array]:
        system = Variational(self.f, len(self.mean), self.vectorized, np.zeros((0, 0)), 1)
        start = np.column_stack([self.mean, self.prior.S @ inputs.T])
        wanted, reached = set(self.wanted), []
        with suppress(IntegrationFailure):
            for k, (parts, _) in enumerate(integrate(system, start, self.times, self.max_step)):
                if k in wanted:
                    reached.append(self.apart(parts.x, parts.deviations.T))
        return reached

    def deviations(self, inputs: Array) -> Array:
        return self(inputs)[0]

    def apart(self, x: Array, deviations: Array) -> Array:
        """Deviations from ``x``, (N, n), as the user's angles or residual have them."""
        if self.space.residual is None:
            return self.space.subtract(deviations, np.zeros(len(x)), x.shape)
        return self.space.subtract(x + deviations, x, x.shape)


def _expansions(
    flow: _Flow, plan: Plan, jacobian: Derivative, hessian: Derivative
) -> tuple[dict[int, Expansion], dict[int, Exception]]:
    """By the index of each time: its expansion, or why it has none."""
    x, S, rank = flow.mean, flow.prior.S, flow.prior.rank
    count = rank * (rank + 1) // 2 if plan.order == 2 else rank
    directions = stencil(rank, plan.order).directions[:count] if rank else np.zeros((0, 0))
    system = Variational(flow.f, len(x), flow.vectorized, directions, plan.order, jacobian, hessian)
    sigma_points = sigma_offsets(rank, plan.spread)[:-1] if plan.spread and rank else np.zeros((0, rank))
    start = np.column_stack([x, S, np.zeros((len(x), count * (plan.order == 2))), S @ sigma_points.T])
    expansions: dict[int, Expansion] = {}
    failures: dict[int, Exception] = {}
    try:
        for k, snapshot in enumerate(integrate(system, start, flow.times, flow.max_step)):
            try:
                expansions[k] = _expansion(flow, snapshot, plan)
            except Uncheckable as error:
                failures[k] = error
    except IntegrationFailure as error:
        failures |= dict.fromkeys(range(len(expansions) + len(failures), len(flow.times)), error)
    return expansions, failures


def _expansion(flow: _Flow, snapshot: Snapshot, plan: Plan) -> Expansion:
    (x, J, bends, deviations), errors = snapshot
    rank = flow.prior.rank
    H = stencil(rank, 2).tensor(bends) if plan.order == 2 and rank else None
    if flow.space.residual is not None and rank:
        around = stencil(rank, 2)
        offsets = quadratic_map(around.near(_RESIDUAL_STEP), J, np.zeros((len(J), rank**2)) if H is None else H)
        J, bent, _, _ = around.derivatives(flow.apart(x, offsets).T, _RESIDUAL_STEP)
        H = None if H is None else bent
        errors = np.tile(errors.max(axis=1, keepdims=True), len(J)) if len(J) != len(x) else errors
    derivatives = Derivatives(J, H, noise=errors[0] + errors[1], J_error=errors[1], H_error=errors[2])
    if plan.spread and rank:
        slope, bend = sigma_parts(flow.apart(x, deviations.T).T, plan.spread)
        derivatives = derivatives._replace(value=x, slope=slope, bend=bend, spread=plan.spread)
    expansion = expand(Propagation(None, flow.mean, flow.prior, Noise(None, "noise")), derivatives)
    if not expansion.leak:
        require_precision(expansion.root.in_sigmas(errors[1]), 1.0)
        require_precision(
            expansion.root.in_sigmas(errors[2]), 0.0 if expansion.white_H is None else norm(expansion.white_H)
        )
    return expansion
