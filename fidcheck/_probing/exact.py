"""Exact derivatives from the user, as arrays or functions, taken along a covariance's root."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._math.arrays import Array, as_floats, as_shape, require_finite

Derivative = ArrayLike | Callable[..., Any] | None


def evaluated(derivative: Derivative, x: Array, *args: object, **kwargs: object) -> object:
    # x[()] makes a scalar of an array without axes.
    return derivative(x.copy()[()], *args, **kwargs) if callable(derivative) else derivative


def as_jacobian(value: object, n: int, name: str, m: int | None = None) -> Array:
    """(m, n)."""
    matrix = as_floats(value, name)
    if matrix.shape[1:] == (n,) and matrix.size and m is None:
        return require_finite(matrix, name)
    return _shaped(matrix, m, (n,), name)


def hessian_along(value: object, S: Array, name: str, m: int | None = None) -> Array:
    """``G2[S·, S·]``, symmetrised and flattened to (m, r²), from (m, n, n)."""
    H = S.T @ _shaped(value, m, (len(S), len(S)), name) @ S
    flat: Array = ((H + H.transpose(0, 2, 1)) / 2).reshape(len(H), -1)
    return flat


def _shaped(value: object, m: int | None, inputs: tuple[int, ...], name: str) -> Array:
    if m is None:
        m = max(as_floats(value, name).size // inputs[0] ** len(inputs), 1)
    return require_finite(as_shape(value, (m, *inputs), name), name)
