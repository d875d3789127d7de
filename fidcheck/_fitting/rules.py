"""When a finding is sure.

More noise, a gate or one more state cannot take the estimate to a wrong place. To subtract, divide, shift, flip or
trust more can, and no later run would show it. So such a remedy is an order only if the data single out its cause.
"""

from __future__ import annotations

from .._records.fit import Doubt
from .checks import Checks
from .explanations import Explanations, lacks
from .remedies import ALL, Trials
from .terms import Term


def doubts(told: list[Term], explained: Explanations, checks: Checks, trials: Trials, white: bool) -> dict[Term, Doubt]:
    """Why each term that is not sure is not. ``told`` has the most harmful first, and ``white`` is of the residuals."""
    if not (explained.named and white):
        return dict.fromkeys(told, "misfit")
    found: dict[Term, Doubt] = {}
    moves = [term for term in told if not term.widens(*explained.fitted.world.of(term))]
    for term in told:
        without = [k for k in trials.others if lacks(trials.truths[k], term)]
        if term in trials.slow or not all(_is_mended(trials, truth) for truth in without):
            found[term] = "rival"
        elif term in checks.unsteady:
            found[term] = "unsteady"
        elif term in moves and (explained.mimics or not _is_mended(trials, 0)):
            found[term] = "weak"
        elif term.moves and any(other.moves for other in moves[: moves.index(term)]):
            # A large fault blurs the others.
            found[term] = "later"
    # The remedies have been tried together. If some are held back, each of the others must be safe by itself.
    for term in [term for term in told if term not in found] if found else ():
        if any(trials.does_harm(("only", term), truth) for truth in (0, *trials.others)):
            found[term] = "later"
    return found


def _is_mended(trials: Trials, truth: int) -> bool:
    return trials.outcome(ALL, truth).risk <= trials.limit and (truth == 0 or not trials.does_harm(ALL, truth))
