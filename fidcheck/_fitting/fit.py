"""Fit one filter, or the short tracks of one line together. Start reading at `fit_world`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._audit.innovations import WINDOW, clipped
from .._math.arrays import Array
from .._math.chi_square import IDEAL_RISK
from .._measures.limits import DEFAULT_LIMITS
from .._measures.states import Labels, listed
from .._probing.errors import describe
from .._progress import progress
from .._records.fit import FAILED, Curves, Finding, Fit
from .._records.text import counted, number
from .error_model import ErrorModel, error_model
from .findings import Findings
from .harm import Harm, find_harm
from .residuals import Residuals, residuals, unexplained
from .search import CLOSE, Found, Search, best_world
from .shadow import innovations, log_likelihood
from .subjects import Subject
from .tape import Update
from .terms import LINEAR, Term, Terms

# The time constants of the slow errors that are tried against a small R, in lengths of the run.
_SLOW_TIMES = (0.03, 0.1, 0.3, 1.0, 10.0)
# A smaller R is only safe if every slow error fits worse by this much.
_SLOW_MARGIN = 2 * CLOSE
# The risk's peak is a mean over this many marks.
_PEAK = 3


class Fitted(NamedTuple):
    fit: Fit
    # As in `Found`. It says how soon more data could bring another finding.
    nearest_miss: float = 1.0


def fit_subject(subject: Subject, limits: Mapping[str, float]) -> Fitted:
    """Never raises: a failure gives a `Fit` that says so."""
    plain = Fit(
        name=subject.name,
        origin=subject.origin,
        tracks=len(subject.labels),
        updates=subject.updates,
        notes=subject.notes,
        limit=limits.get("fit"),
        fault=_pooled_nis(subject, limits.get("nis", math.inf)),
    )
    if subject.refusal is not None:
        return Fitted(replace(plain, reason=subject.refusal, fault=None))
    try:
        with np.errstate(all="ignore"), progress("pass", title="fidcheck: fitting the world") as advance:
            return fit_world(subject, plain, advance)
    except Exception as error:
        return Fitted(replace(plain, reason=f"{FAILED} with {describe(error)}"))


def fit_world(subject: Subject, plain: Fit, advance: Callable[[int], object]) -> Fitted:
    model = error_model(subject.stretches)
    terms, names = Terms(model), Labels(subject.state_names, True).states(model.n)
    found, left, misfit, findings, harm = _explain(Search(terms, advance), names)
    surcharge = _curvatures_share(subject, harm)
    if surcharge > 1 and sum(term.kind in LINEAR for term in found.best.terms) > 1:
        found, left, misfit, findings, harm = _explain(Search(terms, advance, surcharge), names)
    if not math.isfinite(harm.as_it_is.risk + found.best.merit):
        raise FloatingPointError("the shadow filter's numbers are not finite")
    limit = plain.limit if plain.limit is not None and IDEAL_RISK < plain.limit < 1 else DEFAULT_LIMITS["fit"]
    told = _with_unexplained(findings.told(harm, limit), misfit)
    fit = replace(
        plain,
        risk=harm.as_it_is.risk,
        findings=told,
        fault=plain.fault or _harmful_edits(findings.edited, harm, limit),
        risk_after=harm.remedies["all"].risk if told else None,
        unseen=tuple(findings.unseen(harm, limit)),
        notes=(*plain.notes, *_remarks(model, findings.first_factor(), told)),
        timed=model.timed,
        curves=_curves(model, left, harm, names),
    )
    return Fitted(fit, found.nearest_miss)


def _explain(search: Search, names: list[str]) -> tuple[Found, Residuals, Finding | None, Findings, Harm]:
    """Find the best world, see what it leaves unexplained, and work out its harm and its remedies."""
    terms, found = search.terms, best_world(search)
    left, slow_errors = _check(terms, found)
    misfit, findings = unexplained(terms.model, left), Findings(terms, found, names, slow_errors)
    harm = find_harm(
        terms, findings.questions(), 1.0 if misfit is None else max(misfit.value, 1.0), bool(findings.edited)
    )
    return found, left, misfit, findings, harm


def _curvatures_share(subject: Subject, harm: Harm) -> float:
    """The log likelihood that the model's curvature could be worth, which no further term should be credited with.

    The shadow is linear. At errors of k σ, what it leaves out is k² times as large as the carried check has it.
    """
    squares = np.nanmean(np.where(harm.sigma > 0, harm.error / harm.sigma, 0.0) ** 2, axis=0)
    return 0.5 * subject.updates * subject.curvature * float(np.nanmax(squares)) ** 2


def _pooled_nis(subject: Subject, limit: float) -> str | None:
    """No one short track has the updates that the test of a sensor's mean NIS takes."""
    updates = [entry for stretch in subject.stretches for entry in stretch if isinstance(entry, Update)]
    for name in dict.fromkeys(each.sensor for each in updates) if len(subject.labels) > 1 else ():
        ratios = [clipped(each.nis, len(each.z), limit) / len(each.z) for each in updates if each.sensor == name]
        if len(ratios) >= WINDOW and np.mean(ratios) > limit:
            size = f"{number(float(np.mean(ratios)))} times its ideal or more, where the limit is {number(limit)}"
            return f"over all these tracks, the mean NIS of sensor {name} is {size}"
    return None


def _harmful_edits(states: list[str], harm: Harm, limit: float) -> str | None:
    """A clamp does its harm while the truth is beyond it, which need not be in the later half."""
    peak = float(np.convolve(harm.risks, np.ones(_PEAK), "same").max()) / _PEAK
    if not states or peak <= limit or harm.as_it_is.risk > limit:
        return None
    return f"the edits of {listed(states)} have pushed the estimate off, up to a risk of {peak:.0%}"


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
    """For each sensor with less noise than its R: the worlds in which the rest of that variance is there, but slow."""
    slow, best = [], found.best.world
    for term in (each for each in terms.all if each in found.best.terms and each.kind in ("R", "colour")):
        colour = next((each for each in terms.all if (each.kind, each.sensor) == ("colour", term.sensor)), None)
        white = best[term.parameters[-1]]
        if colour is None or white + best[colour.parameters[0]] >= 1:
            continue
        times = [share * terms.model.duration for share in _SLOW_TIMES]
        if term is colour:
            # What the data show of a slow error is its steps, whose variance goes as its own over its time.
            times.append(math.exp(best[colour.parameters[1]]) * (1 - white) / max(best[colour.parameters[0]], 1e-9))
        for time in times:
            world = best.copy()
            world[list(colour.parameters[:2])] = 1 - white, math.log(time)
            slow.append((term, colour, world))
    return slow


def _with_unexplained(findings: list[Finding], misfit: Finding | None) -> tuple[Finding, ...]:
    """More noise soaks up any misfit, so what is unexplained comes before it."""
    if misfit is None:
        return tuple(findings)
    place = next((k for k, each in enumerate(findings) if each.kind in ("Q", "R", "colour")), len(findings))
    return (*findings[:place], misfit, *findings[place:])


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
