"""Find the few terms that explain the innovations, by stepwise selection.

Each round scores every candidate in the best world so far. That forecasts what would be gained by adding a term,
dropping one or swapping two. The likeliest of those worlds are then fitted side by side, and the best is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from .._math.arrays import Array
from .scoring import Score, score, step_from
from .terms import LINEAR, Term, Terms

_MOST_TERMS, _MOST_ROUNDS, _MOST_TRIALS, _MOST_PASSES = 5, 10, 12, 12
# Two worlds fit about equally well if their merits are this close: odds of 1 to 12.
CLOSE = 2.5
# A world is fitted once another pass would gain less than this, or is given up once it could not catch up with the
# best even if it gained several times what is forecast.
_CONVERGED, _CATCH_UP = 0.1, 3.0
# What an unlikely value costs: a sensor that is early, and a gross value as `_is_gross` has it.
_EARLY, _GROSS = 1.5, 3.0
# A delay is long beyond this many of its sensor's intervals.
_LONG_DELAY = 5.0


class Candidate(NamedTuple):
    terms: frozenset[Term]
    world: Array
    # The log likelihood, less the cost of the terms.
    merit: float


class Found(NamedTuple):
    best: Candidate
    score: Score  # of every parameter, in the best world
    # For a term of the best world: another term that does about as well in its place, with that world.
    rivals: dict[Term, tuple[Term, Array]]
    # The largest share of its cost that a term which was left out would earn.
    nearest_miss: float


class Search(NamedTuple):
    terms: Terms
    # It is told of each pass.
    advance: Callable[[int], object]
    # What each term in the mean costs on top, after the first.
    surcharge: float = 0.0

    def cost(self, chosen: Iterable[Term], world: Array) -> float:
        total = self.surcharge * max(sum(term.kind in LINEAR for term in chosen) - 1, 0)
        for term in chosen:
            value = world[term.parameters[0]]
            total += term.cost + _EARLY * (term.kind == "delay" and value < 0)
            total += _GROSS * self._is_gross(term, world)
        return total

    def _is_gross(self, term: Term, world: Array) -> bool:
        """So far out a term mimics another: a long delay or a large scale more Q, and an endless colour a bias."""
        model, value = self.terms.model, world[term.parameters[0]]
        if term.kind == "delay" and term.sensor is not None:
            return bool(abs(value) > _LONG_DELAY * model.sensors[term.sensor].interval)
        if term.kind == "colour":
            return bool(world[term.parameters[1]] > math.log(model.duration))
        return term.kind in ("scale", "input") and bool(abs(value) > 0.5)


def best_world(search: Search) -> Found:
    terms, advance, _ = search
    everything = list(range(len(terms.parameters)))
    chosen, world = frozenset[Term](), terms.default
    tried: dict[frozenset[Term], Candidate] = {}
    for round_ in range(_MOST_ROUNDS + 1):
        (here,) = score(terms, [(world, everything)])
        advance(1)
        best = tried[chosen] = Candidate(chosen, world, here.likelihood - search.cost(chosen, world))
        forecasts = _forecasts(search, best, here)
        # A forecast gives a better start than a guess does, so it comes second and stands.
        likely = [
            *_with_factors_for_colour(terms, best),
            *(each for each in forecasts if each.merit > best.merit - CLOSE),
        ]
        trials = list({each.terms: each for each in likely if each.terms not in tried}.values())
        if round_ < _MOST_ROUNDS:
            tried |= {each.terms: each for each in _fitted(search, trials[:_MOST_TRIALS], best.merit)}
        chosen, world, merit = max(tried.values(), key=lambda each: each.merit)
        if merit <= best.merit:
            break
    added = [
        (each.merit - best.merit, term)
        for each in forecasts
        if each.terms > best.terms
        for term in each.terms - best.terms
    ]
    nearest = max((1 + shortfall / term.cost for shortfall, term in added), default=0.0)
    return Found(best, here, _rivals(best, tried.values()), nearest)


def free_parameters(terms: Iterable[Term]) -> list[int]:
    return sorted(k for term in terms for k in term.parameters)


def _neighbours(terms: Terms, now: frozenset[Term]) -> Iterator[tuple[Term | None, frozenset[Term]]]:
    """A term to add, if any, and those to drop for it."""
    for term in now:
        yield None, frozenset([term])
    for new in terms.all:
        if new not in now:
            clashing = frozenset(term for term in now if term.adjusts & new.adjusts)
            if len(now) - len(clashing) < _MOST_TERMS:
                yield new, clashing
            yield from ((new, clashing | {term}) for term in now - clashing)


def _with_factors_for_colour(terms: Terms, best: Candidate) -> Iterator[Candidate]:
    """One colour can mimic a wrong R and a wrong Q at once, which no forecast shows. So those are always tried."""
    whole_Q = {term for term in terms.all if term.kind == "Q" and not term.states}
    for colour in (term for term in terms.all if term in best.terms and term.kind == "colour"):
        R = next(term for term in terms.all if (term.kind, term.sensor, term.component) == ("R", colour.sensor, None))
        world, chosen, own = best.world.copy(), best.terms - {colour} | {R}, list(colour.parameters)
        variance, log_time, white = best.world[own]
        # What changes from one reading to the next passes for white noise.
        fresh = 1 - math.exp(-terms.model.sensors[colour.sensor or 0].interval / math.exp(log_time))
        world[own], world[R.parameters[0]] = terms.default[own], white + fresh * variance
        yield Candidate(chosen, world, best.merit)
        if whole_Q and not any(term.kind == "Q" for term in chosen):
            yield Candidate(chosen | whole_Q, world, best.merit)


def _forecasts(search: Search, best: Candidate, here: Score) -> list[Candidate]:
    """The likeliest neighbours first. Of those that differ only in which term of a kind they add, the best."""
    found: dict[tuple[str | None, frozenset[Term]], Candidate] = {}
    for new, dropped in _neighbours(search.terms, best.terms):
        chosen = best.terms - dropped | ({new} if new else set())
        world, gain = step_from(search.terms, here, free_parameters(chosen), free_parameters(dropped))
        forecast, key = (
            Candidate(chosen, world, here.likelihood + gain - search.cost(chosen, world)),
            (new and new.kind, dropped),
        )
        if math.isfinite(forecast.merit) and (key not in found or forecast.merit > found[key].merit):
            found[key] = forecast
    return sorted(found.values(), key=lambda each: -each.merit)


def _fitted(search: Search, trials: list[Candidate], leader: float) -> list[Candidate]:
    """Each trial at the maximum of its likelihood, or as far as it came before it was given up."""
    terms, advance, _ = search
    reached = [trial._replace(merit=-math.inf) for trial in trials]
    proposed = {k: trial.world for k, trial in enumerate(trials)}
    for _ in range(_MOST_PASSES):
        if not proposed:
            break
        scores = score(terms, [(world, free_parameters(trials[k].terms)) for k, world in proposed.items()])
        advance(1)
        hopes = {}
        for k, at in zip(list(proposed), scores, strict=True):
            merit = at.likelihood - search.cost(trials[k].terms, at.world)
            if merit > reached[k].merit:
                reached[k] = Candidate(trials[k].terms, at.world, merit)
                proposed[k], hopes[k] = step_from(terms, at, at.free)
            else:
                # The step overshot.
                proposed[k], hopes[k] = (at.world + reached[k].world) / 2, min(reached[k].merit - merit, CLOSE)
        leader = max(leader, *(each.merit for each in reached))
        proposed = {
            k: world
            for k, world in proposed.items()
            if hopes[k] > _CONVERGED and reached[k].merit + _CATCH_UP * hopes[k] > leader - CLOSE
        }
    return reached


def _rivals(best: Candidate, tried: Iterable[Candidate]) -> dict[Term, tuple[Term, Array]]:
    rivals: dict[Term, tuple[Term, Array]] = {}
    for other in sorted(tried, key=lambda each: -each.merit):
        gone, new = best.terms - other.terms, other.terms - best.terms
        if other.merit > best.merit - CLOSE and len(gone) == len(new) == 1:
            (term,), (rival,) = gone, new
            # A part of Q against the whole of it is no second cause.
            if rival.kind != term.kind or not rival.adjusts & term.adjusts:
                rivals.setdefault(term, (rival, other.world))
    return rivals
