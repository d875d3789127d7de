"""Check one propagation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._math.arrays import Array, as_floats, as_shape, as_vector, from_variances, precision, require_finite, side_of
from .._math.lapack import eigenvalues
from .._math.square_root import CovarianceError, SquareRoot, factor
from .._measures.diagnosis import diagnose
from .._measures.ensemble import Ensemble
from .._measures.measure import measure
from .._measures.methods import Method, Plan, true_moments
from .._measures.moments import Moments
from .._measures.settings import Settings, read_quaternions, read_settings, read_space
from .._measures.states import Labels
from .._probing.curvature import quadratic_remainder
from .._probing.derivatives import differentiate
from .._probing.errors import ModelFailure, Uncheckable
from .._probing.expansion import Expansion, expand
from .._probing.isolation import isolated
from .._probing.model import Model, require_sound_at_mean
from .._probing.propagation import Derivative, evaluated
from .._probing.space import Plus, Residual
from .._probing.step_size import StepSize
from .._records.fields import joined, measure_fields, unchecked
from .._records.plot_data import PlotData, PlotSource, plot_source
from .._records.report import Frozen, Report
from .._records.severity import own_nearness
from .given import given_model, given_propagation, in_each_convention
from .headroom import Headroom

# Four printed digits can take the least eigenvalue of a correlation matrix this far below zero.
_PRINTED = 1e-3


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
    plus: Plus | None = None,
    quaternions: int | Iterable[int] | None = None,
    z_quaternions: int | Iterable[int] | None = None,
) -> Report:
    """Measure how far ``g(x) + noise``, for ``x ~ N(mean, cov)``, is from ``N(g(mean), G cov Gᵀ + noise)``.

    ``g`` maps ``mean``'s shape, (n,), to (m,); ``cov`` is (n, n) and ``noise`` (m, m). ``jacobian``, (m, n),
    and ``hessian``, (m, n, n), are arrays or functions of ``x``. With both given they are trusted, and ``g``
    may be ``None``, which leaves out ``wussadl``. A ``jacobian`` alone is compared with the model. With ``plus(x, d)``,
    the input lies on a manifold, and ``cov`` and the derivatives are in its tangent space. ``quaternions`` does
    that for the quaternions that start at these indices of ``mean``, and ``z_quaternions`` for those of the output.

    The keywords are described in docs/reference.md. Bad input raises ``ValueError``. A model that cannot
    be probed around the mean gives the status "unchecked".
    """
    settings = read_settings(method, measures, thresholds, state_names)
    space = read_space(angles, residual, plus)
    blocks, z_blocks = (
        read_quaternions(quaternions, space),
        read_quaternions(z_quaternions, space._replace(plus=None), "z_"),
    )
    x, prior = gaussian(mean, cov, settings, plus is not None or bool(blocks))
    plan = settings.plan(len(prior.S), second_order=True)
    if g is None and (jacobian is None or hessian is None or plan.order != 2):
        raise ValueError("g may be None only with SecondOrder, and with both jacobian and hessian")
    if g is None and "wussadl" in plan.measures:
        plan = plan._replace(measures=tuple(name for name in plan.measures if name != "wussadl"))
    model = None if g is None else given_model(g, x, prior, vectorized, space)
    x = x if model is None else x.reshape(model.shape)
    given = evaluated(jacobian, x), evaluated(hessian, x)

    def measured(model: Model | None, remark: str = "") -> Report:
        propagation = given_propagation(model, x, prior, noise, *given)
        try:
            expansion = expand(propagation, differentiate(propagation, plan.order, plan.spread, StepSize()))
            large = isinstance(plan.method, Ensemble) and plan.order == 1 and prior.rank and hessian is None
            moments = true_moments(plan, expansion, quadratic_remainder(expansion) if large else None)
            labels = Labels(settings.state_names, predicts=False)
            return report_on(expansion, moments, plan, settings, labels, plot_source(expansion, labels), remark=remark)
        except (Uncheckable, OverflowError) as error:
            if isinstance(error, ModelFailure) and model is not None:
                require_sound_at_mean(model, propagation.mean)
            return Report(**unchecked(error), limits=Frozen(settings.limits))

    if model is None or not (blocks or z_blocks):
        return isolated(None, measured, model)

    def in_the_worst_convention() -> Report:
        models, remark = in_each_convention(
            model, blocks, z_blocks, lambda each: given_propagation(each, x, prior, noise, *given)
        )
        reports = (measured(each, remark.removesuffix(".")) for each in models)
        return max(reports, key=lambda each: (each.flagged, each.status != "ok", own_nearness(each)))

    return isolated(None, in_the_worst_convention)


def report_on(
    expansion: Expansion,
    moments: Moments,
    plan: Plan,
    settings: Settings,
    labels: Labels,
    plot: PlotSource,
    time: float | None = None,
    scale_noise: bool = False,
    remark: str = "",
) -> Report:
    measured = measure(expansion, moments, plan.measures)
    diagnosis = diagnose(expansion, measured, settings.limits, labels)
    return Report(
        **measure_fields(measured),
        status="flagged" if diagnosis.causes else "ok",
        causes=diagnosis.causes,
        dimension=expansion.root.rank,
        exceeded=diagnosis.exceeded,
        limits=Frozen(settings.limits),
        reason=joined((*diagnosis.notes, remark) if remark else diagnosis.notes),
        states=diagnosis.states,
        outputs=diagnosis.outputs,
        time=time,
        plot_data=PlotData(plot),
        find_headroom=Headroom(expansion, moments, plan, settings.limits, scale_noise),
    )


def gaussian(mean: ArrayLike, cov: ArrayLike, settings: Settings, manifold: bool = False) -> tuple[Array, SquareRoot]:
    x = require_finite(as_floats(mean, "mean"), "mean") if manifold else as_vector(mean, "mean")
    n = side_of(from_variances(cov)) if manifold else x.size
    settings.require_names_for(n)
    return x, read_covariance(cov, n, "cov")


def read_covariance(value: ArrayLike, n: int, name: str) -> SquareRoot:
    P = require_finite(as_shape(from_variances(value), (n, n), name), name)
    try:
        return factor(P, name, precision(value))
    except CovarianceError as error:
        sigma = np.sqrt(np.abs(P.diagonal()))
        short = -float(eigenvalues(P / sigma / sigma[:, None])[0]) if (P.diagonal() > 0).all() else 0.0
        if "indefinite" not in str(error) or not 0 < short < _PRINTED:
            raise
        remedy = f"{name} + {2 * short:.1e} * np.diag(np.diag({name}))"
        raise CovarianceError(f"{error}. The rounding of printed digits can do that. If so, pass {remedy}") from None
