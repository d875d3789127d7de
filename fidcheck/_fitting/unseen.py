"""What would do harm, and yet would not show in the innovations."""

from __future__ import annotations

import math

from scipy.special import chndtrinc

from .._math.chi_square import IDEAL_RISK, critical_value
from .error_model import ErrorModel
from .harm import Harm
from .terms import Term


def blind_spots(
    model: ErrorModel, detectable: dict[Term, float], harm: Harm, limit: float
) -> tuple[tuple[str, str, int | None, float], ...]:
    """Each bias and delay whose smallest harmful size is too small to be detected."""
    # The squared shift, in σ, that puts the share `limit` of a Gaussian outside its 99% ellipsoid.
    shift = float(chndtrinc(critical_value(harm.rank, IDEAL_RISK), harm.rank, 1 - limit))
    spots = []
    for term, least in detectable.items():
        harmful = term.parameters[0].step * math.sqrt(shift / harm.nudges[term]) if harm.nudges[term] > 0 else math.inf
        plausible = term.kind == "bias" or harmful < model.duration / 10
        if harmful < least and plausible and term.sensor is not None:
            spots.append((model.sensors[term.sensor].name, term.kind, term.component, harmful))
    return tuple(spots)
