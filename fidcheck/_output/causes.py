"""Each kind of finding in the words that an engineer would use: the cause, and what to change if it is true."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from .._measures.states import listed
from .._records.fit import Finding
from .._records.text import counted, number

# The most states that are named as what a sensor reads, and the most steps that are listed.
_READS, _STEPS = 2, 6
_LEAVE_OUT = "leave that row out of z, H and R when it has no new reading"


def cause_of(finding: Finding) -> str:
    return _WORDS[finding.kind](finding)[0] + when(finding.since, finding.until)


def remedy_for(finding: Finding) -> str:
    passing = (finding.since, finding.until) != (None, None) and finding.kind not in ("time", "repeat", "unexplained")
    remedy = _WORDS[finding.kind](finding)[1]
    return f"in that stretch, {remedy}" if passing else remedy


def when(since: int | None, until: int | None) -> str:
    if since is None:
        return "" if until is None else f", until step {until}"
    return f", from step {since} on" if until is None else f", from step {since} to {until}"


def _factor(finding: Finding, name: str) -> tuple[str, str]:
    value, sigma = finding.value, finding.sigma
    if value >= 1:
        found = f"{name} is {rounded(value)} times too small{_doubt(sigma)}"
    elif value > sigma or math.isinf(sigma):
        found = f"{name} is {rounded(1 / value)} times too large{_doubt(sigma / value**2)}"
    else:
        found = f"{name} is far too large: the data cannot tell the true one from zero"
    return found, f"multiply it by {rounded(finding.setting or value)}"


def _process_noise(finding: Finding) -> tuple[str, str]:
    states = listed(finding.states)
    if finding.form == "noise":
        found = f"the state {states} gains a variance of {finding.value:.3g} in each predict, beyond its Q"
        return found + _doubt(finding.sigma), f"add {finding.value:.3g} to its entry on the diagonal of Q"
    return _factor(finding, f"the Q of {states}" if states else "Q")


def _colour(finding: Finding) -> tuple[str, str]:
    coloured, white = (", ".join(f"{each:.3g}" for each in part) for part in (finding.coloured, finding.white))
    time = f"{rounded(finding.value)}{time_unit(finding.timed, finding.value)}"
    found = f"{about(finding)} has a coloured error of σ = {coloured}, which lasts about {time}{_doubt(finding.sigma)}"
    return found, f"add a Gauss–Markov state with that σ and time constant, and leave a σ of {white} in R"


def _bias(finding: Finding) -> tuple[str, str]:
    amount, high = f"{abs(finding.value):.3g}", finding.value > 0
    found = f"{about(finding)} reads {amount} too {'high' if high else 'low'}{_doubt(finding.sigma)}"
    return (
        found,
        f"{f'subtract {amount} from' if high else f'add {amount} to'} its readings, or estimate that as a state",
    )


def _scale(finding: Finding) -> tuple[str, str]:
    s, sigma, factor = finding.value, finding.sigma, _near_one(1 + finding.value)
    how = f"{100 * abs(s):.2g}% too {'high' if s > 0 else 'low'}{_doubt(100 * sigma, '%')}"
    how = how if abs(s) < 0.5 else f"{factor} times what the model says{_doubt(sigma)}"
    return f"{about(finding)} reads {how}", f"divide its readings by {factor}"


def _delay(finding: Finding) -> tuple[str, str]:
    span = f"{abs(finding.value):.3g}{time_unit(finding.timed, abs(finding.value))}"
    late, stamp = ("late", "earlier") if finding.value > 0 else ("early", "later")
    return f"{about(finding)} is {span} {late}{_doubt(finding.sigma)}", f"stamp its readings {span} {stamp}"


def _input(finding: Finding) -> tuple[str, str]:
    states, value = listed(finding.states), finding.value
    if finding.form == "edit":
        way = {1: ", always upwards", -1: ", always downwards"}.get(int(finding.setting or 0), "")
        found = f"the state {states} is edited between steps{way}, as by a clamp, and the truth does not go with it"
        return found, "take that edit out, or widen its limit"
    if finding.form == "drift":
        found = f"the state {states} drifts by {value:.3g} {_per(finding)} beyond what the model says"
        return found + _doubt(finding.sigma), "add that to the model, or estimate it as a state"
    factor = _near_one(1 + value)
    found = f"the change of {states} in a predict is {factor} times what the model says{_doubt(finding.sigma)}"
    return found, f"check the units and the calibration of that input, and multiply the change by {factor}"


def _repeat(finding: Finding) -> tuple[str, str]:
    leave_out = "fuse a reading only when it is new" if finding.component is None else _LEAVE_OUT
    if finding.form == "zero":
        return (
            f"{about(finding)} is exactly zero in {finding.value:.0%} of its updates, and is fused all the same",
            leave_out,
        )
    if finding.form == "stuck":
        return f"{about(finding)} is stuck at one value, which is fused again and again", leave_out
    found = f"each reading of {about(finding)} is fused {finding.value:.3g} times{_doubt(finding.sigma)}"
    return found, leave_out


def _axes(finding: Finding) -> tuple[str, str]:
    if finding.form == "sign":
        return f"{about(finding)} has the opposite sign to its model", "flip the sign of its readings"
    both = f"z[{finding.component}] and z[{finding.other}] of {about(replace(finding, component=None))}"
    if finding.form == "swap":
        return f"{both} are swapped", "swap them back"
    angle = f"{math.degrees(finding.value):.3g}°"
    found = f"{both} are turned by {angle}{_doubt(math.degrees(finding.sigma), '°')}, from the first towards the second"
    return found, f"turn them back by {angle}, or correct how the sensor is mounted"


def _wander(finding: Finding) -> tuple[str, str]:
    per = _per(finding)
    if finding.form == "ramp":
        found = f"{about(finding)} drifts by {finding.value:.3g} {per}{_doubt(finding.sigma)}"
        return found, "take that drift off its readings, or estimate its bias and that bias's rate as states"
    found = f"{about(finding)} wanders, by a variance of {finding.value:.3g} {per}{_doubt(finding.sigma)}"
    return found, f"add a state for its bias, with a Q of {finding.value:.3g} {per}"


def _outliers(finding: Finding) -> tuple[str, str]:
    found = f"{finding.value:.1%} of the readings of {about(finding)} are outliers{_at(finding)}, and they are fused"
    gate = f"gate them: skip a reading whose innovation is over {finding.setting or 0:g} σ"
    return found, f"{gate}, unless the last three were skipped too"


def _jump(finding: Finding) -> tuple[str, str]:
    state = listed(finding.states)
    found = f"the state {state} jumps by about {rounded(finding.value)}{_at(finding)}, which Q does not allow for"
    variance = rounded(finding.setting or 0.0)
    return found, f"before you fuse a reading of it that is over 7 σ off, add {variance} to its variance in P"


def _conversion(finding: Finding) -> tuple[str, str]:
    found = (
        f"the R of {about(finding)} moves with each reading's own noise, as when range and bearing are converted to x "
        "and y, and R is linearised at the reading"
    )
    return found, "fuse the readings as they come, with h for the conversion, or take R at the predicted reading"


def _at(finding: Finding) -> str:
    steps = [*finding.steps[:_STEPS], *["later"] * (len(finding.steps) > _STEPS)]
    return f", at step{'s' * (len(steps) > 1)} {listed(steps)}" * bool(steps)


def _shared(finding: Finding) -> tuple[str, str]:
    sensors = listed([finding.sensor or "", *finding.partners])
    found = f"the sensors {sensors} share {finding.value:.0%} of their error{_doubt(100 * finding.sigma, '%')}"
    remedy = f"multiply the R of each by {rounded(finding.setting or 1.0)}, or fuse them as one z with a full R"
    return f"{found}, but are fused as independent", remedy


def _time(finding: Finding) -> tuple[str, str]:
    if finding.form == "backwards":
        found = f"time runs backwards at {counted(int(finding.value), 'step')}"
        return found, "sort the measurements by their times before they are fused, or drop the late ones"
    found = f"the time step varies from {finding.setting or 0:.3g} to {finding.value:.3g}, and F does not"
    return found, "build F and Q from each step's own length"


def _unexplained(finding: Finding) -> tuple[str, str]:
    if finding.form == "start":
        found = f"the first error was far outside the first P, as if that were {rounded(finding.value)} times too small"
        lasts = ", and it has not faded" if finding.until is None else ". That did harm only at first"
        return found + lasts, "start from a better x, or multiply the first P by that"
    how = {"large": "too large", "correlated": "correlated in time"}.get(finding.form or "", "too large in bursts")
    how_large = f", at {rounded(finding.value**0.5)} times their σ" * (finding.form == "large")
    return f"even the best fit leaves the innovations of {about(finding)} {how}{how_large}", "look at fit.plot()"


# For each kind: what was found, and what to change.
_WORDS: dict[str, Callable[[Finding], tuple[str, str]]] = {
    "Q": _process_noise,
    "R": lambda finding: _factor(finding, f"the R of {about(finding)}"),
    "colour": _colour,
    "bias": _bias,
    "scale": _scale,
    "delay": _delay,
    "input": _input,
    "repeat": _repeat,
    "unexplained": _unexplained,
    "axes": _axes,
    "wander": _wander,
    "outliers": _outliers,
    "shared": _shared,
    "time": _time,
    "jump": _jump,
    "conversion": _conversion,
}


def about(finding: Finding) -> str:
    """A sensor that is only a matrix is known by what it reads."""
    unnamed = (finding.sensor or "").partition(" ")[0] == "H" and 0 < len(finding.reads) <= _READS
    return sensor_part(finding.sensor, finding.component) + f" (of {listed(finding.reads)})" * unnamed


def sensor_part(name: str | None, component: int | None) -> str:
    return f"sensor {name}" if component is None else f"z[{component}] of sensor {name}"


def _per(finding: Finding) -> str:
    return "per time unit" if finding.timed else "per filter cycle"


def _doubt(sigma: float, unit: str = "") -> str:
    return "" if not math.isfinite(sigma) else f" (± {rounded(sigma)}{unit})"


def rounded(value: float) -> str:
    return number(float(f"{value:.2g}"))


def _near_one(factor: float) -> str:
    """With the digits that show three of its distance from one, or of itself if it is near zero."""
    return f"{factor:.{2 + max(math.ceil(-math.log10(abs(factor - 1) or 1.0)), 1)}g}"


def time_unit(timed: bool, value: float) -> str:
    """Without times, the unit is the time from one predict to the next."""
    return (" time unit" if timed else " filter cycle") + "s" * (f"{value:.3g}" != "1")
