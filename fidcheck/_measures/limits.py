"""Thresholds, and how far a value has gone towards one."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping

from .._math.gaussians import IDEAL_RISK
from .moments import MEASURES, MOMENT_MEASURES

# These are no measures of the paper's, but have limits too. The first two are the σ by which a wrong Jacobian,
# or any other slip, misplaces the state in one step. Then the carried risk, a sensor's mean NIS per dimension,
# and the risk in the fitted model.
OTHER_LIMITS = ("jacobian", "offset", "risk", "nis", "fit")
# These hold for the carried check alone. Each takes the place of the limit of the plain name there.
CARRIED_LIMITS = tuple(f"carried.{name}" for name in MOMENT_MEASURES)
LIMITS = (*MEASURES, *CARRIED_LIMITS, *OTHER_LIMITS)
DEFAULT_LIMITS = {
    "smdm": 0.5,
    "esmd": 1.0,
    "mcr": 2.0,
    "esmdole": 1.0,
    "wussadl": 0.3,
    "jacobian": 0.1,
    "offset": 0.1,
    "risk": 0.05,
    "nis": 3.0,
    "fit": 0.25,
}
_IDEAL = {"mcr": 1.0, "risk": IDEAL_RISK}


def merge_limits(thresholds: Mapping[str, float | None] | None) -> dict[str, float]:
    limits = dict(DEFAULT_LIMITS)
    if thresholds is None:
        return limits
    if not isinstance(thresholds, Mapping):
        raise ValueError(f"thresholds must map measures to limits, not {thresholds!r}")
    for name, limit in thresholds.items():
        name = "risk" if name == "carried.risk" else name
        if name not in LIMITS:
            raise ValueError(f"thresholds names an unknown measure {name!r}; choose from {', '.join(LIMITS)}")
        if (limit is None or limit == math.inf) and name in CARRIED_LIMITS:
            limits[name] = math.inf
        elif limit is None or limit == math.inf:
            limits.pop(name, None)
        elif name in ("risk", "fit") and not (isinstance(limit, numbers.Real) and 0 <= float(limit) <= 1):
            raise ValueError(f"thresholds[{name!r}] is a share: it must lie from 0 to 1, as 0.05 does, not {limit!r}")
        elif isinstance(limit, numbers.Real) and limit >= 0:
            limits[name] = float(limit)
        else:
            raise ValueError(f"thresholds[{name!r}] must be a number from 0 up, or None, not {limit!r}")
    return limits


def carried_limits(limits: Mapping[str, float]) -> dict[str, float]:
    """Those of the carried check, by the measures' plain names."""
    found = {name: limits.get(f"carried.{name}", limits.get(name, math.inf)) for name in (*MOMENT_MEASURES, "risk")}
    return {name: limit for name, limit in found.items() if limit < math.inf}


def carried_measures(sigma_point: bool, padded: bool = False) -> tuple[str, ...]:
    """Those of the carried check that are held to their limits."""
    # Sigma points add the linearisation error to P, and padding makes room for it and for the shift of the mean.
    # The other measures say whether that is enough.
    if padded:
        return "esmd", "risk"
    return ("smdm", "esmd", "mcr", "risk") if sigma_point else (*MOMENT_MEASURES, "risk")


def ceiling(name: str, limit: float, dimension: int) -> float:
    """The value above which a measure is flagged."""
    return dimension + limit if name == "esmd" else limit


def exceeded(values: Mapping[str, float], limits: Mapping[str, float], dimension: int) -> tuple[str, ...]:
    over = []
    for name, value in values.items():
        # The plain comparison spares most calls.
        if name in limits and value > limits[name] and value > ceiling(name, limits[name], dimension):
            over.append(name)
    return tuple(over)


def ideal_value(name: str, dimension: int) -> float:
    """That of a linear map."""
    return float(dimension) if name == "esmd" else _IDEAL.get(name, 0.0)


def nearness(name: str, value: float, limit: float, dimension: int) -> float:
    """0 for a linear map, and 1 at the limit."""
    ideal = ideal_value(name, dimension)
    room = ceiling(name, limit, dimension) - ideal
    return (value - ideal) / room if room > 0 else math.inf if value > ideal + room else 0.0


def highest_nearness(values: Mapping[str, float | None], limits: Mapping[str, float], dimension: int) -> float:
    limited = [(name, value) for name, value in values.items() if value is not None and name in limits]
    return max([nearness(name, value, limits[name], dimension) for name, value in limited], default=0.0)
