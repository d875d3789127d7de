"""The fields that a `Report` and a `Record` share, from the stages that find them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

from .._measures.measure import Directions, Measured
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
    values, errors = measured.values, measured.moments.standard_errors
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
        directions=directions_of(measured.directions),
        standard_errors=NOTHING
        if errors is None or measured.in_null_space
        else Frozen({name: errors[name] for name in values.computed() if name in errors}),
    )


def directions_of(source: Directions | None) -> Mapping[str, tuple[float, ...]]:
    if source is None:
        return NOTHING
    large = source.prior.rank > _LAZY_DIRECTIONS or source.root.rank > _LAZY_DIRECTIONS
    return Frozen(source.compute() if large else source.compute)


def unchecked(error: Exception) -> FailureFields:
    causes = ("model",) if isinstance(error, ModelFailure | OutputError) else ()
    return FailureFields(status="unchecked", causes=causes, reason=str(error))


def joined(notes: tuple[str, ...]) -> str | None:
    return ". Also, ".join(notes) or None
