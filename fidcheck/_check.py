"""Check one propagation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, as_shape, as_vector, precision, require_finite
from ._assess import Claim, assess, unchecked
from ._derivatives import as_jacobian, evaluated, hessian_along
from ._differences import Memory
from ._frame import Propagation, build_frame
from ._methods.base import Method
from ._model import Model, ModelFailure, Residual, Uncheckable
from ._noise import Noise
from ._report import Frozen, Report, assemble
from ._root import Root, factor
from ._scene import scene
from ._settings import Settings, as_function, as_indices, settle

Derivative = ArrayLike | Callable[..., Any] | None


def check(
    g: Callable[[Any], Any] | None,
    mean: ArrayLike,
    cov: ArrayLike,
    noise: ArrayLike | None = None,
    jacobian: Derivative = None,
    hessian: Derivative = None,
    *,
    method: Method | None = None,
    measures: str | Iterable[str] | None = None,
    thresholds: Mapping[str, float | None] | None = None,
    vectorized: bool = False,
    angles: int | Iterable[int] | None = None,
    residual: Residual | None = None,
    state_names: Sequence[str] | None = None,
) -> Report:
    """Measure how far ``g(x) + noise``, for ``x ~ N(mean, cov)``, is from ``N(g(mean), G cov Gᵀ + noise)``.

    ``g`` maps ``mean``'s shape, (n,), to (m,); ``cov`` is (n, n) and ``noise`` (m, m). ``jacobian``, (m, n),
    and ``hessian``, (m, n, n), are arrays or functions of ``x``. With both given they are trusted, and ``g``
    may be ``None``, which leaves out ``wussadl``. A ``jacobian`` alone is compared with the model.

    The keywords are described in docs/reference.md. Bad input raises ``ValueError``. A model that cannot
    be probed around the mean gives the status "unchecked".
    """
    settings = settle(method, measures, thresholds, state_names)
    x, prior = gaussian(mean, cov, settings)
    model = None
    if g is not None:
        if not callable(g):
            raise ValueError(f"g must be a function of x, not {g!r}")
        model = Model(g, "g", x.shape, vectorized, as_indices(angles, "angles"), as_function(residual, "residual"))
        x = x if x.ndim or vectorized or _takes_scalars(g, x) else x.reshape(1)
        model.shape = x.shape
    elif jacobian is None or hessian is None or settings.method._order != 2:
        raise ValueError("g may be None only with SecondOrder, and with both jacobian and hessian")
    else:
        settings = settings._replace(measures=tuple(name for name in settings.measures if name != "wussadl"))

    problem = Propagation(model, x.ravel(), prior, Noise(noise, "noise"), benefit=1e-3)
    claim = _add_derivatives(problem, evaluated(jacobian, x), evaluated(hessian, x))
    with np.errstate(all="ignore"):
        try:
            frame = build_frame(problem, settings.method._order, settings.spread(x.size), Memory())
            found = assess(frame, settings.method._moments(frame, settings.measures), settings, claim)
            found["_scene"] = scene(frame, settings, False)
        except ModelFailure as error:
            assert model is not None
            require_sound_at_mean(model, problem.mean)
            found = unchecked(error)
        except (Uncheckable, OverflowError) as error:
            found = unchecked(error)
    return assemble(Report, {**found, "limits": Frozen(settings.limits)})


def gaussian(mean: ArrayLike, cov: ArrayLike, settings: Settings) -> tuple[Array, Root]:
    x = as_vector(mean, "mean")
    settings.admit(x.size)
    return x, factor(require_finite(as_shape(cov, (x.size, x.size), "cov"), "cov"), "cov", precision(cov))


def _takes_scalars(g: Callable[[Any], Any], x: Array) -> bool:
    """A model of one variable may be written with ``math.sin(x)`` or with ``x[0]``."""
    try:
        g(x[()])
    except (IndexError, TypeError, ValueError):
        return False
    return True


def _add_derivatives(problem: Propagation, jacobian: Any, hessian: Any) -> Claim | None:
    S, model = problem.prior.S, problem.model
    claim, m = None, None
    if jacobian is not None:
        claim = Claim("jacobian", as_jacobian(jacobian, len(S), "jacobian"))
        m = len(claim.matrix)
        if hessian is None:
            problem.claimed_J = claim.matrix @ S
        else:
            problem.J = claim.matrix @ S
    if hessian is not None:
        problem.H = hessian_along(hessian, S, "hessian", m)
        m = len(problem.H)
    if model is not None and model.residual is None and m is not None:
        model.size, model.sized_by = m, "hessian" if claim is None else "jacobian"
    return claim


def require_sound_at_mean(model: Model, mean: Array) -> None:
    """A failure at the mean is the caller's to see, unlike one at a point that we chose."""
    try:
        model(np.array([mean]))
    except ModelFailure as failure:
        if failure.__cause__ is not None:
            raise failure.__cause__ from None
        raise ValueError(f"{model.name} is not finite at mean: it returned NaN or inf") from None
