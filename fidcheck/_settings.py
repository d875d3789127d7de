"""The keywords that `check`, `sweep` and the monitors share, validated once."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ._limits import FAULTS, merge_limits
from ._measures import DEFAULT_MEASURES, MEASURES
from ._methods.base import Method
from ._methods.second_order import SecondOrder
from ._model import Residual

_SECOND_ORDER = SecondOrder()


class Settings(NamedTuple):
    method: Method
    measures: tuple[str, ...]
    limits: dict[str, float]
    state_names: tuple[str, ...] | None

    def spread(self, n: int) -> float | None:
        """Where the sigma points go, or ``None`` if none are needed."""
        wanted = self.method._needs_sigma_points or "wussadl" in self.measures
        return self.method._spread(n) if wanted else None

    def admit(self, n: int) -> None:
        self.method._admit(n)
        if self.state_names is not None and len(self.state_names) != n:
            raise ValueError(f"state_names has {len(self.state_names)} names, but there are {n} states")


def settle(
    method: Method | None,
    measures: str | Iterable[str] | None,
    thresholds: Mapping[str, float | None] | None,
    state_names: Sequence[str] | None,
) -> Settings:
    method = _SECOND_ORDER if method is None else method
    if not isinstance(method, Method):
        raise ValueError(f"method must be SecondOrder(), Unscented() or MonteCarlo(), not {method!r}")
    limits = merge_limits(thresholds)
    names = _names(measures)
    # A limit that the user sets is a wish to have that measure.
    names += [name for name in thresholds or () if name in limits and name not in FAULTS]
    chosen = tuple([name for name in MEASURES if name in names and name in method._provides])
    if not chosen:
        offered = ", ".join(name for name in MEASURES if name in method._provides)
        raise ValueError(f"measures names nothing that {type(method).__name__} computes; it has {offered}")
    if isinstance(state_names, str) or not isinstance(state_names, Iterable | None):
        raise ValueError(f"state_names must be a list of names, not {state_names!r}")
    return Settings(method, chosen, limits, None if state_names is None else tuple(map(str, state_names)))


def _names(measures: str | Iterable[str] | None) -> list[str]:
    if measures is None:
        return list(DEFAULT_MEASURES)
    if isinstance(measures, str):
        names = list(MEASURES) if measures == "all" else [measures]
    else:
        names = list(measures) if isinstance(measures, Iterable) else [measures]
    for name in names:
        if name not in MEASURES:
            raise ValueError(f"measures names an unknown measure {name!r}; choose from {', '.join(MEASURES)} or 'all'")
    return names


def as_indices(angles: Any, name: str) -> tuple[int, ...]:
    if angles is None:
        return ()
    indices = list(angles) if isinstance(angles, Iterable) else [angles]
    if not all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in indices):
        raise ValueError(f"{name} must hold the indices of the outputs that are angles, not {angles!r}")
    return tuple(map(int, indices))


def as_function(function: Any, name: str) -> Residual | None:
    if function is not None and not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r}")
    checked: Residual | None = function
    return checked
