"""How near is near enough, in a step's check and its diagnosis. Sizes are whitened: in σ, or for a covariance in σ²."""

# P against Pᵀ, as a share of σᵢ σⱼ. A filter that never symmetrises drifts further than rounding takes it in one step.
ASYMMETRY = 1e-3
# A gap in P that is not looked into. Matrices that replay has recovered leave as much.
NEGLIGIBLE_GAP = 1e-6
# A gap in P from which a slip that reproduces it is certain. Sigma points may leave less, by their curvature.
CERTAIN_GAP = 0.01
# Two states, or two innovations, that are the same. A small-angle formula leaves less.
SAME_X = 1e-3
# An EKF's mean against the model's, where only rounding may lie between them.
SAME_MEAN = 1e-9
# The factor within which sigma points move a mean or a covariance by what the model's curvature is worth.
CURVATURE_MARGIN = 10.0
# The NIS from which an innovation may be an angle that is a whole turn off.
SUSPECT_TURN = 25.0

# The share of the way to a limit beyond which a measure gets the digits of the ladder.
CALM = 0.1
# The error of a derivative that always passes, and the share of the curvature that does at most, as it builds up.
LEAST_ERROR, MOST_SHARE = 1e-5, 0.01
# A calm measure is good to this share of itself, or else to this much.
MEASURE_SHARE, MEASURE_ERROR = 1e-3, 1e-6
# The error of a filter's Jacobian that `Ensemble` passes, in σ a step. Its members carry that.
NEGLIGIBLE_MISMATCH = 2e-4
# The wussadl and the esmdole under which `Ensemble`'s estimate of them is good to 0.02.
MOST_SLOPE_ERROR, MOST_ESMDOLE = 0.01, 0.02
