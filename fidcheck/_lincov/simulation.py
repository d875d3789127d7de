"""Confirm a study by Monte Carlo: sample errors through the whole model, with the nominal gains."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._carried.members import Members
from .._math.arrays import Array
from .._math.chi_square import IDEAL_RISK
from .._math.lapack import identity
from .._math.noise import Noise
from .._math.square_root import SquareRoot
from .._measures.formulas import moment_measures
from .._measures.limits import exceeded
from .._measures.monte_carlo import MonteCarlo, sample
from .._measures.sample_moments import SampleMoments
from .._measures.settings import Settings
from .._measures.states import Labels, leading, suffering_outputs
from .._probing.derivatives import Derivatives
from .._probing.errors import ModelFailure
from .._probing.expansion import expand
from .._probing.model import Model
from .._probing.propagation import Propagation
from .._records.report import Carried
from .flow import Flow, Gaussian
from .stages import Leg, Stage


class _Move(NamedTuple):
    """What a worker needs of a leg. ``row`` is its record's place, if it has a record."""

    row: int | None
    J: Array
    N: Array
    K: Array | None
    root: SquareRoot


class _Piece(NamedTuple):
    start: Gaussian
    times: Array
    model: Model | None
    moves: list[_Move]


# A class, so that a process pool can pickle it.
@dataclass(frozen=True)
class _Simulation:
    """For each record that all of a chunk reaches: the errors' linear twins beside the errors, whitened, (N, 2r)."""

    flow: Flow
    pieces: list[_Piece]

    def __call__(self, inputs: Array) -> list[Array]:
        found: list[Array] = []
        with suppress(ModelFailure):
            # What came before a failure is kept.
            found.extend(self._run(inputs))
        return found

    def _run(self, inputs: Array) -> Iterator[Array]:
        twins = errors = inputs[:, 1:] @ self.pieces[0].start.root.S.T
        for k, (start, times, model, moves) in enumerate(self.pieces):
            outputs = [model.deviations(start.x, errors)] if model else self.flow.deviations(start, errors, times)
            white, before = start.root.whiten(twins.T).T, (twins, errors)
            for (row, J, N, K, root), output in zip(moves, outputs, strict=True):
                # Each piece has its own draws, whichever worker has the chunk and however many looks there are.
                generator = np.random.default_rng([zlib.crc32(inputs.tobytes()), k])
                noise = generator.standard_normal((len(inputs), N.shape[1])) @ N.T
                twins, errors = white @ J.T + noise, output + noise
                if K is not None:
                    twins, errors = before[0] - twins @ K.T, before[1] - errors @ K.T
                if row is not None:
                    yield np.concatenate([root.whiten(twins.T), root.whiten(errors.T)]).T


def simulated(
    flow: Flow, stages: list[Stage], method: MonteCarlo, settings: Settings, forecasts: list[Carried | None]
) -> list[Carried | None]:
    """Each record's forecast with the sampled values in their place, or ``None`` if a sample does not get there."""
    pieces, found = list(_pieces(stages)), list[Carried | None]([None] * len(forecasts))
    if not pieces:
        return found
    rows = [(move.row, move.root) for piece in pieces for move in piece.moves if move.row is not None]
    totals, risks = [_totals_for(root.rank) for _, root in rows], np.zeros(len(rows))
    # The spare input seeds the noise, also where the first covariance is zero.
    for _, outputs in sample(method, _Simulation(flow, pieces), 1 + pieces[0].start.root.rank):
        del totals[len(outputs) :]
        for k, total in enumerate(totals):
            twins, errors = np.split(outputs[k], 2, axis=1)
            total.add(twins, errors)
            left, entered = Members(twins.T, (errors - twins).T).crossings()
            risks[k] += (left - entered) / method.samples
    for (row, root), total, risk in zip(rows, totals, risks.tolist(), strict=False):
        if (forecast := forecasts[row]) is not None:
            found[row] = _confirmed(forecast, total, min(max(IDEAL_RISK + risk, 0.0), 1.0), root, settings)
    return found


def _pieces(stages: list[Stage]) -> Iterator[_Piece]:
    first = 0
    for stage in stages:
        rows = {time: first + k for k, time in enumerate(stage.times.tolist())}
        first += len(rows)
        for piece in stage.pieces:
            legs = [leg for leg in piece.legs if isinstance(leg, Leg)]
            moves = [_Move(rows.get(end.time), each.J, each.N, K, end.root) for each, end, K in legs]
            if moves:
                yield _Piece(piece.start, np.array([leg.end.time for leg in legs]), piece.model, moves)
            if not isinstance(piece.legs[-1], Leg):
                return


def _totals_for(rank: int) -> SampleMoments:
    """An error is regressed on its twin, which is a standard Gaussian."""
    standard = Propagation(None, np.zeros(rank), SquareRoot(identity(rank)), Noise(None, "noise"))
    return SampleMoments(expand(standard, Derivatives(identity(rank), root=standard.prior)), None)


def _confirmed(forecast: Carried, total: SampleMoments, risk: float, root: SquareRoot, settings: Settings) -> Carried:
    moments, names = total.moments(), Labels(settings.state_names, True).states(len(root.S))
    values = {**moment_measures(moments), "risk": risk}
    over = exceeded(values, settings.limits, root.rank)
    return replace(
        forecast,
        smdm=values["smdm"],
        esmd=values["esmd"],
        mcr=values["mcr"],
        esmdole=values["esmdole"],
        risk=risk,
        sampled=True,
        exceeded=over,
        causes=("nonlinearity",) if over else (),
        steps=forecast.steps if over else (),
        states=leading(suffering_outputs(root, moments), names) if over else (),
    )
