"""What happens at an instant of a study: a measurement, or a manoeuvre."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._math.arrays import as_floats, as_vector, require_finite, side_of
from .._math.noise import Noise
from .._measures.settings import read_space
from .._records.study import INITIAL, NOISE
from .._records.text import moment


@dataclass(frozen=True, eq=False)
class Tracking:
    """A measurement ``z = h(t, x) + v``, ``v ~ N(0, R)``, at each of ``times``.

    ``h`` maps a state, (n,), to (m,). ``R`` is (m, m), or a multiple of the identity. ``angles`` are the indices of the
    components of ``z`` that wrap at ±π. ``name`` is its source in the budget.
    """

    times: ArrayLike
    h: Callable[[float, Any], Any]
    R: ArrayLike
    name: str = "ranging"
    angles: int | Iterable[int] | None = None

    def __post_init__(self) -> None:
        require_finite(as_floats(self.times, f"the times of {self.name}"), f"the times of {self.name}")
        _require_event(self.name, "h", "(t, x)", self.h, "R", self.R)
        object.__setattr__(self, "angles", read_space(self.angles, None).angles)


@dataclass(frozen=True, eq=False)
class Burn:
    """``x⁺ = g(x) + w``, ``w ~ N(0, Q)``, at the instant ``time``.

    ``g`` maps a state, (n,), to the new one. ``Q``, (n, n), is the execution error, and ``name`` its source in the
    budget.
    """

    time: float
    g: Callable[[Any], Any]
    Q: ArrayLike | None = None
    name: str = "trim"

    def __post_init__(self) -> None:
        if as_vector(self.time, f"the time of {self.name}").size != 1:
            raise ValueError(f"the time of {self.name} must be one number. Make a Burn for each time")
        _require_event(self.name, "g", "x", self.g, "Q", self.Q)


class Occurrence(NamedTuple):
    time: float
    event: Tracking | Burn


def schedule(events: Iterable[Tracking | Burn] | None, first: float, last: float) -> list[Occurrence]:
    """In the order of time. Those at one time stay in the order that they were given in."""
    events = [events] if isinstance(events, Tracking | Burn) else () if events is None else events
    if not isinstance(events, Iterable):
        raise ValueError(f"events must be a list of Tracking and Burn, not {events!r}")
    found = [Occurrence(time, event) for event in events for time in _times_of(event)]
    for time, event in found:
        if not first <= time <= last:
            span = f"from {moment(first)} to {moment(last)}"
            raise ValueError(f"events has {event.name} at t = {time!r}, outside times, which run {span}")
    return sorted(found, key=lambda each: each.time)


def _times_of(event: object) -> Iterator[float]:
    if not isinstance(event, Tracking | Burn):
        raise ValueError(f"events must hold only Tracking and Burn, not {event!r}")
    yield from np.array(event.times if isinstance(event, Tracking) else event.time, float).ravel().tolist()


def _require_event(name: str, letter: str, takes: str, function: object, noise_letter: str, noise: object) -> None:
    if not isinstance(name, str) or name in (INITIAL, NOISE):
        raise ValueError(f"name must be text other than {INITIAL!r} and {NOISE!r}, which the budget has, not {name!r}")
    if not callable(function):
        raise ValueError(f"the {letter} of {name} must be a function of {takes}, not {function!r}")
    if noise is not None or noise_letter == "R":
        label = f"the {noise_letter} of {name}"
        Noise(values := as_floats(noise, label), label).root(side_of(values))
