"""Fit one filter, or the short tracks of one line together. Start reading at `fit_world`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array
from .._math.chi_square import IDEAL_RISK
from .._measures.limits import DEFAULT_LIMITS
from .._measures.states import Labels
from .._probing.errors import describe
from .._progress import progress
from .._records.fit import FAILED, Curves, Finding, Fit
from .._records.text import counted, number
from .error_model import ErrorModel, error_model
from .findings import Findings
from .harm import Harm, find_harm
from .residuals import Residuals, residuals, unexplained
from .search import CLOSE, Found, search
from .shadow import innovations, log_likelihood
from .subjects import Subject
from .terms import Term, Terms

# The time constants of the slow errors that are tried against a small R, in lengths of the run.
_SLOW_TIMES = (0.03, 0.1, 0.3, 1.0, 10.0)
# A smaller R is only safe if every slow error fits worse by this much.
_SLOW_MARGIN = 2 * CLOSE


class Fitted(NamedTuple):
    fit: Fit
    # As in `Found`. It says how soon more data could bring another finding.
    nearest_miss: float = 1.0


def fit_subject(subject: Subject, limit: float | None) -> Fitted:
    """Never raises: a failure gives a `Fit` that says so."""
    plain = Fit(
        name=subject.name,
        origin=subject.origin,
        tracks=len(subject.labels),
        updates=subject.updates,
        notes=subject.notes,
        limit=limit,
    )
    if subject.refusal is not None:
        return Fitted(replace(plain, reason=subject.refusal))
    try:
        with np.errstate(all="ignore"), progress("pass", title="fidcheck: fitting the world") as advance:
            return fit_world(subject, plain, advance)
    except Exception as error:
        return Fitted(replace(plain, reason=f"{FAILED} with {describe(error)}"))


def fit_world(subject: Subject, plain: Fit, advance: Callable[[int], object]) -> Fitted:
    model = error_model(subject.stretches)
    terms, names = Terms(model), Labels(subject.state_names, True).states(model.n)
    found = search(terms, advance)
    left, slow_errors = _check(terms, found)
    rest = unexplained(model, left)

    findings = Findings(terms, found, names, slow_errors)
    harm = find_harm(terms, findings.questions(), 1.0 if rest is None else max(rest.value, 1.0))
    if not math.isfinite(harm.as_it_is.risk + found.best.merit):
        raise FloatingPointError("the shadow filter's numbers are not finite")
    limit = plain.limit if plain.limit is not None and IDEAL_RISK < plain.limit < 1 else DEFAULT_LIMITS["fit"]
    told = _with_unexplained(findings.told(harm, limit), rest)
    fit = replace(
        plain,
        risk=harm.as_it_is.risk,
        findings=told,
        risk_after=harm.remedies["all"].risk if told else None,
        unseen=tuple(findings.unseen(harm, limit)),
        notes=(*plain.notes, *_remarks(model, findings.first_factor(), told)),
        timed=model.timed,
        curves=_curves(model, left, harm, names),
    )
    return Fitted(fit, found.nearest_miss)


def _check(terms: Terms, found: Found) -> tuple[Residuals, dict[Term, tuple[Term, Array]]]:
    """The innovations before and after the fit, and for a generous R a slow error that fits as well.

    A receiver that smooths its fixes looks like a sensor with less noise than its R says.
    """
    world, slow = found.best.world, _slow_errors(terms, found)
    worlds = terms.worlds(np.transpose([terms.neutral, world, *(each for _, _, each in slow)]))
    blocks = list(innovations(terms.model, worlds))
    likelihoods = np.sum([log_likelihood(*block) for block in blocks], axis=0)
    before, after = np.concatenate([values[:, :2] / np.sqrt(variances[:, :2]) for values, variances in blocks]).T
    rivals = {}
    for k in np.argsort(likelihoods[2:]):
        if likelihoods[2 + k] > likelihoods[1] - _SLOW_MARGIN:
            rivals[slow[k][0]] = slow[k][1:]
    return residuals(terms.model, before, after), rivals


def _slow_errors(terms: Terms, found: Found) -> list[tuple[Term, Term, Array]]:
    """For each R that is found too large: the worlds in which the rest of its variance is there, but slow."""
    slow = []
    for term in terms.all:
        factor = found.best.world[term.parameters[0]]
        colour = next((each for each in terms.all if (each.kind, each.sensor) == ("colour", term.sensor)), None)
        if term.kind == "R" and factor < 1 and colour is not None:
            for time in _SLOW_TIMES:
                world = found.best.world.copy()
                world[list(colour.parameters[:2])] = 1 - factor, math.log(time * terms.model.duration)
                slow.append((term, colour, world))
    return slow


def _with_unexplained(findings: list[Finding], rest: Finding | None) -> tuple[Finding, ...]:
    """More noise soaks up any misfit, so what is unexplained comes before it."""
    if rest is None:
        return tuple(findings)
    place = next((k for k, each in enumerate(findings) if each.kind in ("Q", "R", "colour")), len(findings))
    return (*findings[:place], rest, *findings[place:])


def _remarks(model: ErrorModel, first_factor: float, told: tuple[Finding, ...]) -> list[str]:
    remarks = []
    if outliers := sum(sensor.screened.outliers for sensor in model.sensors):
        remarks.append(f"The fit leaves out {counted(outliers, 'lone outlier')}.")
    if first_factor > 1 and not any(finding.form == "start" for finding in told):
        remarks.append(
            f"The first P was about {number(first_factor)} times too small for the first error, which faded."
        )
    return remarks


def _curves(model: ErrorModel, left: Residuals, harm: Harm, names: list[str]) -> Curves:
    sensors = {}
    for sensor in model.sensors:
        own = (left.channel >= sensor.channels.start) & (left.channel < sensor.channels.stop)
        sensors[sensor.name] = left.time[own], left.before[own], left.after[own]
    return Curves(sensors, harm.time, names, harm.sigma, harm.error, model.timed)
