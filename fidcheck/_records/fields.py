"""The fields that a `Report` and a `Record` share, from the stages that find them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict

from .._measures.measure import Directions, Measured
from .._probing.errors import ModelFailure, OutputError
from .report import NOTHING, Frozen, Status

# Beyond this size, what the directions follow from takes more memory than finding them takes time.
_LAZY_DIRECTIONS = 12


class FailureFields(TypedDict):
    status: Status
    causes: tuple[str, ...]
    reason: str


def measure_fields(measured: Measured) -> dict[str, Any]:
    fields: dict[str, Any] = {**measured.values, "directions": directions_of(measured.directions)}
    if (errors := measured.moments.standard_errors) is not None and not measured.in_null_space:
        fields["standard_errors"] = Frozen({name: errors[name] for name in measured.values if name in errors})
    return fields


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
