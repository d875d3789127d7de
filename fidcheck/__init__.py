"""Tells you when a Kalman filter's, or a LinCov analysis's, covariance can no longer be trusted."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._check import check
from ._methods.monte_carlo import MonteCarlo
from ._methods.second_order import SecondOrder
from ._methods.unscented import Unscented
from ._report import Carried, Record, Report

if TYPE_CHECKING:
    from . import tensors
    from ._alerts import FidelityError, FidelityWarning
    from ._episodes import Alert
    from ._history import History
    from ._load import load
    from ._monitor import ModelFunction, Monitor, PredictFunction
    from ._sweep import sweep
    from ._watch import watch
else:
    # Few programs use both monitors and sweeps, so each is imported when it is first asked for.
    _LAZY = {
        "._alerts": ["FidelityError", "FidelityWarning"],
        "._episodes": ["Alert"],
        "._history": ["History"],
        "._load": ["load"],
        "._monitor": ["ModelFunction", "Monitor", "PredictFunction"],
        "._sweep": ["sweep"],
        "._watch": ["watch"],
    }

    def __getattr__(name: str) -> object:
        if name == "tensors":
            return import_module(".tensors", __name__)
        for module, names in _LAZY.items():
            if name in names:
                return globals().setdefault(name, getattr(import_module(module, __name__), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Alert",
    "Carried",
    "FidelityError",
    "FidelityWarning",
    "History",
    "ModelFunction",
    "Monitor",
    "MonteCarlo",
    "PredictFunction",
    "Record",
    "Report",
    "SecondOrder",
    "Unscented",
    "check",
    "load",
    "sweep",
    "tensors",
    "watch",
]
