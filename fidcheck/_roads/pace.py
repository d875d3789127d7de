"""With ``every=``: how soon each model of a track has to be measured again."""

from __future__ import annotations

from dataclasses import dataclass

from .._math.arrays import Array

# A model's first steps are all measured, and as many after any trouble.
_FIRST = 3
# No more steps go unmeasured than could bend the error by this many σ in all.
_MOST_BEND = 0.2
# A σ has changed sharply by this factor.
_SHARP_SIGMA = 1.5
# A Jacobian has if its change in a step is this many times the usual one, and this many σ. The usual one fades so.
_SHARP_JACOBIAN, _LEAST_CHANGE, _FADE = 2.0, 0.02, 0.9


@dataclass(slots=True)
class Pace:
    #: The steps that may yet go unmeasured, and those that have.
    left: int = 0
    skipped: int = 0
    #: Of the last full step: the whitened gap in its P, which is no fault.
    gap: float = 0.0
    #: The last step's Jacobian.
    matrix: Array | None = None
    _calm: int = 0
    _bend: float = 0.0
    _sigma: Array | None = None
    _change: float = 0.0
    _usual: float = 0.0

    def measured(self, every: int, bend: float, gap: float, sigma: Array, matrix: Array | None) -> None:
        """A full step has been calm. ``bend`` is what linearisation left out of it, and ``sigma`` its prior's."""
        self._calm, self._bend, self._sigma, self._usual = self._calm + 1, bend, sigma, self._change
        most = every if bend * every <= _MOST_BEND else int(_MOST_BEND / bend)
        self.left, self.skipped, self.gap, self.matrix = max(most - 1, 0) * (self._calm >= _FIRST), 0, gap, matrix

    def stands_for(self, bend: float) -> float:
        """How many times a full step's remainder counts. The steps before it had no more than the last full one."""
        return 1 + self.skipped * (1.0 if bend <= self._bend else self._bend / bend)

    def sigma_has_changed(self, sigma: Array) -> bool:
        if self._sigma is None or self._sigma.shape != sigma.shape:
            return True
        ratios = (sigma / self._sigma).tolist()
        return not 1 / _SHARP_SIGMA <= min(ratios) <= max(ratios) <= _SHARP_SIGMA

    def is_sharp(self, change: float) -> bool:
        """Of the Jacobian's change since the last step, in σ."""
        self._change = max(change, _FADE * self._change)
        return not change <= max(_SHARP_JACOBIAN * self._usual, _LEAST_CHANGE)
