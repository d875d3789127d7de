"""Put a fit and its findings into the words that an engineer would use."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._measures.states import listed
from .._records.fit import Finding, Fit
from .._records.text import counted, number, sentence, wrapped
from .._records.views import as_text

# The most sensors whose blind spots are named, and the most states that are named as what a sensor reads.
_UNSEEN, _READS = 4, 2
# An error counts as changed below this share of what it was.
_HELPS = 0.95
# A remedy makes things worse if it adds this much risk.
_WORSE = 0.03


@as_text.register
def explain_fit(fit: Fit) -> str:
    return wrapped(fit_sentences(fit))


@as_text.register
def explain_finding(finding: Finding) -> str:
    return wrapped([_told(finding, None)])


def subject_of(fit: Fit) -> str:
    return (fit.name or "the filter") + (f" ({fit.origin})" if fit.origin else "")


def fit_sentences(fit: Fit) -> list[str]:
    if fit.risk is None:
        return [sentence(f"No fit was made, as {fit.reason}")]
    fault = "" if fit.fault is None else sentence(_capital(fit.fault))
    if not fit.findings and not fit.flagged:
        return [
            f"The filter's own model will do for its {counted(fit.updates, 'update')}.",
            unseen_sentence(fit),
            *fit.notes,
        ]
    outside = f"In the world that fits best, the truth is outside the 99% ellipsoid {percent(fit.risk)} of the time"
    over = fit.limit is not None and fit.risk > fit.limit
    lines = [fault, outside + f", where the limit is {fit.limit or 0:.0%}" * over + "."]
    lines += [_told(finding, fit.risk) for finding in fit.findings]
    if sum(finding.risk_after is not None for finding in fit.findings) > 1 and fit.risk_after is not None:
        lines.append(f"With all of these changes, the risk is {percent(fit.risk_after)}.")
    return [*lines, unseen_sentence(fit), *fit.notes]


def unseen_sentence(fit: Fit) -> str:
    spots: dict[str, list[str]] = {}
    for sensor, kind, component, size in sorted(fit.unseen, key=lambda spot: spot[1]):
        unit = _time_unit(fit.timed, size) if kind == "delay" else "" if component is None else f" in z[{component}]"
        spots.setdefault(sensor, []).append(f"no {kind} over {_size(size)}{unit}")
    parts = [f"sensor {sensor} has {listed(each)}" for sensor, each in list(spots.items())[:_UNSEEN]]
    parts += [f"likewise {counted(len(spots) - _UNSEEN, 'more sensor')}"] * (len(spots) > _UNSEEN)
    return f"This holds only if {', and '.join(parts)}: the innovations cannot show that." if parts else ""


def percent(share: float) -> str:
    return "under 1%" if share < 0.005 else f"{share:.0%}"


def _told(finding: Finding, risk: float | None) -> str:
    found, remedy = _WORDS[finding.kind](finding)
    text = f"{_capital(found)}."
    if finding.kind == "R" and finding.value < 1 and finding.rival is not None and finding.rival.kind == "colour":
        return (
            f"{text} But a slow, coloured error of the size that R has fits as well, as from a receiver that smooths "
            f"its fixes. The risk would then be {percent(finding.rival_risk or 0.0)}, and a smaller R would make it "
            "worse. Make R smaller only if you know that this sensor's errors are independent."
        )
    text += f" {remedy}{_effect(finding, risk)}."
    if finding.kind == "colour" and finding.setting is not None:
        text += f" Without that state, it takes R times {_size(finding.setting)} to cover the error."
    if finding.kind == "delay":
        text += " The delay is against the filter's other sources, so it may be those that have the wrong time."
    if finding.rival is not None:
        text += f" It fits about as well that {_WORDS[finding.rival.kind](finding.rival)[0]}"
        text += f", and the risk is then {percent(finding.rival_risk or 0.0)}."
    return text


def _effect(finding: Finding, risk: float | None) -> str:
    if finding.risk_after is None:
        return ""
    falls = risk is not None and risk > finding.risk_after + 0.01
    after = percent(finding.risk_after)
    if risk is not None and finding.risk_after > risk + _WORSE:
        return f", but only together with the other changes: alone, that raises the risk to {after}"
    text = f": the risk falls from {percent(risk)} to {after}" if falls and risk else f": the risk is then {after}"
    if finding.helps is not None and finding.helps[2] < _HELPS * finding.helps[1]:
        state, before, now = finding.helps
        text += f", and the rms error of {state} {'' if falls else 'falls '}from {before:.3g} to {now:.3g}"
    return text


def _factor(finding: Finding, name: str) -> tuple[str, str]:
    value, sigma = finding.value, finding.sigma
    if value >= 1:
        found = f"{name} is {_size(value)} times too small{_doubt(sigma)}"
    elif value > sigma or math.isnan(sigma):
        found = f"{name} is {_size(1 / value)} times too large{_doubt(sigma / value**2)}"
    else:
        found = f"{name} is far too large: the data cannot tell the true one from zero"
    return found, f"Multiply it by {_size(finding.setting or value)}"


def _process_noise(finding: Finding) -> tuple[str, str]:
    states = listed(finding.states)
    if finding.form == "noise":
        found = f"the state {states} has no process noise, but wanders by a variance of {finding.value:.3g} a predict"
        return found + _doubt(finding.sigma), "Add that to its entry on the diagonal of Q"
    return _factor(finding, f"the Q of {states}" if states else "Q")


def _colour(finding: Finding) -> tuple[str, str]:
    coloured, white = (", ".join(f"{each:.3g}" for each in part) for part in (finding.coloured, finding.white))
    time = f"{_size(finding.value)}{_time_unit(finding.timed, finding.value)}"
    found = f"{_about(finding)} has a coloured error of σ = {coloured}, which lasts about {time}{_doubt(finding.sigma)}"
    return found, f"Add a Gauss–Markov state with that σ and time constant, and leave a σ of {white} in R"


def _bias(finding: Finding) -> tuple[str, str]:
    size, high = f"{abs(finding.value):.3g}", finding.value > 0
    found = f"{_about(finding)} reads {size} too {'high' if high else 'low'}{_doubt(finding.sigma)}"
    return found, f"{f'Subtract {size} from' if high else f'Add {size} to'} its readings, or estimate that as a state"


def _scale(finding: Finding) -> tuple[str, str]:
    s, sigma, factor = finding.value, finding.sigma, _near_one(1 + finding.value)
    how = f"{100 * abs(s):.2g}% too {'high' if s > 0 else 'low'}{_doubt(100 * sigma, '%')}"
    how = how if abs(s) < 0.5 else f"{factor} times what the model says{_doubt(sigma)}"
    return f"{_about(finding)} reads {how}", f"Divide its readings by {factor}"


def _delay(finding: Finding) -> tuple[str, str]:
    size = f"{abs(finding.value):.3g}{_time_unit(finding.timed, abs(finding.value))}"
    late, stamp = ("late", "earlier") if finding.value > 0 else ("early", "later")
    return f"{_about(finding)} is {size} {late}{_doubt(finding.sigma)}", f"Stamp its readings {size} {stamp}"


def _input(finding: Finding) -> tuple[str, str]:
    states, value = listed(finding.states), finding.value
    if finding.form == "edit":
        way = {1: ", always upwards", -1: ", always downwards"}.get(int(finding.setting or 0), "")
        found = f"the state {states} is edited between steps{way}, as by a clamp, and the truth does not go with it"
        return found, "Take that edit out, or widen its limit"
    if finding.form == "drift":
        per = "unit of time" if finding.timed else "predict"
        found = f"the state {states} drifts by {value:.3g} a {per} beyond what the model says{_doubt(finding.sigma)}"
        return found, "Add that to the model, or estimate it as a state"
    factor = _near_one(1 + value)
    found = f"the change of {states} in a predict is {factor} times what the model says{_doubt(finding.sigma)}"
    return found, f"Check the units and the calibration of that input, and multiply the change by {factor}"


def _repeat(finding: Finding) -> tuple[str, str]:
    found = f"each reading of {_about(finding)} is fused {finding.value:.3g} times{_doubt(finding.sigma)}"
    return found, "Fuse a reading only when it is new"


def _unexplained(finding: Finding) -> tuple[str, str]:
    if finding.form == "start":
        found = f"the first error was far outside the first P, as if that were {_size(finding.value)} times too small"
        return f"{found}, and it has not faded", "Start from a better x, or multiply the first P by that"
    how = {"large": "too large", "correlated": "correlated in time"}.get(finding.form or "", "too large in bursts")
    found = f"the best fit leaves the innovations of {_about(finding)} {how}"
    return (
        f"{found}, at a mean NIS of {finding.value:.3g}{_doubt(finding.sigma)} where 1 is ideal",
        "No cause that the fit knows explains that, so its other findings are only the closest. Look at fit.plot()",
    )


# For each kind: what was found, and what to change.
_WORDS: dict[str, Callable[[Finding], tuple[str, str]]] = {
    "Q": _process_noise,
    "R": lambda finding: _factor(finding, f"the R of {_about(finding)}"),
    "colour": _colour,
    "bias": _bias,
    "scale": _scale,
    "delay": _delay,
    "input": _input,
    "repeat": _repeat,
    "unexplained": _unexplained,
}


def _about(finding: Finding) -> str:
    """A sensor that is only a matrix is known by what it reads."""
    unnamed = (finding.sensor or "").partition(" ")[0] == "H" and 0 < len(finding.reads) <= _READS
    return _sensor(finding.sensor, finding.component) + f" (of {listed(finding.reads)})" * unnamed


def _sensor(name: str | None, component: int | None) -> str:
    return f"sensor {name}" if component is None else f"z[{component}] of sensor {name}"


def _capital(text: str) -> str:
    return text if text.startswith("z[") else text[0].upper() + text[1:]


def _doubt(sigma: float, unit: str = "") -> str:
    return "" if math.isnan(sigma) else f" (± {_size(sigma)}{unit})"


def _size(value: float) -> str:
    return number(float(f"{value:.2g}"))


def _near_one(factor: float) -> str:
    """With the digits that show three of its distance from one, or of itself if it is near zero."""
    return f"{factor:.{2 + max(math.ceil(-math.log10(abs(factor - 1) or 1.0)), 1)}g}"


def _time_unit(timed: bool, value: float) -> str:
    return " time units" if timed else " predict" + "s" * (f"{value:.3g}" != "1")
