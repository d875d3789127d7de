"""Gather what the stages have found into a `Record`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._audit.audit import Audit
from .._audit.filter_step import ASYMMETRY, Fault, FilterStep
from .._audit.sigma_points import audit_points
from .._carried.track import Start, Track
from .._math.arrays import as_square, precision, square_norm
from .._math.lapack import identity
from .._math.square_root import CovarianceError, factor
from .._measures.diagnosis import WRAPS, Diagnosis, ordered
from .._measures.measure import Measured
from .._probing.errors import Uncheckable, describe
from .._probing.expansion import Expansion
from .._probing.space import Space
from .._records.fields import FailureFields, joined, measure_fields, unchecked
from .._records.plot_data import PlotData
from .._records.report import Carried, NoiseSource, Record
from .locations import calling_line
from .reading import read_estimate
from .step import Step

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_NO_NOISE = "the new P holds no process noise at all, although the filter has a Q. If that is a slip, add Q"
# Inferred noise under this many σ² is none.
_NONE = 1e-6


class Heading(NamedTuple):
    """What a record says of any step, however its check has gone."""

    step: Step
    track: Track
    index: int  # type: ignore[assignment]
    time: float | None
    limits: Mapping[str, float]


def checked_record(
    heading: Heading,
    start: Start,
    filter_step: FilterStep,
    expansion: Expansion,
    measured: Measured,
    diagnosis: Diagnosis,
    audit: Audit | None,
    surprise: Fault | None,
    carried: Carried | None,
    sensor: str | None,
) -> Record:
    step, track, index, time, limits = heading
    findings = start.findings + (() if audit is None else audit.findings)
    causes = {*diagnosis.causes, *(finding.cause for finding in findings if finding.flagged and finding.cause)}
    innovation = None if audit is None else audit.innovation
    unwrapped = innovation is not None and innovation.hint
    # After a slip in the step itself, a large innovation is only its symptom. A whole turn is a slip of its own.
    if surprise is not None and (causes <= {"nonlinearity"} or (unwrapped and "innovation" not in causes)):
        findings, causes = (*findings, surprise), causes | {"innovation"}
    # A remark would only distract from a fault, and a wrap is told once.
    notes = [note for note in diagnosis.notes if not (unwrapped and surprise and WRAPS in note)]
    notes += [finding.reason for finding in findings if finding.flagged or not causes]
    causes.update(() if carried is None else carried.causes)
    noise = _noise_source(step, filter_step, expansion)
    usual = _NO_NOISE if noise == "missing" else _OWN_P if noise == "inferred" and step.noise is not None else step.note
    return Record(
        **measure_fields(measured),
        index=index,
        kind=step.kind,
        time=time,
        limits=limits,
        track=track.label,
        origin=track.origin,
        sigma_point=bool(step.sigma_point),
        status="flagged" if causes else "ok",
        causes=ordered(causes),
        location=calling_line() if causes else None,
        dimension=expansion.root.rank,
        exceeded=diagnosis.exceeded,
        reason=joined(tuple(notes)) or (usual if noise == "missing" or not causes else None),
        states=diagnosis.states,
        outputs=diagnosis.outputs,
        carried=carried,
        restart=start.restart,
        sensor=sensor,
        nis=None if innovation is None else innovation.nis,
        innovation=innovation.normalised if innovation and innovation.fused and not step.tentative else (),
        disagreeing=track.disagreeing,
        noise=noise,
        plot_data=PlotData(expansion, filter_step.labels),
    )


def refuse_failed_step(step: Step) -> None:
    """Raise if the filter did, or if its adapter could not read the step."""
    if step.failure is not None:
        if step.P is not None and step.x is not None:
            P = as_square(step.P, max(np.shape(step.P), default=np.size(step.x)), "P")
            singular = factor(P, "P", precision(step.P), asymmetry=ASYMMETRY).singular
            if isinstance(step.failure, np.linalg.LinAlgError):
                culprit = "P is singular" if singular else "a covariance of this step is singular or indefinite"
                raise CovarianceError(f"{culprit}, and the filter raised {describe(step.failure)}")
        raise Uncheckable(f"the filter raised {describe(step.failure)}")
    if step.unchecked is not None:
        raise Uncheckable(step.unchecked)


def failed_record(heading: Heading, error: Exception, sensor: str | None, state: Space, limit: float) -> Record:
    """The carried check is lost with the step. ``limit`` is the one on slips."""
    step, track, index, time, limits = heading
    if isinstance(error, CovarianceError):
        reason = joined((str(error), *_wrong_sigma_points(step, state, limit))) or ""
        fields = FailureFields(status="flagged", causes=("covariance",), reason=reason)
        track.lose(f"a covariance of step {index} was not valid")
    else:
        expected = isinstance(error, Uncheckable | ValueError | OverflowError)
        fields = unchecked(error if expected else Uncheckable(f"the check failed with {describe(error)}"))
        track.lose(f"step {index} could not be checked")
    return Record(
        **fields,
        index=index,
        kind=step.kind,
        time=time,
        limits=limits,
        track=track.label,
        origin=track.origin,
        sigma_point=bool(step.sigma_point),
        location=calling_line(),
        sensor=sensor,
        disagreeing=track.disagreeing,
    )


def _wrong_sigma_points(step: Step, state: Space, limit: float) -> tuple[str, ...]:
    """They are the usual reason for a sigma-point filter's P to go negative."""
    with suppress(Exception):
        if step.sigma_points is not None:
            before = read_estimate(step, state)
            prior = factor(before.P, "P", before.eps, asymmetry=ASYMMETRY)
            if (finding := audit_points(before, prior, step.sigma_points(), limit)) and finding.flagged:
                return (finding.reason,)
    return ()


def _noise_source(step: Step, filter_step: FilterStep, expansion: Expansion) -> NoiseSource:
    if filter_step.noise == "declared" or step.noise is None or square_norm(expansion.root.whiten(expansion.N)) > _NONE:
        return filter_step.noise
    # filterpy starts Q as the identity, so that one says nothing of what the user meant.
    Q = as_square(step.noise, len(expansion.J), "Q")
    meant = square_norm(expansion.root.whiten(Q)) > 0 and not np.array_equal(Q, identity(len(Q)))
    return "missing" if meant and expansion.shortfall < _NONE else "inferred"
