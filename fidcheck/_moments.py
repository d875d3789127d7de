"""The true output's moments in LinCov's whitened coordinates, and the measures that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ._arrays import Array
from ._lapack import eigenvalues


class Moments(NamedTuple):
    d: Array
    C: Array
    # The expected squared linearisation error, less dᵀd.
    scatter: float | None = None
    # cumulant(B, order) is that cumulant tensor of B times the output.
    cumulant: Callable[[Array, int], Array] | None = None
    standard_errors: Mapping[str, float] | None = None


def moment_measures(moments: Moments) -> dict[str, float]:
    """``smdm = dᵀd``, ``esmd = tr C + dᵀd``, ``mcr = max(λmax(C), 1/λmin(C))`` and ``esmdole``."""
    d, C = moments[:2]
    smdm = float(d.dot(d))
    esmd = smdm + sum(C.diagonal().tolist())
    if not math.isfinite(esmd):
        raise OverflowError("the moments overflow")
    values = {"smdm": smdm, "esmd": esmd, "mcr": variance_ratio(eigenvalues(C).tolist() if len(C) else [])}
    if moments.scatter is not None:
        values["esmdole"] = smdm + max(moments.scatter, 0.0)
    return values


def variance_ratio(spectrum: list[float]) -> float:
    if not spectrum:
        return 1.0
    # Beside a huge eigenvalue, a small one is only rounding.
    if abs(spectrum[0]) < 1e-14 * spectrum[-1] and spectrum[-1] > 1e13:
        return spectrum[-1]
    return max(spectrum[-1], 1 / spectrum[0]) if spectrum[0] > 0 else math.inf
