"""Take a track's carried error through one step, and judge it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import EPS, Array, norm, square_norm
from ._assess import ordered
from ._blame import leading, names_for, suffering_outputs
from ._carry import advance, start, widened
from ._damage import Damage
from ._frame import Frame
from ._limits import carried_measures, passed
from ._measures import MOMENT_MEASURES, slope_gap
from ._model import Uncheckable
from ._moments import moment_measures
from ._outcome import Outcome
from ._report import Carried, assemble
from ._root import Root
from ._settings import Settings
from ._track import Track

# Numerical noise in the carried error, in σ²: what is worth following, and what spoils the check.
_FOLLOWED, _SPOILT = 1e-8, 0.1


def carry_through(
    track: Track,
    prior: Root,
    frame: Frame,
    outcome: Outcome,
    index: int,
    settings: Settings,
    sigma_point: bool,
    describe: Callable[[], str],
) -> Carried:
    """``describe`` puts a wrong Jacobian into words."""
    if track._carry is None:
        track._carry, track._damage, track._doubt, track._since = start(prior.rank), Damage(), None, index
    root, carry = outcome.root, track._carry
    # Rounding may have taken a direction from the old P that the new, far smaller one needs.
    if prior.singular and EPS * root.in_sigmas(prior.sigma) ** 2 > 0.01:
        raise Uncheckable("P spans more orders of magnitude than float64 holds. Start from a smaller covariance")
    if frame.leak or (root.singular and _leaks(frame, outcome, prior)):
        return _unbounded(track, frame, outcome, index, settings)
    if outcome.G.shape[1] > prior.rank:
        carry = widened(carry, outcome.G.shape[1] - prior.rank)
    G = root.whiten(outcome.G)
    H = None if outcome.H is None else root.whiten(outcome.H)
    shift = None if outcome.shift is None else root.whiten_vector(outcome.shift)
    carry = advance(carry, G, H, root.whiten(outcome.N), shift)
    moments = carry.moments()
    try:
        values = moment_measures(moments)
    except OverflowError:
        return _unbounded(track, frame, outcome, index, settings)

    G = G[:, : prior.rank]
    _follow_noise(track, frame, outcome, G, values["esmd"] / max(root.rank, 1))
    damage = _faults(track._damage, frame, outcome, G, None if sigma_point else shift, describe)
    if sigma_point and not damage.adapting and (moments.scatter or 0.0) + square_norm(slope_gap(frame)) > 1e-3:
        damage = damage._replace(adapting=True)
    damage = damage.risen_to(values["smdm"] + min(values["mcr"], 1e300) - 1, index)
    track._carry, track._damage = carry, damage

    found: dict[str, Any] = {"dimension": root.rank, "since": track._since, **values}
    exceeded = passed({name: values[name] for name in carried_measures(sigma_point)}, settings.limits, root.rank)
    if exceeded:
        causes = damage.causes(carry, sigma_point)
        names = names_for(len(root.S), settings.state_names, "x")
        found.update(exceeded=exceeded, causes=ordered(causes), steps=damage.steps())
        found["states"] = leading(suffering_outputs(root, moments), names)
        found["reason"] = damage.reason if "jacobian" in causes else None
    return assemble(Carried, found)


def _leaks(frame: Frame, outcome: Outcome, prior: Root) -> bool:
    """Whether the true error reaches where the filter's new P allows none."""
    noise = np.zeros(len(frame.J)) if frame.noise is None else frame.noise * max(frame.gains)
    error = noise if outcome.K is None else np.abs(outcome.K).dot(noise) + 1e-7 * prior.sigma
    return any(outcome.root.leaks(part, error) for part in (outcome.G, outcome.N, outcome.H) if part is not None)


def _unbounded(track: Track, frame: Frame, outcome: Outcome, index: int, settings: Settings) -> Carried:
    track._break(f"the error outgrew the filter's P without bound at step {index}")
    values = dict.fromkeys(MOMENT_MEASURES, math.inf)
    cause = "jacobian" if frame.mismatch is not None else "covariance" if frame.H is None and not frame.leak else None
    rank = outcome.root.rank
    exceeded = passed(values, settings.limits, rank)
    found = {"dimension": rank, "since": track._since, "exceeded": exceeded, "steps": (index,), **values}
    return assemble(Carried, {**found, "causes": (cause or "nonlinearity",) if exceeded else ()})


def _to_state(outcome: Outcome, B: Array) -> Array:
    """An error of the model's output, as a whitened error of the new state."""
    return outcome.root.whiten(B if outcome.K is None else outcome.K.dot(B))


def _follow_noise(track: Track, frame: Frame, outcome: Outcome, G: Array, size: float) -> None:
    rank = frame.J.shape[1]
    gain = rank * frame.gains[0] ** 2 + rank * rank * frame.gains[1] ** 2
    if track._doubt is None and gain * frame.white_noise**2 < _FOLLOWED:
        return
    doubt = np.zeros((len(G), len(G))) if track._doubt is None else G.dot(track._doubt).dot(G.T)
    if frame.noise is not None:
        fresh = _to_state(outcome, np.diag(frame.noise))
        doubt += gain * fresh.dot(fresh.T)
    total = float(doubt.trace())
    if total > _SPOILT * max(size, 1.0):
        raise Uncheckable(
            f"the model's rounding or solver tolerance has built up to {math.sqrt(total):.2g} σ in the carried "
            "check. Compute in float64, tighten the solver or shift the origin"
        )
    track._doubt = doubt if total > _FOLLOWED else None


def _faults(
    damage: Damage, frame: Frame, outcome: Outcome, G: Array, shift: Array | None, describe: Callable[[], str]
) -> Damage:
    if damage.misplaced is not None or shift is not None:
        before = np.zeros(len(G)) if damage.misplaced is None else G.dot(damage.misplaced)
        damage = damage._replace(misplaced=before if shift is None else before - shift)
    size = 0.0
    if frame.problem.implied_noise:
        size = frame.shortfall
    elif frame.mismatch is not None:
        size = norm(_to_state(outcome, frame.root.S.dot(frame.mismatch)))
    if size > max(1.5 * damage.worst, 1e-6):
        damage = damage._replace(worst=size, reason=describe())
    return damage._replace(wrong=damage.wrong + size) if size else damage
