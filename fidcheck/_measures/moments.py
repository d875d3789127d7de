"""The true output's moments, in the coordinates in which LinCov claims a standard Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._math.arrays import Array


class Moments(NamedTuple):
    d: Array  # the mean, (m,)
    C: Array  # the covariance, (m, m)
    # The expected squared linearisation error, less dᵀd.
    scatter: float | None = None
    # cumulant(B, order) is that cumulant tensor of B times the output.
    cumulant: Callable[[Array, int], Array] | None = None
    standard_errors: Mapping[str, float] | None = None
    # Samples have shown spread where LinCov allows none.
    in_null_space: bool = False
    # Set where the step is far inside its limits and was only estimated: the estimate of wussadl.
    slope_error: float | None = None
    # Rows along the prior's root that span the directions in which the model bends, where no Hessian shows them.
    bends: Array | None = None
    # From samples: the part of C that no linear map explains.
    curved: Array | None = None
