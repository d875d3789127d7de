"""What a campaign keeps of its runs: sums against time, and a few numbers for each run."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import Array
from .fit import Finding, Fit
from .report import Report
from .sensors import NeesSums
from .tally import Peak, is_higher

# A quantity, and the state or the sensor that it is of, if any.
Curve = tuple[str, str | None]


class Sample(NamedTuple):
    """One run of one design. Where a run has several filters, those made at one line are of one ``design``."""

    design: str | None
    truth: NeesSums | None
    # For each sensor: its updates, their components, and the sum of their NIS.
    sensors: dict[str, tuple[int, int, float]]
    # The highest risk that is forecast or fitted.
    risk: float


class Flagged(NamedTuple):
    """The worst instance of one cause in a run."""

    evidence: Report | Fit
    is_slip: bool
    rank: float


class Run(NamedTuple):
    """All that a worker sends back."""

    name: str | None
    limits: dict[str, float]
    samples: list[Sample]
    # With a row for each truth, or for each step. NaN is for what is not known.
    curves: dict[Curve, Array]
    peaks: dict[str, Peak]
    flags: dict[str, Flagged]
    findings: tuple[Finding, ...]
    # Why its verdict would be "incomplete", if it would.
    gap: str | None


@dataclass
class Totals:
    """Runs are known by their numbers, and are added in that order, so that the sums have the same digits."""

    name: str | None = None
    limits: dict[str, float] = field(default_factory=dict)
    finished: list[int] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    gaps: dict[int, str] = field(default_factory=dict)
    samples: list[Sample] = field(default_factory=list)
    # Of each curve: the sum over the runs, and the number of runs in it, (2, rows).
    sums: dict[Curve, Array] = field(default_factory=dict)
    # For each run and state: the mean squared error.
    squares: dict[int, dict[str, float]] = field(default_factory=dict)
    peaks: dict[str, Peak] = field(default_factory=dict)
    # For each cause: the runs that it has flagged, and the worst of them with its evidence.
    flagged: dict[str, list[int]] = field(default_factory=dict)
    worst: dict[str, tuple[int, Flagged]] = field(default_factory=dict)
    # For each kind of sure finding: the runs that have made it, each with its own.
    findings: dict[tuple[Any, ...], list[tuple[int, Finding]]] = field(default_factory=dict)

    def add(self, number: int, run: Run) -> None:
        self.name, self.limits = self.name or run.name, self.limits or run.limits
        self.finished.append(number)
        self.samples += run.samples
        if run.gap is not None:
            self.gaps[number] = run.gap
        for curve, values in run.curves.items():
            self._add_curve(number, curve, values)
        for name, peak in run.peaks.items():
            if is_higher(name, peak[0], peak[2], self.peaks.get(name)):
                self.peaks[name] = peak
        for cause, flag in run.flags.items():
            self.flagged.setdefault(cause, []).append(number)
            if cause not in self.worst or flag[1:] > self.worst[cause][1][1:]:
                self.worst[cause] = number, flag
        for key, finding in {(f.kind, f.sensor, f.component, f.states): f for f in run.findings}.items():
            self.findings.setdefault(key, []).append((number, finding))

    def mean(self, quantity: str, of: str | None = None) -> Array:
        """At each row, over the runs that have it."""
        total, count = self.sums.get((quantity, of), np.zeros((2, 0)))
        mean: Array = total / np.where(count > 0, count, np.nan)
        return mean

    def parts(self, quantity: str) -> list[str]:
        """The states, or the sensors, that have a curve of this quantity."""
        return [of for name, of in self.sums if name == quantity and of is not None]

    def overall_errors(self) -> dict[str, tuple[float, float]]:
        """Each state's rms error and σ, over all the truths that knew it."""
        found = {}
        for name in self.parts("square"):
            (squares, known), (variances, counts) = self.sums["square", name], self.sums["variance", name]
            if known.any():
                variance = np.average(variances / np.maximum(counts, 1), weights=known)
                found[name] = math.sqrt(squares.sum() / known.sum()), math.sqrt(variance)
        return found

    def error_ratios(self) -> dict[str, float]:
        """For each state that has a variance: the rms, over time, of its rms error over the filter's σ."""
        ratios = {}
        for name in self.parts("square"):
            squares, variances = self.mean("square", name), self.mean("variance", name)
            if (known := (variances > 0) & ~np.isnan(squares)).any():
                ratios[name] = float(np.sqrt(np.mean(squares[known] / variances[known])))
        return ratios

    def plain(self) -> dict[str, Any]:
        return {
            **vars(self),
            "samples": [(each.design, each.truth and tuple(each.truth), *each[2:]) for each in self.samples],
            "sums": {curve: sums.tolist() for curve, sums in self.sums.items()},
            "worst": {cause: (number, tuple(flag)) for cause, (number, flag) in self.worst.items()},
        }

    def _add_curve(self, number: int, curve: Curve, values: Array) -> None:
        known, sums = ~np.isnan(values), self.sums.get(curve, np.zeros((2, 0)))
        sums = self.sums[curve] = np.pad(sums, [(0, 0), (0, max(len(values) - sums.shape[1], 0))])
        sums[:, : len(values)] += [np.where(known, values, 0.0), known]
        if curve[0] == "square" and curve[1] is not None and known.any():
            self.squares.setdefault(number, {})[curve[1]] = float(values[known].mean())


def restored_totals(plain: dict[str, Any]) -> Totals:
    samples = [Sample(design, truth and NeesSums(*truth), *rest) for design, truth, *rest in plain["samples"]]
    sums = {curve: np.array(each) for curve, each in plain["sums"].items()}
    worst = {cause: (number, Flagged(*flag)) for cause, (number, flag) in plain["worst"].items()}
    return Totals(**{**plain, "samples": samples, "sums": sums, "worst": worst})
