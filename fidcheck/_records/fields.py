"""The fields that a `Report` and a `Record` share, from the stages that find them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

from .._measures.measure import Measured
from .._probing.errors import ModelFailure, OutputError
from .report import NOTHING, Frozen, Status

# Beyond this size, what the directions follow from takes more memory than finding them takes time.
_LAZY_DIRECTIONS = 12


class MeasureFields(TypedDict):
    smdm: float | None
    esmd: float | None
    mcr: float | None
    esmdole: float | None
    wussadl: float | None
    wussos: float | None
    wussolc: float | None
    skewness: float | None
    kurtosis: float | None
    min_kurtosis: float | None
    directions: Mapping[str, tuple[float, ...]]
    standard_errors: Mapping[str, float]


class FailureFields(TypedDict):
    status: Status
    causes: tuple[str, ...]
    reason: str


def measure_fields(measured: Measured) -> MeasureFields:
    values, source, errors = measured.values, measured.directions, measured.moments.standard_errors
    directions: Mapping[str, tuple[float, ...]] = NOTHING
    if source is not None:
        large = max(len(source.prior.S), len(source.root.S)) > _LAZY_DIRECTIONS
        directions = Frozen(source.compute() if large else source.compute)
    return MeasureFields(
        smdm=values.smdm,
        esmd=values.esmd,
        mcr=values.mcr,
        esmdole=values.esmdole,
        wussadl=values.wussadl,
        wussos=values.wussos,
        wussolc=values.wussolc,
        skewness=values.skewness,
        kurtosis=values.kurtosis,
        min_kurtosis=values.min_kurtosis,
        directions=directions,
        standard_errors=NOTHING
        if errors is None or measured.leak
        else Frozen({name: errors[name] for name in values.computed() if name in errors}),
    )


def unchecked(error: Exception) -> FailureFields:
    causes = ("model",) if isinstance(error, ModelFailure | OutputError) else ()
    return FailureFields(status="unchecked", causes=causes, reason=str(error))


def joined(notes: tuple[str, ...]) -> str | None:
    return ". Also, ".join(notes) or None
