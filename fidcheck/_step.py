"""One step of a filter, as an adapter describes it to the monitor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ._model import Residual
from ._track import Track


@dataclass(slots=True, kw_only=True)
class Step:
    """What a filter did in one predict or update. Vectors may be flat or columns."""

    kind: Literal["predict", "update"]
    #: The state, (n,), and its covariance, (n, n), before the step.
    x: Any = None
    P: Any = None
    #: ``fx`` or ``hx``, called as ``model(x, *args, **kwargs)``. ``None`` means that ``jacobian`` is the model.
    model: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    #: The model maps (N, n) to (N, m), whatever the monitor's keyword says.
    vectorized: bool = False
    #: The user's own function or object, where ``model`` is the adapter's wrapper around it.
    source: Any = None
    #: ``Q``, (n, n), or ``R``, (m, m). A scalar is that multiple of the identity.
    noise: Any = None
    #: The model takes the noise as an input: ``model(x, w)``.
    augmented: bool = False
    #: The ``F``, (n, n), or ``H``, (m, n), that the filter used, and the exact (m, n, n) second derivative.
    jacobian: Any = None
    hessian: Any = None
    #: The gain that the filter used, (n, m). ``None`` stands for the Kalman gain.
    gain: Any = None
    #: The measurement that the filter expected, (m,), if that is not ``hx(x)``.
    expected: Any = None
    #: What the filter produced. ``None`` stands for what an EKF would.
    x_after: Any = None
    P_after: Any = None
    #: ``x`` as the filter's last step left it, which shows whether the user has moved it by hand since.
    x_earlier: Any = None
    #: The filter's own way to subtract the model's outputs. The monitor's keywords take precedence.
    residual: Residual | None = None
    angles: tuple[int, ...] = ()
    sigma_point: bool = False
    #: The model's outputs, (2n + 1, m), at ``x`` and then at plus and minus the scaled columns of the lower
    #: Cholesky factor of ``P``, with their weights in the mean. They spare the monitor some calls.
    evaluated: tuple[Any, Any] | None = None
    track: Track | None = None
    time: float | None = None
    #: A remark for the record's ``reason``, should it have no other.
    note: str | None = None
    #: Why this step cannot be checked, if the adapter knows that it cannot.
    unchecked: str | None = None
    #: The exception that the filter raised in this step.
    failure: BaseException | None = None
