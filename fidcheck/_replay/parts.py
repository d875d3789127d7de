"""Find where a function has its x, its P and its z, and whether it is a predict or an update.

P is a symmetric matrix that goes into another of its size, and x likewise a vector. z is what moves x, and not P.
Names only break ties, as they can mislead.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Literal, NamedTuple

import numpy as np

from .._math.arrays import Array
from .._probing.errors import Uncheckable
from .places import ARGS, KWARGS, RESULT, Attribute, Place

# A number is nudged by this share, to see what depends on it.
_NUDGE = 1e-4
# So small a P leaves an update nothing to do. What is left of the new P then, beyond this share, is process noise.
_TINY, _NOISE = 2.0**-46, 1e-5
_NAMES = {
    "x": r"x|mu|m|mean|state|states|s|x_?hat|estimate|est|x_?(est|k|t|prior|post|pred|minus|plus)|\w*(state|mean)\w*",
    "P": r"p|sigma|cov|c|v|p_?(est|k|t|prior|post|pred|minus|plus|hat)|"
    r"(?!\w*(noise|process|meas|obs))\w*(cov|varia)\w*",
    "Q": r"q|process_?(noise|cov)\w*",
    "z": r"z|y|z_?[kt]|y_?[kt]|obs\w*|meas(?!\w*(noise|cov|matrix|model))\w*|reading",
}

# The call again, with other numbers in some places. It gives all the numbers afterwards.
Rerun = Callable[[Mapping[Place, Array]], dict[Place, Array]]


class Parts(NamedTuple):
    kind: Literal["predict", "update", "both"]
    x: Place
    P: Place
    new_x: Place
    new_P: Place
    z: tuple[Place, ...] = ()
    # Sigma points that a predict has left for this update.
    points: Place | None = None
    # What makes no difference to anything: an update's argument, or a predict's Q.
    idle: Place | None = None


class Clues(NamedTuple):
    # The user's keywords, by "x", "P" and "z".
    asked: Mapping[str, str]
    # The names of the positional arguments.
    parameters: list[str]
    # The attributes that other functions of this filter have taken for "x" and "P", and the bytes of their results.
    known: Mapping[str, set[Place]]
    results: set[bytes]

    def name(self, place: Place) -> str:
        """As the user would write it."""
        root, *rest = place
        if root == RESULT:
            text = "the result"
        else:
            key, *rest = rest
            text = key if root == KWARGS else self.parameters[key] if key < len(self.parameters) else f"args[{key}]"
        return text + "".join(f".{key.name}" if type(key) is Attribute else f"[{key!r}]" for key in rest)

    def is_asked_for(self, role: str, place: Place) -> bool:
        return role not in self.asked or f".{self.name(place)}".endswith(f".{self.asked[role]}")

    def is_named_like(self, role: str, place: Place) -> bool:
        words = re.findall(r"[A-Za-z]\w*", self.name(place))
        return bool(re.fullmatch(_NAMES[role], words[-1].strip("_").lower()))


class Undecided(Uncheckable):
    """Another call may tell."""


class _Experiments:
    def __init__(self, before: dict[Place, Array], after: dict[Place, Array], rerun: Rerun) -> None:
        self.before, self.after, self.rerun = before, after, rerun
        self._base = rerun({})
        self._effects: dict[Place, set[Place]] = {}

    def nudged(self, place: Place) -> Array:
        values = self.before[place]
        if _is_covariance(values) and values.size > 1:
            return values * (1 + _NUDGE) + _NUDGE * np.eye(values.shape[-1]) * (not values.any())
        return values + _NUDGE * np.where(values == 0, np.abs(values).max() or 1.0, np.abs(values))

    def effects(self, place: Place) -> set[Place]:
        """The places whose numbers afterwards depend on those here. One that is only left as it is does not count."""
        if place not in self._effects:
            try:
                after = self.rerun({place: self.nudged(place)})
            except Exception:
                after = {}
            changed = {key for key in after.keys() & self._base.keys() if not _same(after[key], self._base[key])}
            self._effects[place] = changed - ({place} if _same(after.get(place), self.nudged(place)) else set())
        return self._effects[place]

    def is_written(self, place: Place) -> bool:
        return not _same(self.before.get(place), self.after.get(place))

    def is_copy(self, source: Place, place: Place) -> bool:
        return place != source and _same(self.before[source], self.after.get(place))


def changed_covariances(before: dict[Place, Array], after: dict[Place, Array], known: Collection[Place]) -> list[Place]:
    """A slip may leave negative variances, and in a ``known`` P anything at all."""
    return [
        place
        for place, values in after.items()
        if not _same(before.get(place), values)
        and (place in known or (_is_symmetric(values) if values.size > 1 else _is_covariance(values)))
    ]


def with_stored_points(parts: Parts, before: dict[Place, Array], after: dict[Place, Array], rerun: Rerun) -> Parts:
    """One sensor's update may use sigma points that were stored, where another's draws its own."""
    return parts._replace(points=_stored_points(parts, _Experiments(before, after, rerun)))


def find_parts(
    before: dict[Place, Array], after: dict[Place, Array], rerun: Rerun, clues: Clues, flat: bool
) -> Parts | None:
    """``None`` if it is no step of a filter. Unless the state is ``flat``, x may have more numbers than P has rows."""
    trial, outputs = _Experiments(before, after, rerun), changed_covariances(before, after, clues.known["P"])
    # Beside a matrix, a number is no P.
    size = max(
        (_side(after[place]) for place in outputs if clues.is_asked_for("P", place) or "P" not in clues.asked),
        default=0,
    )
    pairs = {
        place: targets
        for place, values in before.items()
        if _is_covariance(values) and clues.is_asked_for("P", place) and (_side(values) > 1 or size <= 1)
        if (
            targets := [
                p
                for p in outputs
                if _side(after[p]) == _side(values) and p in trial.effects(place) and not trial.is_copy(place, p)
            ]
        )
    }
    # Any number would pass for a scalar P, so that has to be changed in place, or be passed in and returned.
    pairs = {
        p: targets
        for p, targets in pairs.items()
        if before[p].size > 1 or p in targets or len(p) == 2 or "P" in clues.asked or p in clues.known["P"]
    }
    if not pairs:
        return None
    P = _choose("P", pairs, trial, clues)
    new_P, n = _destination("P", P, pairs[P], trial, clues), _side(before[P])

    def is_state(values: Array) -> bool:
        batch = _count(after[new_P])
        return values.size == n * batch or (not flat and values.size > n and values.size in values.shape)

    vectors = {
        place: [p for p in after if p in trial.effects(place) and after[p].size == values.size and p != new_P]
        for place, values in before.items()
        if place != P and is_state(values) and clues.is_asked_for("x", place) and not (n > 1 and _is_covariance(values))
    }
    if n == 1 and "x" not in clues.asked:
        vectors = {place: targets for place, targets in vectors.items() if (len(place) == 2) == (len(P) == 2)}
        if not any(targets or p in clues.known["x"] or clues.is_named_like("x", p) for p, targets in vectors.items()):
            return None
    if not vectors:
        raise Uncheckable(f"{clues.name(P)} is its P, but it has no x: one vector of the same size, {n}")
    x = _choose("x", vectors, trial, clues)
    moved = [
        p for p in vectors[x] if p == x or not trial.is_copy(x, p) or p[0] == RESULT or clues.is_named_like("x", p)
    ]
    parts = Parts("predict", x, P, _destination("x", x, moved or [x], trial, clues), new_P)
    return _with_its_kind(parts._replace(points=_stored_points(parts, trial)), trial, clues)


def _choose(role: str, candidates: Mapping[Place, list[Place]], trial: _Experiments, clues: Clues) -> Place:
    def rank(place: Place) -> tuple[bool | int, ...]:
        values = trial.before[place]
        # One number may as well be a counter or a clock.
        written = place in candidates[place] and values.size > 1
        passed_on = values.tobytes() in clues.results and bool(candidates[place]) and values.size > 1
        named = clues.is_named_like(role, place)
        return (
            place in clues.known[role],
            written,
            passed_on,
            named,
            place in candidates[place],
            bool(candidates[place]),
        )

    best = max(map(rank, candidates))
    tied = [place for place in candidates if rank(place) == best]
    if len(tied) > 1 and role == "P":
        # In an update, x depends on P, and not P on x.
        tied = [a for a in tied if not any(a in trial.effects(b) and b not in trial.effects(a) for b in tied)]
        tied = [a for a in tied if any(b in trial.effects(a) for b in candidates if b != a)] or tied
    elif len(tied) > 1:
        tied = [place for place in tied if len(trial.effects(place)) > 1] or tied
    # Of a function's own arguments, the estimate comes first, and x before P.
    if len(tied) > 1 and all(len(place) == 2 for place in tied):
        return tied[role == "P" and trial.before[tied[0]].size == 1]
    if len(tied) != 1:
        names = " and ".join(clues.name(place) for place in tied)
        raise Undecided(
            f'{names} could each be its {role}. Say which, as in {role}="{clues.name(tied[0]).rpartition(".")[2]}"'
        )
    return tied[0]


def _destination(role: str, source: Place, targets: list[Place], trial: _Experiments, clues: Clues) -> Place:
    """What is returned counts before an argument that has been changed in place. An attribute counts before either."""

    def rank(place: Place) -> tuple[bool, ...]:
        own, returned = place == source, place[0] == RESULT
        # A scalar filter returns x, and then P.
        in_order = not (role == "P" and place == (RESULT, 0) and trial.after[place].size == 1)
        return (
            own and len(place) > 2,
            returned and in_order,
            own,
            place in clues.known[role],
            clues.is_named_like(role, place),
        )

    return max(targets, key=rank)


def _stored_points(parts: Parts, trial: _Experiments) -> Place | None:
    n = _side(trial.before[parts.P])
    for place, values in trial.before.items():
        shaped = sorted(values.shape) in ([n, 2 * n], [n, 2 * n + 1])
        if (
            shaped
            and place != parts.x
            and {parts.new_P} <= trial.effects(place)
            and _surround(values, trial.before, parts)
        ):
            return place
    return None


def _surround(points: Array, numbers: dict[Place, Array], parts: Parts) -> bool:
    x, sigma = numbers[parts.x].ravel(), np.sqrt(np.atleast_2d(numbers[parts.P]).diagonal())
    rows = points if points.shape[1] == len(sigma) else points.T
    return len(x) == len(sigma) and bool((np.abs(rows.mean(axis=0) - x) <= 3 * sigma).all())


def _with_its_kind(parts: Parts, trial: _Experiments, clues: Clues) -> Parts:
    others = [place for place in trial.before if place not in (parts.x, parts.P, parts.points)]
    arguments = [place for place in others if _is_an_argument(place, parts)]
    moving = [
        place
        for place in others
        if clues.is_asked_for("z", place)
        and (place in arguments or "z" in clues.asked or clues.is_named_like("z", place))
    ]
    moving = [place for place in moving if parts.new_x in trial.effects(place)]
    # Rounding lets P depend on z in a filter that iterates, or that reweights its measurements.
    z = [place for place in moving if parts.new_P not in trial.effects(place)]
    z = (
        _preferring(z, lambda place: place in arguments)
        or _preferring(moving, lambda p: clues.is_named_like("z", p))[:1]
    )
    z = _preferring(z, lambda place: clues.is_named_like("z", place)) if any(trial.before[p].size > 1 for p in z) else z

    P, new_P = (_variances(each) for each in (trial.before[parts.P], trial.after[parts.new_P]))
    sure = _scaled(parts, trial, _TINY)
    left = _variances(trial.rerun(sure)[parts.new_P])
    adds_noise = (left - _TINY * P > _NOISE * new_P).any()
    # With the least P, an update leaves it as it is.
    leaves_P = np.abs(left / _TINY - P).sum() < 0.1 * np.abs(new_P - P).sum() or (
        adds_noise is np.False_ and (left > 1e3 * _TINY * P).any()
    )
    if any(_has_a_gain(parts, trial, place, sure) for place in z):
        return parts._replace(kind="update" if leaves_P and not adds_noise else "both", z=tuple(z))
    if leaves_P and not adds_noise and (new_P <= P).all() and (left <= 2 * _TINY * P).all():
        idle = next((place for place in arguments if not trial.effects(place)), None)
        return parts._replace(kind="update", idle=idle)
    noises = (
        place
        for place in others
        if clues.is_named_like("Q", place) and trial.before[place].shape == trial.before[parts.P].shape
    )
    unused = (place for place in noises if trial.before[place].any() and parts.new_P not in trial.effects(place))
    return parts._replace(points=None, idle=None if adds_noise else next(unused, None))


def _scaled(parts: Parts, trial: _Experiments, factor: float) -> dict[Place, Array]:
    changes = {parts.P: factor * trial.before[parts.P]}
    if parts.points is not None:
        x = trial.before[parts.x].ravel()
        changes[parts.points] = moved_points(trial.before[parts.points], x, x, factor)
    return changes


def moved_points(points: Array, old: Array, new: Array, factor: float) -> Array:
    """Sigma points about the ``old`` x, as they would be about the ``new`` one with P times ``factor``."""
    shape = (1, -1) if points.shape[1] == len(old) else (-1, 1)
    moved: Array = new.reshape(shape) + math.sqrt(factor) * (points - old.reshape(shape))
    return moved


def _has_a_gain(parts: Parts, trial: _Experiments, place: Place, sure: dict[Place, Array]) -> bool:
    """An input moves x by as much whatever P is. A measurement does not."""

    def move(changes: dict[Place, Array]) -> Array:
        return trial.rerun({**changes, place: trial.nudged(place)})[parts.new_x] - trial.rerun(changes)[parts.new_x]

    wide, narrow = move(_scaled(parts, trial, 4.0)), move(sure)
    return bool(np.abs(wide - narrow).sum() > 0.5 * np.abs(wide).sum() > 0) or _depends_on_P(wide, move({}), narrow)


def _depends_on_P(wide: Array, usual: Array, narrow: Array) -> bool:
    """As in a function that predicts first, whose Q then keeps the gain from vanishing."""
    return bool(
        np.abs(usual - narrow).sum() > 0.1 * np.abs(usual).sum() > 0 and np.abs(wide).sum() > np.abs(usual).sum()
    )


def _is_an_argument(place: Place, parts: Parts) -> bool:
    """And not an attribute of the filter itself."""
    return len(place) == 2 or place[:2] not in (parts.x[:2], parts.P[:2], (ARGS, 0))


def _preferring(places: list[Place], test: Callable[[Place], bool]) -> list[Place]:
    return list(filter(test, places)) or places


def _same(a: Array | None, b: Array | None) -> bool:
    return a is not None and b is not None and a.shape == b.shape and a.tobytes() == b.tobytes()


def _side(covariance: Array) -> int:
    return covariance.shape[-1] if covariance.size > 1 else 1


def _count(covariance: Array) -> int:
    return covariance.size // _side(covariance) ** 2


def _variances(covariance: Array) -> Array:
    n = _side(covariance)
    variances: Array = np.einsum("kii->ki", covariance.reshape(-1, n, n))
    return variances


def _is_covariance(values: Array) -> bool:
    """Or a batch of them."""
    return _is_symmetric(values) and bool((_variances(values) >= 0).all())


def _is_symmetric(values: Array) -> bool:
    if values.size > 1 and (values.ndim not in (2, 3) or values.shape[-1] != values.shape[-2]):
        return False
    n = _side(values)
    matrices, variances = values.reshape(-1, n, n), _variances(values)
    bound = np.sqrt(np.abs(variances[:, :, None] * variances[:, None]))
    return bool((np.abs(matrices - matrices.transpose(0, 2, 1)) <= 1e-3 * bound).all())
