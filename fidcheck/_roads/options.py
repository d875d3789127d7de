"""What a monitor knows about the filter's two models, besides what each step tells it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .._probing.exact import Derivative
from .._probing.rotations import Layout
from .._probing.space import Space

_MODELS = ("fx", "hx")


class ModelOptions(NamedTuple):
    name: str
    noise_name: str
    jacobian_name: str
    vectorized: bool
    space: Space
    jacobian: Derivative
    hessian: Derivative
    quaternions: Layout = ()


def vectorized_models(vectorized: object) -> set[str]:
    """From a bool, a name, several names, a mapping from names, or a pair of bools."""
    if isinstance(vectorized, Mapping):
        names = [name for name, chosen in vectorized.items() if chosen or name not in _MODELS]
    elif isinstance(vectorized, str):
        names = [vectorized]
    elif isinstance(vectorized, Iterable):
        names = list(vectorized)
        if len(names) == 2 and all(isinstance(item, bool) for item in names):
            names = [name for name, chosen in zip(_MODELS, names, strict=True) if chosen]
    else:
        names = list(_MODELS) if vectorized else []
    if not all(name in _MODELS for name in names):
        raise ValueError(f"vectorized must be True, False, 'fx' or 'hx', not {vectorized!r}")
    return set(names)
