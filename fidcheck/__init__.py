"""Tells you when a Kalman filter's, or a LinCov analysis's, covariance can no longer be trusted."""

from . import tensors
from ._alerts import FidelityError, FidelityWarning
from ._check import check
from ._episodes import Alert
from ._history import History
from ._load import load
from ._methods.monte_carlo import MonteCarlo
from ._methods.second_order import SecondOrder
from ._methods.unscented import Unscented
from ._monitor import ModelFunction, Monitor, PredictFunction
from ._report import Carried, Record, Report
from ._sweep import sweep
from ._watch import watch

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
