"""What to change. The remedies for curvature are in the order that benchmarks/remedies.py finds."""

from __future__ import annotations

FOR_A_STUDY = (
    "A smaller covariance, a shorter span, coordinates in which the model is more nearly linear, "
    "or a Gaussian mixture would help."
)
# By the kind of step that did the damage.
FOR_CURVATURE = {
    "predict": "Try a UKF first, and then more process noise. Iterating the update does not help here.",
    "update": "Try a UKF first, and then underweighting (a larger R). Iterating helps only where one measurement "
    "fixes the state.",
}
FOR_SIGMA_POINTS = "Try a smaller first covariance or straighter coordinates, and then a Gaussian mixture."
FOR_COVARIANCE = "Check how the filter forms P from its gain, Q and R, and whether P is edited between steps."
