"""Tell the remedies that were tried on a run, and the line to write."""

from __future__ import annotations

from .._records.remedy import Remedy
from .._records.text import number, percent, sentence, wrapped
from .._records.views import as_text
from .tables import Table

# The most remedies, besides none, that get a row in a summary.
_ROWS = 3
# An error that is larger by this factor is about as good.
_AS_GOOD = 1.15
_ROUGH = "These figures are rough, as the model is far from quadratic. Check them by running again."


@as_text.register
def explain_remedy(remedy: Remedy) -> str:
    if remedy.reason is not None:
        return wrapped([_not_tried(remedy.reason)])
    risks = f"{percent(remedy.risk)} of runs at the last step, and in {percent(remedy.worst_risk)} at the worst"
    lines = [
        f"{_name(remedy)[0].upper()}{_name(remedy)[1:]}: the truth is outside the 99% ellipsoid in {risks}.",
        f"The typical error is {number(remedy.error)} times as large as it is now." * (remedy.kind != "none"),
        f"That does not hold the risk under its limit of {percent(remedy.limit)}." * (not remedy.holds),
        *_what_to_write(remedy),
        f"It was tried on steps {remedy.since} to {remedy.until}.",
        _ROUGH * remedy.rough,
    ]
    return wrapped(lines)


def remedy_lines(remedies: tuple[Remedy, ...], full: bool = False) -> list[str]:
    """A table of the best few, and what to do."""
    if not remedies:
        return [_not_tried("the monitor has kept no steps of this filter")]
    (none,), others = ([each for each in remedies if (each.kind == "none") == is_none] for is_none in (True, False))
    if none.reason is not None:
        return [_not_tried(none.reason)]
    if none.holds and not full:
        return [_none_needed(none)]
    others = [each for each in others if (each.kind, each.size) != ("start", 1.0)]
    advised = _advised(others)
    shown = others if full else [each for each in others if each is advised or each in others[: _ROWS - 1]]
    shown += [each for each in others if each not in shown][: _ROWS - len(shown)] * (not full)
    rows = [(_name(r), percent(r.risk), percent(r.worst_risk), f"{r.error:.2f}") for r in (none, *shown)]
    table = Table("", (f"Tried on steps {none.since} to {none.until}", "outside", "at worst", "error"), rows)
    advice = [_none_needed(none)] if none.holds else [*_what_to_do(advised), _ROUGH * none.rough]
    return [*(line[2:] for line in table.lines()), *advice]


def _none_needed(none: Remedy) -> str:
    if none.rough:
        return "No remedy could be chosen: the trial shows no harm, but is only rough here. A campaign would tell."
    return f"No remedy is needed: filters like this one keep the risk to {percent(none.worst_risk)} at worst."


def best_remedy(remedies: tuple[Remedy, ...]) -> str:
    """For a study, whose filter is still to be written."""
    best = _advised([each for each in remedies if each.kind != "none"] or list(remedies))
    if not best.holds:
        return f"No change of the filter that was tried keeps its risk under {percent(best.limit)}."
    return f"With {_name(best)}, a filter would keep its risk to {percent(best.worst_risk)}. remedies() has the others."


def _advised(remedies: list[Remedy]) -> Remedy:
    """A better first guess is seldom to be had for the asking, and padding is the least change of the code."""
    changes = [each for each in remedies if each.holds and each.kind != "start"]
    near = (each for each in changes if each.kind == "pad" and each.error <= _AS_GOOD * changes[0].error)
    return next(near, (changes or remedies)[0])


def _what_to_do(remedy: Remedy) -> list[str]:
    if not remedy.holds:
        return [f"None holds the risk under {percent(remedy.limit)}. Measure more often, or change coordinates."]
    first, *rest = _what_to_write(remedy)
    return [f"Do: {first[0].lower()}{first[1:]}", *rest]


def _not_tried(why: str) -> str:
    return sentence(f"No remedy could be tried, as {why}")


def _name(remedy: Remedy) -> str:
    size = f"{remedy.size:g}"
    return {
        "none": "as it is",
        "pad": f"padding by {size}",
        "ukf": f"a UKF with alpha {size}",
        "iterate": f"iterating {size} times",
        "underweight": f"underweighting by {size}",
        "noise": f"Q times {size}",
        "start": f"a first error {size} times as large",
    }[remedy.kind]


def _what_to_write(remedy: Remedy) -> list[str]:
    size = f"{remedy.size:g}"
    match remedy.kind:
        case "pad":
            steps = {"Q": ("predict", "fx"), "R": ("update", "hx")}
            noises = remedy.noises or tuple(steps)
            lines = (
                f"  {k} = monitor.pad({k}0, {size} * fidcheck.nonlinear_noise({steps[k][1]}, x, P))" for k in noises
            )
            when, real = (" and ".join(each) for each in ([steps[k][0] for k in noises], [f"{k}0" for k in noises]))
            return [f"Pad the noise before each {when}, with {real} for what you have now:", *lines]
        case "ukf":
            points = f"  MerweScaledSigmaPoints(n, alpha={size}, beta=2, kappa=3 - n)"
            return ["Use a UKF with these points. Its steps may still be flagged, so judge it by its risk:", points]
        case "iterate":
            return [
                f"Make {size} passes of each update from xi = x, with H and K at xi, and then update P once:",
                "  xi = x + K @ (z - hx(xi) - H @ (x - xi))",
            ]
        case "underweight":
            return [
                "Before each update, with R0 for the R that you have now:",
                f"  R = monitor.pad(R0, {size} * H @ P @ H.T)",
            ]
        case "noise":
            return [
                "Make Q larger once, and tell the monitor which part is real:",
                f"  Q = monitor.pad(Q, ({size} - 1) * Q)",
            ]
        case "start":
            return [
                f"Start from a better first guess, with {size} times the error and {size}² times the P, as from a "
                "batch fit of the first readings. Never shrink P alone: that hides the risk, and makes it worse."
            ]
    return []
