"""filterpy's extended, unscented and cubature filters and its IMM, and those of the fork bayesian_filters."""

from __future__ import annotations

from typing import Any

from fidcheck.adapter import Link

from ._base import Filter
from ._extended import Extended
from ._sigma_point import Cubature, Unscented

CLASSES = {
    f"{package}.kalman.{module}": [name]
    for package in ("filterpy", "bayesian_filters")
    for module, name in [
        ("EKF", "ExtendedKalmanFilter"),
        ("UKF", "UnscentedKalmanFilter"),
        ("CubatureKalmanFilter", "CubatureKalmanFilter"),
        ("IMM", "IMMEstimator"),
    ]
}

_KINDS: dict[str, type[Filter]] = {
    "ExtendedKalmanFilter": Extended,
    "UnscentedKalmanFilter": Unscented,
    "CubatureKalmanFilter": Cubature,
}


def attach(target: Any, owner: type, link: Link) -> None:
    if owner.__name__ != "IMMEstimator":
        _KINDS[owner.__name__](target, owner, link, link.track(owner.__name__))
        return
    members = [(kf, base) for kf in getattr(target, "filters", ()) if (base := _framework_class(kf))]
    if hasattr(target, "filters") and not members:
        raise TypeError(
            "this IMMEstimator holds no extended, unscented or cubature filter. Any other filter can use the "
            "generic protocol: make a fidcheck.Monitor, and call its predict and update"
        )
    # Alerts wait until every mode has taken its step.
    link.intercept(target, {"predict": None, "update": None})
    for kf, base in members:
        _KINDS[base.__name__](kf, base, link, link.track("mode", several=True))


def _framework_class(kf: Any) -> type | None:
    bases: tuple[type, ...] = kf.__class__.__mro__
    return next((b for b in bases if b.__name__ in _KINDS and b.__module__ in CLASSES), None)
