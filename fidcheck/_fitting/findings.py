"""Put the terms of the fitted world, with the remedies that were tried, into findings."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import chndtrinc

from .._math.arrays import Array
from .._math.chi_square import IDEAL_RISK, critical_value, share_outside
from .._math.lapack import identity, positive_root
from .._records.fit import Finding, FindingKind, Form
from .harm import Harm, Outcome, Questions
from .search import Found, free_parameters
from .terms import LINEAR, Term, Terms

# The terms that are forms of one of the public kinds.
_KINDS: dict[str, FindingKind] = {"noise": "Q", "drift": "input", "edit": "input", "start": "unexplained"}
# These terms are expansions about the filter's own estimate, which leaves this share of their value in doubt.
_APPROXIMATION = {"delay": 0.03, "input": 0.03, "drift": 0.02, "scale": 0.01}
# The factors on R that are tried for a coloured error, and the risk that counts as covering it.
_COVERS, _COVERED = (2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0, 200.0, 500.0, 1000.0), 0.02
# A term is told if it alone would leave this risk, or if it is a factor that is this far from one.
_NOTABLE_RISK, _NOTABLE_FACTOR = 0.02, 1.5
# A first P that is too small is a finding, and no mere remark, if this much risk is still left of it.
_LASTING_RISK = 0.05


class Findings:
    """Asks the shadow about the terms that were found, and reads its answers."""

    def __init__(self, terms: Terms, found: Found, names: list[str], slow_errors: dict[Term, tuple[Term, Array]]):
        self._terms, self._found, self._names = terms, found, names
        self._world, self._rivals = found.best.world, found.rivals | slow_errors
        edited = {term for term in terms.all if term.kind == "edit" and self._world[term.parameters[0]] > 0.5}
        self._active = [
            term for term in terms.all if term in edited or (term in found.best.terms and term.kind != "edit")
        ]
        self._free = free_parameters(term for term in found.best.terms)
        self._covariance = found.score.covariance(self._free)
        self._hidden = [term for term in terms.all if term.kind in ("bias", "delay") and term not in self._active]

    def questions(self) -> Questions:
        remedies: dict[Hashable, Array] = {"none": self._mended([]), "all": self._mended(self._active)}
        for term in self._active:
            remedies["only", term] = self._mended([term])
            remedies["all but", term] = others_mended = self._mended([other for other in self._active if other != term])
            for factor in _COVERS if term.kind == "colour" else ():
                remedies["cover", term, factor] = _with(others_mended, term.parameters[2], factor)
        settled = _with(self._world, self._terms.all[-1].parameters[0], 1.0)
        nudges: dict[Hashable, Array] = {
            term: _with(self._world, k, self._world[k] + self._terms.parameters[k].step)
            for term in self._hidden
            for k in term.parameters
        }
        others: dict[Hashable, Array] = {term: world for term, (_, world) in self._rivals.items()}
        return Questions(self._world, settled, self._doubts(), remedies, others, nudges)

    def told(self, harm: Harm, limit: float) -> list[Finding]:
        """The most harmful first."""
        ranked = [(self._own_harm(term, harm), self._with_remedy(term, harm)) for term in self._active]
        ranked += self._repeats(harm)
        ranked.sort(key=lambda each: each[0], reverse=True)
        # An edit that has done no harm at any time is a limit that the truth keeps too.
        harmless = harm.risks.max() < limit / 2
        ranked = [each for each in ranked if not (each[1].form == "edit" and harmless)]
        notable = [finding for (risk, _), finding in ranked if _is_notable(finding, risk)]
        return notable or [finding for _, finding in ranked[:1] if harm.as_it_is.risk > limit]

    @property
    def edited(self) -> list[str]:
        """The states whose edits move only the estimate."""
        return [self._names[term.states[0]] for term in self._active if term.kind == "edit"]

    def first_factor(self) -> float:
        return float(self._world[self._terms.all[-1].parameters[0]])

    def unseen(self, harm: Harm, limit: float) -> list[tuple[str, str, int | None, float]]:
        """Each bias and delay whose smallest harmful size is too small to be detected."""
        # The squared shift, in σ, that puts the share `limit` of a Gaussian outside its 99% ellipsoid.
        shift = float(chndtrinc(critical_value(harm.rank, IDEAL_RISK), harm.rank, 1 - limit))
        spots = []
        for term in self._hidden:
            (k,), effect = term.parameters, harm.nudges[term]
            harmful = self._terms.parameters[k].step * math.sqrt(shift / effect) if effect > 0 else math.inf
            detectable = math.sqrt(2 * term.cost * self._found.score.covariance([*self._free, k])[-1, -1])
            plausible = term.kind == "bias" or harmful < self._terms.model.duration / 10
            if harmful < detectable and plausible and term.sensor is not None:
                spots.append((self._terms.model.sensors[term.sensor].name, term.kind, term.component, harmful))
        return spots

    def _mended(self, terms: list[Term]) -> Array:
        world = self._terms.neutral.copy()
        for term in terms:
            world[list(term.parameters)] = self._world[list(term.parameters)]
            world[term.parameters[0]] = self._setting(term)
        return world

    def _setting(self, term: Term) -> float:
        """A factor that the data cannot tell from zero is not set to zero."""
        value = float(self._world[term.parameters[0]])
        return max(value, min(self._sigma(term.parameters[0]), 1.0)) if term.kind in ("Q", "R") else value

    def _sigma(self, *parameters: int) -> float:
        """The standard error of their sum."""
        places = [self._free.index(k) for k in parameters if k in self._free]
        return math.sqrt(abs(self._covariance[np.ix_(places, places)].sum()))

    def _doubts(self) -> list[Array]:
        linear = free_parameters(term for term in self._active if term.kind in LINEAR)
        if not linear:
            return []
        places = [self._free.index(k) for k in linear]
        covariance = self._covariance[np.ix_(places, places)]
        sigma = np.sqrt(covariance.diagonal())
        axes = sigma[:, None] * positive_root(covariance / sigma / sigma[:, None])
        return [_with(self._world, linear, self._world[linear] + axis) for axis in axes.T]

    def _own_harm(self, term: Term, harm: Harm) -> tuple[float, float]:
        """What is left once every other finding has been acted on: the risk, and to break a tie the error."""
        left, least = harm.remedies["all but", term], harm.remedies["all"]
        return round(left.risk, 2), float(np.max(left.error / np.where(least.error > 0, least.error, np.inf)))

    def _with_remedy(self, term: Term, harm: Harm) -> Finding:
        finding = _finding(self._terms, term, self._world, self._sigma(_reported(term)), self._names)
        setting: float | None = self._setting(term)
        if term.kind == "colour":
            setting = next((each for each in _COVERS if harm.remedies["cover", term, each].risk <= _COVERED), None)
        elif term.kind == "edit":
            ways = {np.sign(each.move[term.states[0]]) for each in self._terms.model.edits} - {0.0}
            setting = float(sum(ways))
        if term in self._rivals:
            rival = _finding(self._terms, *self._rivals[term], math.nan, self._names)
            finding = replace(finding, rival=rival, rival_risk=harm.others[term])
        if term.kind == "colour" and self._own_harm(term, harm)[0] < _NOTABLE_RISK:
            # An error that R covers is only a smaller R, however long it lasts.
            parts = list(term.parameters[::2])
            value, sigma = float(self._world[parts].sum()), self._sigma(*parts)
            finding, setting = replace(finding, kind="R", value=value, sigma=sigma, coloured=(), white=()), None
        return self._tried(replace(finding, setting=setting), harm.as_it_is, harm.remedies["only", term])

    def _repeats(self, harm: Harm) -> list[tuple[tuple[float, float], Finding]]:
        """The shadow never uses a repeat, so its own assumptions are the remedy. Each repeat shrinks P for nothing."""
        found = []
        for sensor in self._terms.model.sensors:
            if sensor.screened.times_fused is not None:
                times, sigma = sensor.screened.times_fused
                finding = Finding(kind="repeat", value=times, sigma=sigma, sensor=sensor.name)
                own = share_outside(np.zeros(harm.rank), times * identity(harm.rank))
                found.append(((own, times), self._tried(finding, harm.as_it_is, harm.remedies["none"])))
        return found

    def _tried(self, finding: Finding, before: Outcome, after: Outcome) -> Finding:
        k = int(np.argmin(np.where(before.error > 0, after.error / before.error, np.inf)))
        helps = self._names[k], float(before.error[k]), float(after.error[k])
        return replace(finding, risk_after=after.risk, helps=helps)


def _reported(term: Term) -> int:
    """The parameter that a finding's value comes from: for a colour, its time."""
    return term.parameters[term.kind == "colour"]


def _finding(terms: Terms, term: Term, world: Array, sigma: float, names: list[str]) -> Finding:
    value, sensor = float(world[_reported(term)]), None if term.sensor is None else terms.model.sensors[term.sensor]
    finding = Finding(
        kind=_KINDS.get(term.kind, cast(FindingKind, term.kind)),
        form=cast(Form, term.kind) if term.kind in _KINDS else None,
        value=value,
        sigma=math.hypot(sigma, _APPROXIMATION.get(term.kind, 0.0) * value),
        sensor=None if sensor is None else sensor.name,
        component=term.component,
        states=tuple(names[k] for k in term.states),
        reads=() if sensor is None else tuple(names[k] for k in sensor.reads),
        timed=terms.model.timed,
    )
    if term.kind != "colour" or sensor is None:
        return finding
    coloured, white = (tuple((sensor.sigma * math.sqrt(world[k])).tolist()) for k in term.parameters[::2])
    return replace(finding, value=math.exp(value), sigma=math.exp(value) * sigma, coloured=coloured, white=white)


def _is_notable(finding: Finding, own_risk: float) -> bool:
    if finding.form == "start":
        return own_risk > _LASTING_RISK
    if finding.form == "edit":
        return True
    factor = finding.kind in ("Q", "R") and finding.form is None
    return own_risk >= _NOTABLE_RISK or (factor and not 1 / _NOTABLE_FACTOR < finding.value < _NOTABLE_FACTOR)


def _with(world: Array, index: int | list[int], value: float | Array) -> Array:
    changed = world.copy()
    changed[index] = value
    return changed
