"""Bring several worlds to the maxima of their likelihoods, side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .evidence import Evidence
from .scoring import Score, score, step_from
from .terms import World

_MOST_PASSES = 12
# A world is fitted once another pass would gain less than this. It is given up once it could not matter even if it
# gained several times what is forecast, or after a step that overshot, at most so much.
_CONVERGED, _CATCH_UP, _AFTER_OVERSHOOT = 0.15, 3.0, 10.0

# Whether a world could still matter with this much more likelihood, beside what all have reached.
Matters = Callable[[Score, float, list[Score]], bool]


def maximise(evidence: Evidence, worlds: Sequence[World], matters: Matters = lambda *_: True) -> list[Score]:
    """Each at its maximum, or as far as it came before it was given up."""
    reached: dict[int, Score] = {}
    proposed = dict(enumerate(worlds))
    for _ in range(_MOST_PASSES):
        if not proposed:
            break
        hopes = {}
        for k, at in zip(list(proposed), score(evidence, list(proposed.values())), strict=True):
            if k not in reached or at.likelihood > reached[k].likelihood:
                reached[k] = at
                proposed[k], hopes[k] = step_from(at)
            else:
                proposed[k] = World(at.world.terms, (at.world.values + reached[k].world.values) / 2)
                hopes[k] = min(reached[k].likelihood - at.likelihood, step_from(reached[k])[1], _AFTER_OVERSHOOT)
        so_far = list(reached.values())
        proposed = {
            k: world
            for k, world in proposed.items()
            if hopes[k] > _CONVERGED and matters(reached[k], _CATCH_UP * hopes[k], so_far)
        }
    return list(reached.values())
