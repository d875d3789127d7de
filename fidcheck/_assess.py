"""Judge a propagation: its measures against the limits, and the causes of what fails."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ._arrays import Array, row_norms, square_norm
from ._blame import along_states, bending_states, leading, leaking_outputs, names_for, suffering_outputs
from ._explain import listed
from ._frame import Frame, worst_entry
from ._limits import passed
from ._measures import bend_gap, measure, slope_gap
from ._model import ModelFailure
from ._moments import Moments
from ._report import CAUSES, Frozen
from ._settings import Settings

# A fault smaller than this, in σ, is not worth a sentence.
NOTABLE = 1e-3


class Claim(NamedTuple):
    """The Jacobian that LinCov was given, and what the user calls it."""

    name: str
    matrix: Array


def labels(settings: Settings, n: int, m: int, state_to_state: bool) -> tuple[list[str], list[str]]:
    """The names of the inputs and of the outputs."""
    states = names_for(n, settings.state_names, "x")
    return states, states[:m] if state_to_state else names_for(m, None, "z")


def assess(
    frame: Frame,
    moments: Moments,
    settings: Settings,
    claim: Claim | None = None,
    state_to_state: bool = False,
) -> dict[str, Any]:
    """The fields of a report."""
    values, axes = measure(frame, moments, settings.measures)
    if any(map(math.isnan, values.values())):
        raise OverflowError("the measures overflow")
    limits, dimension = settings.limits, frame.root.rank
    exceeded = passed(values, limits, dimension)
    found: dict[str, Any] = {"status": "ok", "dimension": dimension, "directions": Frozen(axes.directions), **values}
    if moments.standard_errors and not frame.leak:
        found["standard_errors"] = Frozen({k: v for k, v in moments.standard_errors.items() if k in values})
    missed = None if exceeded else _missed_by_second_order(frame, settings)
    if not exceeded and missed is None and frame.mismatch is None and frame.offset is None:
        return found

    sizes = _sizes(frame, moments)
    causes = {
        cause
        for cause, limit in [("jacobian", "jacobian"), ("model", "offset")]
        if sizes[cause] > limits.get(limit, math.inf)
    }
    if exceeded:
        causes |= {cause for cause, size in sizes.items() if size > max(sizes.values()) / 2} or {"nonlinearity"}
    states, outputs = labels(settings, len(frame.problem.mean), len(frame.J), state_to_state)
    if "nonlinearity" in causes:
        harm = leaking_outputs(frame) if frame.leak else suffering_outputs(frame.root, moments)
        found.update(states=leading(bending_states(frame), states), outputs=leading(harm, outputs))
    notes = []
    if missed is not None:
        causes.add("nonlinearity")
        found["states"] = leading(along_states(frame.problem.prior, missed), states)
        notes.append(
            f"the model bends along {listed(found['states'])} at a higher order than the measures see: its sigma "
            f"points lie up to {row_norms(missed.T).max() * frame.spread:.2g} σ off. MonteCarlo can measure it"
        )
    if sizes["jacobian"] > NOTABLE or "jacobian" in causes:
        notes.append(describe_jacobian(frame, claim, settings, state_to_state))
    if sizes["model"] > 10 * NOTABLE or "model" in causes:
        notes.append(
            f"the filter's new mean is not fx(x): it lies {sizes['model']:.2g} σ away. "
            "Either fx is not the filter's model, or x is moved twice, or a state wraps and angles= is missing"
        )
    if notes:
        found["reason"] = ". Also, ".join(notes)
    if causes:
        found.update(status="flagged", causes=ordered(causes), exceeded=exceeded)
    return found


def _missed_by_second_order(frame: Frame, settings: Settings) -> Array | None:
    """``x + x⁴`` at 0 moves no measure. Its sigma points show it, and are held to the limit of ``wussadl``."""
    limit = settings.limits.get("wussadl")
    if limit is None or settings.method._order != 2 or "wussadl" not in settings.measures:
        return None
    gap = bend_gap(frame)
    return gap if square_norm(gap) > limit**2 and row_norms(gap.T).max() > limit else None


def ordered(causes: set[str]) -> tuple[str, ...]:
    return tuple(cause for cause in CAUSES if cause in causes)


def _sizes(frame: Frame, moments: Moments) -> dict[str, float]:
    """By how many σ each cause misplaces the output."""
    wrong = 0.0 if frame.mismatch is None else square_norm(frame.mismatch)
    if frame.problem.implied_noise:
        wrong = frame.shortfall**2
    gap = slope_gap(frame) if frame.mismatch is None else slope_gap(frame) - frame.mismatch
    bent = square_norm(gap) + square_norm(moments.d) + abs(float((moments.C - frame.linear_covariance).trace()))
    if frame.leak:
        error = 0.0 if frame.noise is None else frame.noise * frame.gains[0]
        wrong, bent = (math.inf, 0.0) if frame.root.leaks(frame.J, error) else (wrong, 1e300)
    offset = 0.0 if frame.offset is None else square_norm(frame.offset)
    return {
        "nonlinearity": math.sqrt(bent),
        "jacobian": math.sqrt(min(wrong, 1e300)),
        "model": math.sqrt(offset),
    }


def describe_jacobian(frame: Frame, claim: Claim | None, settings: Settings, state_to_state: bool) -> str:
    if claim is None:
        return "the new P is smaller than the model's Jacobian alone would make it, so the filter's Jacobian is wrong"
    states, outputs = labels(settings, len(frame.problem.mean), len(frame.J), state_to_state)
    i, j, claimed, true = worst_entry(frame, claim.matrix)
    return (
        f"the Jacobian does not match the model: {claim.name}[{i}, {j}] is {claimed:.6g}, but the derivative of "
        f"{outputs[i]} by {states[j]} is {true:.6g}. Check that entry, and that it is evaluated before x moves"
    )


def unchecked(error: Exception) -> dict[str, Any]:
    """The fields of a report on what could not be checked."""
    return {
        "status": "unchecked",
        "causes": ("model",) if isinstance(error, ModelFailure) else (),
        "reason": str(error),
    }
