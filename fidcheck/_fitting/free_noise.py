"""The hypothesis of free noise, which knows no cause: each part of Q and of R, and a random walk in each channel.

If it fits clearly better than the best terms do, the true cause is not among them.
"""

from __future__ import annotations

from .._math.gaussians import critical_value
from .candidates import candidates
from .error_model import ErrorModel
from .noise_terms import AddedNoise, MeasurementNoise, ProcessNoise, Walk
from .scoring import Score, step_from
from .terms import PRICE, WHOLE, Hypothesis, phases

# How often free noise may beat the true terms by chance, and how often a sound filter's own model.
_BEATS_TERMS, _BEATS_NONE = 0.003, 1e-6
# A part that adds less than this to the likelihood is not told.
_NEEDLESS = 2.0


def free_hypotheses(model: ErrorModel, plain: Hypothesis) -> list[Hypothesis]:
    """Without the walks, and with them. They start from the best ``plain`` hypothesis."""
    terms = candidates(model)
    throughout = [term for term in plain.terms if term.plain and term.window == WHOLE]
    assumed, hypothesis = phases(model, [plain.only(throughout)])[0], plain.only(plain.key - set(throughout))
    parts = {term.sensor for term in terms if isinstance(term, MeasurementNoise) and term.component is not None}
    for term in terms:
        if isinstance(term, ProcessNoise) and len(term.parts) == 1:
            hypothesis = hypothesis.plus(term, assumed.q[term.parts[0]])
        elif isinstance(term, AddedNoise):
            hypothesis = hypothesis.plus(term, assumed.q[term.part])
        elif isinstance(term, MeasurementNoise) and (term.component is not None or term.sensor not in parts):
            hypothesis = hypothesis.plus(term, assumed.r[term.channels[0]])
    return [hypothesis, hypothesis.plus_all(term for term in terms if isinstance(term, Walk))]


def chosen(still: Score, walking: Score) -> Score:
    """A walk in the only sensor of a state is the same as more Q, so the walks must earn their place."""
    return walking if walking.likelihood > still.likelihood + PRICE else still


def wins(free: Score, best: Score) -> bool:
    """Whether it is further ahead than its many parameters would take it by chance."""
    alive = sum(
        value > 10 * each.low for value, each in zip(free.hypothesis.values, free.hypothesis.parameters, strict=True)
    )
    chance = critical_value(max(alive, 1), _BEATS_TERMS if best.hypothesis.terms else _BEATS_NONE) / 2
    return bool(free.likelihood - best.likelihood - best.slack > chance)


def pruned(free: Score) -> Hypothesis:
    """Without the parts that it can spare."""
    dropped: list[int] = []
    kept, (hypothesis, gain) = free.free, step_from(free)
    while kept:
        trials = {k: step_from(free, [j for j in kept if j != k], [*dropped, k]) for k in kept}
        k = max(trials, key=lambda k: trials[k][1])
        if gain - trials[k][1] > _NEEDLESS:
            break
        kept, dropped, (hypothesis, gain) = [j for j in kept if j != k], [*dropped, k], trials[k]
    return hypothesis.only(term for term, place in hypothesis.items() if place.start not in dropped)
