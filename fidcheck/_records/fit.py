"""What a fit of the world returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from .._math.arrays import Array
from .._pickles import Portable
from .text import number
from .views import as_figure, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FindingKind = Literal["Q", "R", "colour", "bias", "scale", "delay", "input", "repeat", "unexplained"]
Form = Literal["noise", "drift", "edit", "start", "large", "correlated", "uneven"]
# How the reason begins where it was the fit itself that went wrong.
FAILED = "the fit failed"


@dataclass(frozen=True, repr=False, kw_only=True)
class Finding(Portable):
    """One way in which the world differs from the filter's model. docs/world.md says what each kind's ``value`` is."""

    kind: FindingKind
    #: The estimate, and its standard error.
    value: float
    sigma: float
    #: What it is about. ``component`` is an index into ``z``, or ``None`` for all of it.
    sensor: str | None = None
    component: int | None = None
    states: tuple[str, ...] = ()
    #: The fit's risk once this finding alone has been acted on, or ``None`` if it has no remedy.
    risk_after: float | None = None
    #: Another cause that fits about as well in place of this one, and the risk if that is the true one.
    rival: Finding | None = None
    rival_risk: float | None = None

    # The rest is for the words. Where a kind has several forms, this is which.
    form: Form | None = None
    # The states that the sensor reads, and whether times are the user's or count predicts.
    reads: tuple[str, ...] = ()
    timed: bool = False
    # The factor or variance that the remedy sets. For a colour, the factor on R that would cover it, and for an
    # edit 1 or −1 if it always goes one way.
    setting: float | None = None
    # A colour's σ in each component, and that of the white noise beside it.
    coloured: tuple[float, ...] = ()
    white: tuple[float, ...] = ()
    # The state whose rms error the remedy helps most, with that error before and after.
    helps: tuple[str, float, float] | None = None

    def explain(self) -> str:
        """What was found, the line to change, and what that change does."""
        return as_text(self)

    def __repr__(self) -> str:
        about = [self.sensor, None if self.component is None else f"z[{self.component}]", *self.states]
        return f"<Finding {' '.join(filter(None, [self.kind, *about]))}: {number(self.value)} ± {self.sigma:.2g}>"


class Curves(NamedTuple):
    """What a fit's picture shows."""

    # For each sensor: the times, and the normalised innovations before and after the fit.
    innovations: dict[str, tuple[Array, Array, Array]]
    time: Array
    names: list[str]
    # The filter's σ and the rms error in the fitted world, (times, states).
    sigma: Array
    error: Array
    timed: bool


@dataclass(frozen=True, repr=False, kw_only=True)
class Fit(Portable):
    """The world that best explains a filter's innovations, and how the filter fares in it."""

    #: The share of the later half of the run in which the truth is outside the filter's 99% ellipsoid, in the fitted
    #: world. It is ``None`` if no fit could be made, and ``reason`` then says why.
    risk: float | None = None
    reason: str | None = None
    #: The most harmful first. Empty if the filter's own model will do.
    findings: tuple[Finding, ...] = ()
    #: Why it is flagged whatever the risk: short tracks whose NIS is over its limit, or a clamp that has done harm.
    fault: str | None = None
    #: The risk once all findings have been acted on.
    risk_after: float | None = None
    #: What would do harm and not show: a sensor, "bias" or "delay", a component or ``None``, and the harmful size.
    unseen: tuple[tuple[str, str, int | None, float], ...] = ()
    #: What was left out, and other remarks.
    notes: tuple[str, ...] = ()
    #: The filter's name in the summary and where it was made, how many were fitted together, and on how many updates.
    name: str | None = None
    origin: str | None = field(default=None, compare=False)
    tracks: int = 1
    updates: int = 0
    limit: float | None = None
    timed: bool = False
    # A log or a pickle does not keep these.
    curves: Curves | None = field(default=None, compare=False)

    @property
    def flagged(self) -> bool:
        return self.risk is not None and self.limit is not None and (self.risk > self.limit or self.fault is not None)

    def explain(self) -> str:
        """The risk, each finding with its remedy, and what could not be seen."""
        return as_text(self)

    def plot(self) -> Figure:
        """Draw each sensor's innovations before and after the fit, and the filter's σ beside the fitted error."""
        return as_figure(self)

    def __repr__(self) -> str:
        if self.risk is None:
            return f"<Fit: none, as {self.reason}>"
        kinds = ", ".join(finding.kind for finding in self.findings) or "no findings"
        return f"<Fit {'flagged' if self.flagged else 'ok'} risk={number(self.risk)} ({kinds})>"

    def _repr_html_(self) -> str:
        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "curves": None}
