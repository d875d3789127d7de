"""The measures' names, and their values for one propagation."""

from __future__ import annotations

from typing import NamedTuple

MOMENT_MEASURES = ("smdm", "esmd", "mcr", "esmdole")
DEFAULT_MEASURES = (*MOMENT_MEASURES, "wussadl")
TENSOR_MEASURES = ("wussos", "wussolc", "skewness", "kurtosis")
MEASURES = (*DEFAULT_MEASURES, *TENSOR_MEASURES)


class Measures(NamedTuple):
    """``None`` where one was not computed."""

    smdm: float | None = None
    esmd: float | None = None
    mcr: float | None = None
    esmdole: float | None = None
    wussadl: float | None = None
    wussos: float | None = None
    wussolc: float | None = None
    skewness: float | None = None
    kurtosis: float | None = None
    min_kurtosis: float | None = None

    def computed(self) -> dict[str, float]:
        return {name: value for name, value in zip(self._fields, self, strict=True) if value is not None}
