"""A LinCov analysis with process noise, tracking and burns, and whether it holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .._math.arrays import Array
from .._measures.methods import Method
from .._measures.monte_carlo import MonteCarlo
from .._measures.settings import Settings, read_settings, read_space
from .._measures.states import Labels
from .._probing.exact import Derivative
from .._probing.space import Residual
from .._progress import progress
from .._records.report import Record, Report
from .._records.study import NOISE, Analysis, Study
from .arcs import arc_plan
from .budget import budgets
from .carrier import Carrier
from .check import gaussian
from .dynamics import Dynamics, read_times
from .events import Burn, Occurrence, Tracking, schedule
from .flow import Gaussian
from .process_noise import Density, NoiseArgument
from .propagator import Propagator
from .remedies import Gap, study_headroom, track_again
from .simulation import simulated
from .stages import Stage, Tracer
from .study_records import own_reports, study_record

_TITLE = "fidcheck: study"


def study(
    f: Callable[[float, Any], Any] | Propagator,
    mean: ArrayLike,
    cov: ArrayLike,
    times: ArrayLike,
    noise: NoiseArgument = None,
    events: Iterable[Tracking | Burn] | None = None,
    *,
    jacobian: Derivative = None,
    hessian: Derivative = None,
    method: Method | None = None,
    measures: str | Iterable[str] | None = None,
    thresholds: Mapping[str, float | None] | None = None,
    vectorized: bool = False,
    angles: int | Iterable[int] | None = None,
    residual: Residual | None = None,
    state_names: Sequence[str] | None = None,
    max_step: float | None = None,
    solver: str | None = None,
) -> Study:
    """Run LinCov along the nominal trajectory of ``dx/dt = f(t, x) + w``, and check it as a monitor would a filter.

    ``mean`` is (n,) and ``cov`` (n, n), at the first of the rising ``times``. ``noise`` is the spectral density ``Qc``
    of ``w``, (n, n), or a function of ``(t, x)`` that gives it. Along an arc ``P' = A P + P Aᵀ + Qc``, and each of the
    ``events`` is a Kalman update on the nominal, or a burn. The keywords are those of `sweep`.

    The result has a record for each time and each event. An arc's measures run from the last event, so ``times``
    only say where to look. docs/studies.md teaches it.
    """
    settings, space = read_settings(method, measures, thresholds, state_names), read_space(angles, residual)
    (x, prior), when = gaussian(mean, cov, settings), read_times(times, may_fall=False)
    start, occurrences = Gaussian(float(when[0]), x.ravel(), prior), schedule(events, when[0], when[-1])
    density = None if noise is None else Density(noise, x.size)
    dynamics = Dynamics(f, jacobian, hessian, vectorized, solver, max_step)
    if True:
        dynamics.require_valid(start, when)
        # The carried risk needs the second order, whatever the method.
        tracer = Tracer(dynamics.flow(space, density), arc_plan(settings, x.size)._replace(order=2), space, vectorized)
        stages, records, gap = _examine(tracer, start, when, occurrences, settings)
        advice = None if gap is None else track_again(gap, tracer, when, occurrences, settings)
    analysis = Analysis(
        names=tuple(Labels(settings.state_names, True).states(x.size)),
        budgets=budgets(stages, prior.S.dot(prior.S.T), (event.name for _, event in occurrences)),
        end=float(when[-1]),
        events=tuple((time, event.name) for time, event in occurrences),
        track_again=advice,
    )
    return Study(records, analysis, partial(study_headroom, stages, records, settings))


def _examine(
    tracer: Tracer, start: Gaussian, times: Array, occurrences: list[Occurrence], settings: Settings
) -> tuple[list[Stage], list[Record], Gap | None]:
    """Expand each stage, measure it, and carry the error through it."""
    carrier, stages, rows = Carrier(settings), list[Stage](), list[tuple[Stage, Report, Record | None]]()
    arc = gap = None
    with progress("step", len({*times.tolist(), *(t for t, _ in occurrences)}) + len(occurrences), _TITLE) as advance:
        for stage in tracer.stages(start, times, occurrences):
            stages.append(stage)
            arc = (stage, carrier.fork()) if stage.source == NOISE and gap is None else arc
            reports = own_reports(stage, tracer.flow, tracer.plan, settings)
            for own, road in zip(reports, carrier.through(stage), strict=True):
                rows.append((stage, own, road))
                if gap is None and arc and (own.flagged or (road and road.carried and road.carried.flagged)):
                    gap = Gap(*arc, own.time or 0.0)
            advance(len(stage.times))
    carried = [None if road is None else road.carried for _, _, road in rows]
    if isinstance(tracer.plan.method, MonteCarlo):
        carried = simulated(tracer.flow, stages, tracer.plan.method, settings, carried)
    records = [study_record(k, stage, own, carried[k], road) for k, (stage, own, road) in enumerate(rows)]
    return stages, records, gap
