"""Watch the calls of one function that may be a filter's predict or update. Start reading at `Method.begin`."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._audit.filter_step import ASYMMETRY
from .._math.arrays import EPS, Array, all_finite, precision
from .._math.square_root import CovarianceError, factor
from .._probing.errors import Uncheckable, describe
from .._probing.space import Space
from .._roads.step import Step
from .._roads.track import Track
from .batches import split
from .describe import Describer, Remarks
from .given import Options, given_for, positional_names
from .outside import Guard, Outside, Snapshot
from .parts import Clues, Parts, Undecided, changed_covariances, find_parts, with_stored_points
from .places import RESULT, Attribute, Call, Place, get, numbers_in, write
from .replay import Numbers, Replay, Scene, angles_of
from .scratch import Copier, Scratch, is_copied

# A function that has been no step in so many calls is only looked at again once it changes a P that is known.
_TRIES = 4
_BY_HAND = (
    "Put monitor.predict(fx, x, P, Q, F) before its predict, and monitor.update(hx, x, P, R, H, z=z) before its update"
)


@dataclass
class Filter:
    """What the functions of one filter have in common."""

    options: Options
    space: Space
    remarks: Remarks
    # The track of the object that holds the estimate, or that of all estimates that are passed in.
    track_of: Callable[[object | None], Track | None]
    known: dict[str, set[Place]] = field(default_factory=lambda: {"x": set(), "P": set(), "z": set()})
    results: set[bytes] = field(default_factory=set)
    angles: set[int] = field(default_factory=set)
    kinds: set[str] = field(default_factory=set)
    # The bytes of the x's that its latest steps have started from.
    earlier: deque[bytes] = field(default_factory=lambda: deque(maxlen=8))


class Begun(NamedTuple):
    """A call that is about to run."""

    call: Call
    frozen: Scratch | None
    # Where the parts are known: x, P and z as the user has them. Or else all the numbers, and what lies outside.
    given: list[Any] | None
    numbers: dict[Place, Array] | None = None
    outside: Snapshot | None = None


class _Known(NamedTuple):
    parts: Parts
    # For each size of z, as one function may serve several sensors.
    sized: dict[int, tuple[Parts, Describer]]


class _Numbered(NamedTuple):
    """A call for one target, and the precision in which it has worked."""

    real: Numbers
    frozen: Callable[[], Scratch]
    parts: Parts
    eps: float


class Method:
    def __init__(self, function: Callable[..., Any], filter_: Filter, must_be_a_step: bool) -> None:
        """Unless it ``must_be_a_step``, it is passed over if it is none."""
        self.name = getattr(function, "__name__", type(function).__name__)
        #: Whether it does both steps, so that those that it calls count.
        self.does_both = not must_be_a_step and _calls_both_steps(function)
        #: Whether a call has changed the filter's x, and no P.
        self.moves_x_alone = False
        self._function, self._filter, self._must = function, filter_, must_be_a_step
        self._copier = Copier()
        self._outside: Outside | None = None
        self._known: dict[Hashable, _Known] = {}
        self._refusal: str | None = None
        self._tries = self._calls = self._looks = 0
        self._trouble: str | None = None

    @property
    def is_refused(self) -> bool:
        return self._refusal is not None

    def begin(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Begun | None:
        """Before the call. ``None`` if it is of no interest."""
        call = Call(list(args), dict(kwargs))
        if self._refusal is not None:
            return Begun(call, None, None)
        if (known := self._known.get(_shape_of(call))) is not None:
            try:
                given = [_kept(get(call, place)) for place in (known.parts.x, known.parts.P, *known.parts.z)]
                return Begun(call, Scratch(call, self._copier), given)
            except (LookupError, AttributeError, TypeError):
                pass
        self._calls += 1
        # One that has been no step so far may be one later, so a P that it changes brings it back.
        if self._tries >= _TRIES and not self._must and not self._known and self._filter.known["P"]:
            return Begun(call, None, None, _known_covariances(call, self._filter))
        if self._tries >= _TRIES and self._calls & (self._calls - 1):
            return Begun(call, None, None, {})
        outside, numbers = self._outside_of(call), numbers_in(call)
        self._copier.whole = True
        try:
            return Begun(
                call, Scratch(call, self._copier), None, numbers, outside.snapshot([*args, *kwargs.values()], True)
            )
        finally:
            self._copier.whole = False

    def steps(self, begun: Begun, result: Any) -> Iterator[Step]:
        """After the call, inside `isolated`. Each step's model may be called until the next is asked for."""
        call = begun.call._replace(result=result)
        try:
            if self._refusal is not None:
                raise Uncheckable(self._refusal)
            if begun.frozen is None:
                self._look_again_if_changed(begun, call)
                return
            with Guard(self._outside_of(call), self._refuse) as guard:
                given = begun.given if begun.given is not None else self._learn(begun, call, guard)
                if given is not None:
                    yield from self._described(begun.frozen, call, given, guard)
        except Undecided as error:
            if self._tries >= _TRIES:
                self._trouble = f"in {self.name}, {error}"
                yield self._unchecked(self._trouble, call)
        except Uncheckable as error:
            self._trouble = str(error)
            # What it calls may yet be the two steps.
            yield from [] if self.does_both and not self._must else [self._unchecked(str(error), call)]

    def failed(self, begun: Begun | Step, error: Exception) -> list[Step]:
        """The call has raised."""
        if isinstance(begun, Step) or begun.given is None:
            return []
        parts = self._known[_shape_of(begun.call)].parts
        x, P = begun.given[:2]
        return [replace(self._unchecked("", begun.call), kind=parts.kind, x=x, P=P, failure=error)]  # type: ignore[arg-type]

    @property
    def both_steps(self) -> str:
        return f"{self.name} both predicts and updates, so it cannot be replayed. {_BY_HAND}"

    def refused(self) -> list[Step]:
        return [] if self._refusal is None else [self._unchecked(self._refusal, Call([], {}))]

    def _look_again_if_changed(self, begun: Begun, call: Call) -> None:
        now = _known_covariances(call, self._filter)
        changed = any(not np.array_equal(values, now.get(place)) for place, values in (begun.numbers or {}).items())  # type: ignore[arg-type]
        if self._trouble is not None and (changed or not begun.numbers):
            raise Uncheckable(self._trouble)
        if changed and self._looks < _TRIES:
            self._tries, self._looks = _TRIES - 1, self._looks + 1

    def _outside_of(self, call: Call) -> Outside:
        if self._outside is None:
            self._outside = Outside(self._function, [*call.args, *call.kwargs.values()])
        return self._outside

    def _refuse(self, why: str) -> Uncheckable:
        self._refusal = f"{self.name} {why}, so it cannot be replayed. {_BY_HAND}"
        return Uncheckable(self._refusal)

    def _learn(self, begun: Begun, call: Call, guard: Guard) -> list[Any] | None:
        """Find the parts, and return the call's x, P and z."""
        assert begun.numbers is not None and begun.outside is not None and self._outside is not None
        assert begun.frozen is not None
        self._tries += 1
        filter_, after, changed = self._filter, numbers_in(call), begun.outside.changed()
        if not (outputs := changed_covariances(begun.numbers, after, filter_.known["P"])) and not self._must:
            self.moves_x_alone |= any(
                not np.array_equal(begun.numbers.get(x, 0), after.get(x, 0)) for x in filter_.known["x"]
            )
            return None
        if changed is not None or self._outside.writer is not None:
            if (
                not self._must
                and all(after[place].size == 1 for place in outputs)
                and not is_named_like_a_step(self.name)
            ):
                return None
            raise self._refuse(
                f"changes {changed}, which lies outside it" if changed else f"calls {self._outside.writer}"
            )
        guard.arm()
        clues, results = (
            self._clues(),
            {after[place].tobytes() for place in after if place not in begun.numbers or place in outputs},
        )
        rerun = functools.partial(self._rerun, begun.frozen)
        try:
            self._require_the_same(rerun, after, outputs)
            parts = find_parts(begun.numbers, after, rerun, clues, filter_.space.plus is None)
        finally:
            filter_.results = results if outputs else filter_.results
        if parts is None:
            if self._must and self._tries >= _TRIES:
                raise Uncheckable(f"no x and P go into {self.name} and come out of it changed. {_BY_HAND}")
            return None
        if parts.kind == "both" and "predict" not in filter_.kinds:
            self.does_both = True
            raise self._refuse("both predicts and updates")
        self._keep(parts._replace(kind="update") if parts.kind == "both" else parts, call, clues)
        return [_kept(get(begun.frozen.fresh(), place)) for place in (parts.x, parts.P, *parts.z)]

    def _require_the_same(
        self, rerun: Callable[..., dict[Place, Array]], after: dict[Place, Array], outputs: list[Place]
    ) -> None:
        try:
            again = rerun({})
            same = all(
                place in again and np.array_equal(again[place], after[place], True)
                for place in outputs
                if after[place].size > 1
            )
            trouble = None if same else "gives another result when it is run again"
        except Exception as error:
            trouble = f"raises {describe(error)} on a copy"
        if trouble is not None:
            kinds = ", ".join(sorted(self._copier.replaced))
            raise self._refuse(trouble + f", as its state cannot be copied: it holds a {kinds}" * bool(kinds))

    def _rerun(self, frozen: Scratch, changes: Mapping[Place, Array]) -> dict[Place, Array]:
        self._copier.whole, whole = True, self._copier.whole
        try:
            call = self._copier(frozen.fresh())
        finally:
            self._copier.whole = whole
        for place, values in changes.items():
            write(call, place, values)
        return numbers_in(call._replace(result=self._function(*call.args, **call.kwargs)))

    def _clues(self) -> Clues:
        filter_ = self._filter
        return Clues(filter_.options.names, positional_names(self._function), filter_.known, filter_.results)

    def _keep(self, parts: Parts, call: Call, clues: Clues) -> None:
        filter_ = self._filter
        self._known[_shape_of(call)] = _Known(parts, {})
        self._tries = 0
        filter_.kinds.add(parts.kind)
        for role, places in [("x", (parts.x, parts.new_x)), ("P", (parts.P, parts.new_P))]:
            filter_.known[role].update(place for place in places if type(place[-1]) is Attribute)
        z = f", and {' and '.join(map(clues.name, parts.z))} for z" * bool(parts.z)
        article = "a predict" if parts.kind == "predict" else "an update"
        filter_.remarks.note(
            f"{self.name} was taken for {article}, with {clues.name(parts.x)} for x, {clues.name(parts.P)} for P{z}."
        )

    def _described(self, frozen: Scratch, call: Call, given: list[Any], guard: Guard) -> Iterator[Step]:
        parts, sized = self._known[_shape_of(call)]
        track = self._filter.track_of(owner := _owner(call, parts))
        if any(each is None for each in given[2:]):
            yield Step(kind="update", skipped=True, sensor_type=self.name, track=track)
            return
        if given[0] is None or given[1] is None or (parts.new_P[0] == RESULT and call.result is None):
            return
        shown = get(call, parts.new_x), get(call, parts.new_P)
        for real, its_call, batched in split(frozen, parts, given, shown, self._copier):
            step = Step(kind=parts.kind, x=real.x, P=real.P, x_after=real.new_x, P_after=real.new_P, track=track)  # type: ignore[arg-type]
            step.sensor_type, step.source, step.recovered = self.name, self._function, True
            step.stateless, step.batched = owner is None or batched, batched
            if (
                parts.kind == "update"
                and real.P.tobytes() == real.new_P.tobytes()
                and np.array_equal(real.x, real.new_x)
            ):
                step.skipped = True
            else:
                if (size := 0 if real.z is None else real.z.size) not in sized:
                    own = self._for_another_sensor(parts, frozen, call, guard) if sized and not batched else parts
                    sized[size] = own, Describer(self.name, parts.kind == "update", self._filter.remarks)
                own, describer = sized[size]
                self._fill_in(step, _Numbered(real, its_call, own, max(map(precision, shown))), describer, guard)
            self._filter.earlier.append(real.x.tobytes())
            yield step

    def _for_another_sensor(self, parts: Parts, frozen: Scratch, call: Call, guard: Guard) -> Parts:
        guard.arm()
        rerun = functools.partial(self._rerun, frozen)
        return with_stored_points(parts, numbers_in(frozen.fresh()), numbers_in(call), rerun)

    def _scene(self, call: _Numbered, describer: Describer, guard: Guard, track: Track | None) -> Scene:
        (real, frozen, parts, eps), filter_, last = call, self._filter, track and track.end
        guard.arm()
        root = last.root if last and last.has_shown(real.P) else factor(real.P, "P", eps, asymmetry=ASYMMETRY)
        replay = Replay(self._function, frozen(), parts, real)
        if describer.needs_checking and not replay.gives_the_same(eps):
            self._copier.whole = True
            raise Uncheckable(f"{self.name} gave another result when it was run again")
        if describer.is_new and filter_.space.flat:
            filter_.angles |= angles_of(replay, root)
        space = Space(tuple(filter_.angles)) if filter_.space.flat else filter_.space
        rounding = 64 * root.in_sigmas(np.spacing(np.abs(real.x))) if real.x.shape == root.sigma.shape else 0.0
        return Scene(replay, root, space, eps == EPS, rounding)

    def _fill_in(self, step: Step, call: _Numbered, describer: Describer, guard: Guard) -> None:
        (real, frozen, parts, eps), filter_ = call, self._filter
        scene = functools.partial(self._scene, call, describer, guard, step.track)
        if eps > EPS:
            step.P, step.P_after = real.P.astype(np.float32), real.new_P.astype(np.float32)
        try:
            if not all(all_finite(each) for each in real if each is not None):
                raise Uncheckable("x, P or z is not finite")
            if not describer.reused(step, real, scene):
                given = given_for(self._function, parts, filter_.options, lambda: self._copier(frozen().fresh()))
                if parts.kind == "predict":
                    describer.predict(step, scene(), given)
                else:
                    describer.update(step, scene(), given, filter_.earlier)
                if step.model is not None and step.model is not given.model:
                    # A model that replays takes a batch of points.
                    step.model, step.vectorized = functools.partial(guard.call, step.model), True
        except CovarianceError:
            # The road finds it again, and says what is wrong.
            step.jacobian = np.eye(len(real.P))
        except Exception as error:
            expected = isinstance(error, Uncheckable)
            step.unchecked = (
                f"in {self.name}, {error}" if expected else f"a replay of {self.name} raised {describe(error)}"
            )
        setattr(step, "angles" if parts.kind == "predict" else "state_angles", tuple(sorted(filter_.angles)))

    def _unchecked(self, why: str, call: Call) -> Step:
        parts = next((known.parts for known in self._known.values()), None)
        kind = parts.kind if parts is not None else "predict" if "predict" in self.name.lower() else "update"
        owner = _owner(call, parts) if parts else call.args[0] if call.args and is_copied(call.args[0]) else None
        track = self._filter.track_of(owner)
        return Step(kind="predict" if kind == "predict" else "update", unchecked=why, track=track)


def _shape_of(call: Call) -> Hashable:
    return len(call.args), *call.kwargs


def _known_covariances(call: Call, filter_: Filter) -> dict[Place, Array]:
    found = {}
    for place in filter_.known["P"]:
        with suppress(LookupError, AttributeError, TypeError, ValueError):
            found[place] = np.array(get(call, place), float)
    return found


def _kept(value: Any) -> Array | None:
    return None if value is None else np.array(value, float)


def _owner(call: Call, parts: Parts) -> object | None:
    """The object in whose attribute the step leaves its x or its P, if it does."""
    for place in (parts.new_P, parts.new_x):
        if place[0] != RESULT and len(place) > 2:
            return get(call, place[:2])  # type: ignore[no-any-return]
    return None


def _calls_both_steps(function: Callable[..., Any]) -> bool:
    """As far as their names show. Where they do not, its first call does."""
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    return all(
        any(name.lower() in words for name in names) for words in (("predict", "prediction"), ("update", "correct"))
    )


def is_named_like_a_step(name: str) -> bool:
    return any(word in name.lower() for word in ("predict", "update", "correct", "propagat", "step", "filter"))
