"""When a finding is sure.

More noise, a gate or one more state cannot take the estimate to a wrong place. To subtract, divide, shift, flip or
trust more can, and no later run would show it. So such a remedy is an order only if the data single out its cause.
"""

from __future__ import annotations

from .._records.fit import Doubt
from .checks import Checks
from .explanations import Explanations, lacks
from .noise_terms import Colour
from .remedies import ALL, Trials
from .terms import WHOLE, Term

# So many causes in doubt, or more than so many with a risky one in doubt, are a patchwork.
# A colour's time is known within this logarithm.
_FEW, _KNOWN_TIME = 2, 0.7


def doubts(told: list[Term], explained: Explanations, checks: Checks, trials: Trials, white: bool) -> dict[Term, Doubt]:
    """Why each term that is not sure is not. ``told`` has the riskiest first, and ``white`` is of the residuals."""
    if not (explained.named and white):
        return dict.fromkeys(told, "misfit")
    found = {term: doubt for term in told if (doubt := _own_doubt(term, explained, checks, trials))}
    # Less noise than the filter allows for casts no doubt on the other causes, nor does what adds little risk.
    hypothesis, limit = explained.fitted.hypothesis, trials.limit
    unsettled = any((t.moves or t.widens(*hypothesis.of(t))) and trials.own_risk(t)[0] > 2 * limit for t in found)
    # A large fault blurs the others. No noise is made smaller beside any fault, for which it may only be making room.
    moving = [term for term in told if term.moves]
    large = bool(moving) and trials.own_risk(moving[0])[0] > limit
    narrowing = [term for term in told if not term.moves and not term.widens(*hypothesis.of(term))]
    blurred = moving[1:] * large + narrowing * (len(narrowing) < len(told))
    for term in blurred:
        found.setdefault(term, "later")
    in_doubt = set(found.values()) - {"later"}
    patchwork = bool(in_doubt) and len(found) >= _FEW
    for term in [term for term in told if term not in found] if found else ():
        # The remedies have been tried together. If some are held back, each of the others must be safe by itself.
        is_unsafe = any(trials.makes_worse(("only", term), truth) for truth in (0, *trials.others))
        # A stretch of the run can be fitted to almost anything that the other terms leave over.
        passing = term.moves and term.window != WHOLE and in_doubt
        only_noise = term.plain and term.window == WHOLE and len(told) <= _FEW
        # Among lesser doubts, the riskiest fault still stands.
        stands = term.plain or (term.moves and term is told[0])
        if is_unsafe or passing or (patchwork and not stands) or (unsettled and not only_noise):
            found[term] = "later"
    return found


def _own_doubt(term: Term, explained: Explanations, checks: Checks, trials: Trials) -> Doubt | None:
    at = explained.fitted
    without = [k for k in trials.others if lacks(trials.truths[k], term)]
    if term in trials.slow or not all(_is_mended(trials, truth) for truth in without):
        return "rival"
    if term in checks.unsteady:
        return "unsteady"
    if term in trials.unwitnessed or (isinstance(term, Colour) and at.sigmas(term)[1] > _KNOWN_TIME):
        return "weak"
    # So gross a fault has taken the filter far from where its matrices hold, unless it explains all by itself.
    gross = term.form in ("sign", "swap") and len(at.hypothesis.terms) > 1
    # A hypothesis that must also blame the first P may only have rescaled or shifted the states.
    coincidence = term.from_motion and checks.first_factors[0] > 1
    # A sensor that has drifted does not jump back.
    coincidence = coincidence or (term.form == "ramp" and term.window.until != WHOLE.until)
    moves = not term.widens(*at.hypothesis.of(term))
    return "weak" if gross or coincidence or (moves and (explained.mimics or not _is_mended(trials, 0))) else None


def _is_mended(trials: Trials, truth: int) -> bool:
    return trials.outcome(ALL, truth).risk <= trials.limit and (truth == 0 or not trials.makes_worse(ALL, truth))
