"""What links one step of a filter to the next."""

from __future__ import annotations

import copy
from collections.abc import Hashable

import numpy as np

from ._arrays import Array, norm, square_norm
from ._carry import Carry, mapped
from ._damage import Damage
from ._differences import Memory
from ._lapack import identity
from ._refresh import Curvature
from ._root import Root, factor

# A filter that never symmetrises its P drifts further from symmetry than rounding in one step.
ASYMMETRY = 1e-3
# How far P may differ, in σ², from one that the filter showed us, and from one that we inferred.
_SAME_AS_SEEN, _SAME_AS_INFERRED = 1e-6, 1e-2
_MOST_MODELS = 64


class Track:
    """One filter's, or one target's, run of steps. Each has its own carried check."""

    def __init__(self, label: str | None = None) -> None:
        self.label = label
        self._memories: dict[Hashable, Memory] = {}
        self._epoch = 0
        self._since = 0
        self._damage = Damage()
        # The covariance of what the model's numerical noise has put into the carried error.
        self._doubt: Array | None = None
        self._carry: Carry | None = None
        self._restart: str | None = None
        self._root: Root | None = None
        self._P: Array | None = None
        self._slack = 0.0
        self._curvature: Curvature | None = None

    def fork(self) -> Track:
        """A track that goes on from here, and leaves this one as it is: one for each hypothesis."""
        return copy.copy(self)

    def _memory(self, key: Hashable) -> Memory:
        memory = self._memories.get(key)
        if memory is None:
            if len(self._memories) >= _MOST_MODELS:
                self._memories.clear()
            memory = self._memories[key] = Memory()
        return memory

    def _break(self, why: str) -> None:
        self._carry, self._curvature, self._restart = None, None, why

    def _lose(self, why: str) -> None:
        """As `_break`, where not even the step's new ``P`` is known."""
        self._root = self._P = None
        self._break(why)

    def _leave(self, root: Root, P: Array | None, doubt: float) -> None:
        """Note the ``P`` that a step ends with. If we inferred it, our Jacobian's error is in it."""
        self._root, self._P = root, P
        self._slack = _SAME_AS_SEEN if P is not None else _SAME_AS_INFERRED + 10 * doubt

    def _enter(self, P: Array, eps: float) -> Root:
        """The root of the ``P`` that a step starts from, with the carried error whitened by it."""
        last = self._root
        if last is not None and self._P is not None and P.tobytes() == self._P.tobytes():
            return last
        comparable = last is not None and len(last.S) == len(P)
        rank = last.rank if last is not None and comparable and last.singular else None
        root = factor(P, "P", eps, asymmetry=ASYMMETRY, rank=rank)
        if self._carry is not None and last is not None:
            change = root.whiten(last.S) if comparable and root.rank == last.rank else None
            if change is not None and not root.leaks(last.S) and self._only_scaled(change, P, root, eps):
                self._rebase(change)
            else:
                self._break("P was changed between steps" if self._P is not None else _UNEXPECTED)
        return root

    def _only_scaled(self, change: Array, P: Array, root: Root, eps: float) -> bool:
        if change.size == 0:
            return True
        scale = square_norm(change) / len(change)
        gap = norm(change.dot(change.T) / scale - identity(len(change)))
        if gap < self._slack:
            return True
        # Where P is ill-conditioned, its own rounding is large in the thin directions.
        assert self._root is not None
        last, sigma = self._root.S.dot(self._root.S.T), root.sigma
        alive = sigma > 0
        scale = float(np.median(last.diagonal()[alive] / P.diagonal()[alive]))
        return bool((np.abs(last / scale - (P + P.T) / 2) <= 64 * len(P) * eps * np.outer(sigma, sigma)).all())

    def _rebase(self, change: Array) -> None:
        assert self._carry is not None
        self._carry = mapped(self._carry, change)
        if self._damage.misplaced is not None:
            self._damage = self._damage._replace(misplaced=change.dot(self._damage.misplaced))
        if self._doubt is not None:
            self._doubt = change.dot(self._doubt).dot(change.T)


_UNEXPECTED = "P is not what the last step's model and noise give (pass after= if the filter is not an EKF)"
