"""Put a report into plain sentences."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ._limits import ceiling

if TYPE_CHECKING:
    from ._report import Carried, Record, Report

_MEANING = {
    "smdm": "squared shift of the mean, in σ",
    "esmd": "expected NEES",
    "mcr": "worst ratio of true and reported variance",
    "esmdole": "squared linearisation error, in σ",
    "wussadl": "error of the slope across the spread, in σ",
    "wussos": "largest second-order stretch",
    "wussolc": "largest change of the Jacobian",
    "skewness": "in the worst direction",
    "kurtosis": "excess, in the worst direction",
}
_REMEDY = {
    None: "A smaller covariance, a shorter span, coordinates in which the model is more nearly linear, "
    "or a Gaussian mixture would help.",
    "predict": "A UKF, more frequent measurements or a smaller initial covariance would help.",
    "update": "A UKF, an iterated update, underweighting (a larger R) or a better first estimate would help.",
    "carried": "A UKF, a smaller initial covariance or more process noise in those steps would help.",
    "own P": "Check how the filter forms P from its gain, Q and R, and whether P is rescaled between steps.",
    "own sums": "Check that the sigma points are redrawn after Q is added. With a tiny alpha, or a state far from "
    "the origin, the filter's own sums lose their digits.",
    "sigma": "More frequent measurements, better coordinates, or a Gaussian mixture or particle filter would help.",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"


def moment(time: float) -> str:
    """Six digits, or all down to the millisecond of a time such as GPS seconds."""
    return f"{time:.6g}" if abs(time) < 1000 else f"{round(time, 3):.16g}"


def listed(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _sentence(text: str) -> str:
    return text if text.endswith(".") else text + "."


def _breaches(values: Report | Carried, limits: Mapping[str, float]) -> str:
    """One in full, by preference the one that is a NEES, and the others in brief."""
    (name, value, limit), *others = (
        (name, number(getattr(values, name)), number(ceiling(name, limits[name], values.dimension or 0)))
        for name in sorted(values.exceeded, key=lambda name: name != "esmd")
    )
    also = listed([f"{name} at {value} (limit {limit})" for name, value, limit in others])
    return f"{name} is {value}, over its limit of {limit} ({_MEANING[name]})." + (also and f" Also over: {also}.")


def _one_step(report: Report, subject: str) -> list[str]:
    """What was found in this propagation alone."""
    carried = getattr(report, "carried", None)
    if report.status == "unchecked" or (carried and report.dimension is None):
        return [_sentence(f"Not checked: {report.reason}")]
    if report.flagged and not report.exceeded and not (carried and carried.flagged):
        return [_sentence(f"Fault: {report.reason}")]
    sentences = []
    if report.exceeded and report.states:
        sentences.append(f"{subject} is too nonlinear for LinCov: {_breaches(report, report.limits)}")
        sentences.append(f"The model bends along {listed(report.states)}, and it shows in {listed(report.outputs)}.")
    elif report.exceeded:
        sentences.append(f"{subject} is not what LinCov says: {_breaches(report, report.limits)}")
    else:
        sentences.append(f"{subject} alone is within its limits." if carried else f"{subject} is within its limits.")
    if any(getattr(report, name) == math.inf for name in report.exceeded if name != "mcr"):
        sentences.append("The output spreads in a direction where LinCov gives it no variance at all.")
    if report.reason:
        sentences.append(_sentence(f"Note: {report.reason}"))
    return sentences


def explain_report(report: Report) -> str:
    sentences = _one_step(report, "This propagation")
    if report.time is not None:
        sentences.insert(0, f"At t = {moment(report.time)}:")
    if "nonlinearity" in report.causes:
        sentences.append(_REMEDY[None])
    return " ".join(sentences)


def heading(record: Record) -> str:
    when = "" if record.time is None else f", t = {moment(record.time)}"
    return f"Step {record.index} ({record.kind}{when}{'' if record.track is None else ', ' + record.track})"


def explain_record(record: Record) -> str:
    lines = [f"{heading(record)}: {record.status}.", " ".join(_one_step(record, "This step"))]
    carried = record.carried
    if record.restart:
        lines.append(f"The carried check restarted here, because {record.restart}.")
    if carried is not None:
        lines.append(_untrusted(record, carried) if carried.flagged else _trusted(record, carried))
    coping = record.sigma_point and carried is not None and not carried.flagged
    if "nonlinearity" in record.causes and not coping:
        lines.append(_REMEDY["sigma" if record.sigma_point else record.kind if record.states else "carried"])
    if carried is not None and "covariance" in carried.causes:
        lines.append(_REMEDY["own sums" if record.sigma_point else "own P"])
    return "\n".join(lines)


def _forecast(carried: Carried) -> str:
    return f"the forecast mean NEES is {number(carried.esmd)}, where {carried.dimension} is ideal"


def _trusted(record: Record, carried: Carried) -> str:
    coping = "The sigma-point filter is coping with it. " if record.sigma_point and record.states else ""
    return f"{coping}The filter's covariance holds since step {carried.since}: {_forecast(carried)}."


def _untrusted(record: Record, carried: Carried) -> str:
    culprits = {
        "nonlinearity": "curvature",
        "jacobian": "a wrong Jacobian",
        "covariance": "a P that does not follow from the model and its noise",
        "model": "a mean that is not the model's",
    }
    steps = f"mostly at step{'s' * (len(carried.steps) > 1)} {listed(carried.steps)}, " if carried.steps else ""
    sentences = [
        f"The filter's covariance can no longer be trusted: {_forecast(carried)}.",
        f"Carried {_breaches(carried, record.limits)}",
        f"The damage was done {steps}by {listed([culprits[cause] for cause in carried.causes])}.",
    ]
    if carried.states:
        sentences.append(f"It shows most in {listed(carried.states)}.")
    if carried.reason and carried.reason != record.reason:
        sentences.append(_sentence(f"At its worst, {carried.reason}"))
    return " ".join(sentences)
