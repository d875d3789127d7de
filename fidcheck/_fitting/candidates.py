"""All the terms that could be in one filter's hypothesis."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .error_model import ErrorModel
from .mean_terms import ALL_OR_NOTHING, Bias, Delay, Drift, Edited, Flip, InputGain, Ramp, Scale, Swap, Turn
from .measurements import columns_of
from .noise_terms import FACTOR, AddedNoise, Colour, MeasurementNoise, ProcessNoise, SharedError, Walk, added_variance
from .terms import Parameter, Term

# The most sensors that get terms, and channels that get an error state. The cost of a pass grows with both.
_MOST_SENSORS, _MOST_ERROR_STATES = 32, 12
# The search for a colour's time starts at this many of the sensor's intervals, and its logarithm moves by this much.
_FIRST_TIME, _TIME_STRIDE = 8.0, 1.2
# A clamp puts a state on one or two values, from one side each, in this share of at least so many edits.
_CLAMP_SHARE, _FEWEST_CLAMPS = 0.9, 5
# Past −1, a scale is a flipped sign.
_SCALE = Parameter(0.0, 1e-6, low=-1 + 1e-4)
_TURN = Parameter(0.0, 1e-6, stride=0.8)


def candidates(model: ErrorModel) -> list[Term]:
    terms, error_states = [*_process_noise(model), *_motion(model), *_shared_errors(model)], 0
    for k in sorted(range(len(model.sensors)), key=lambda k: -model.sensors[k].updates)[:_MOST_SENSORS]:
        terms += [*_white_noise(model, k), *_misreadings(model, k)]
        if error_states + len(model.sensors[k].channels) <= _MOST_ERROR_STATES:
            error_states += len(model.sensors[k].channels)
            terms += _slow_errors(model, k)
    return terms


def _process_noise(model: ErrorModel) -> Iterator[Term]:
    groups, alike, loose = model.noise
    if groups:
        yield ProcessNoise(parts=tuple(range(1, 1 + len(groups))))
    choices = [*alike, *((k,) for k in range(len(groups)) if len(groups) > 1)]
    for chosen in choices:
        states = tuple(sorted(state for k in chosen for state in groups[k]))
        yield ProcessNoise(parts=tuple(1 + k for k in chosen), states=states, among=len(choices) + 1)
    for part, state in enumerate(loose, 1 + len(groups)):
        if sigma := model.sigma[state]:
            yield AddedNoise(
                parameters=(added_variance(1e-7 * sigma**2),), part=part, states=(state,), among=len(loose)
            )


def _motion(model: ErrorModel) -> Iterator[Term]:
    n, (groups, alike, _) = model.n, model.noise
    together = [tuple(sorted(state for k in chosen for state in groups[k])) for chosen in alike]
    choices = [(k,) for k in model.changing] + [states for states in together if set(states) <= set(model.changing)]
    for states in choices:
        columns = tuple(1 + k for k in states)
        yield InputGain(parameters=(Parameter(0.0, 1e-3),), columns=columns, states=states, among=len(choices) + 1)
    moves = any(each.F is not None for each in model.cycles)
    drifting = [k for k in range(model.lasting) if model.sigma[k] and moves]
    for k in drifting:
        drift = Parameter(0.0, 1e-3 * model.sigma[k] / model.step)
        yield Drift(parameters=(drift,), columns=(1 + n + k,), states=(k,), among=len(drifting) + 1)
    for k in range(model.lasting):
        if edits := [each for each in model.edits if each.move[k]]:
            clamp = len(edits[0].x) == len(edits[0].move) and _is_clamp([(e.x[k], e.move[k] > 0) for e in edits])
            share = ALL_OR_NOTHING if clamp else Parameter(0.0, 1e-3, 0.0, 1.0)
            yield Edited(parameters=(share,), columns=(1 + 2 * n + k,), states=(k,))


def _shared_errors(model: ErrorModel) -> Iterator[Term]:
    for sensors, error_states in model.sharing:
        channels = tuple(channel for k in sensors for channel in model.sensors[k].channels)
        parameters = added_variance(1e-5), FACTOR
        yield SharedError(
            parameters=parameters, sensor=sensors[0], sensors=sensors, channels=channels, error_states=error_states
        )


def _white_noise(model: ErrorModel, k: int) -> Iterator[Term]:
    sensor = model.sensors[k]
    yield MeasurementNoise(sensor=k, channels=tuple(sensor.channels))
    for j in sensor.components if sensor.diagonal else ():
        yield MeasurementNoise(sensor=k, component=j, channels=(sensor.channels[j],), among=len(sensor.channels) + 1)


def _misreadings(model: ErrorModel, k: int) -> Iterator[Term]:
    sensor = model.sensors[k]
    columns, among = columns_of(len(sensor.channels)), len(sensor.components) + 1
    yield Scale(parameters=(_SCALE,), sensor=k, columns=columns)
    yield Flip(sensor=k, columns=columns)
    yield Delay(parameters=(Parameter(0.0, 1e-4 * model.step),), sensor=k, columns=columns)
    if not sensor.components:
        yield Bias(parameters=(Parameter(0.0, float(sensor.sigma.max()) or 1.0),), sensor=k, columns=columns)
    for j in sensor.components:
        bias = Parameter(0.0, sensor.sigma[j] or 1.0)
        yield Bias(parameters=(bias,), sensor=k, component=j, columns=columns, among=among)
        yield Scale(parameters=(_SCALE,), sensor=k, component=j, columns=columns, among=among)
        yield Flip(sensor=k, component=j, columns=columns, among=among)
    for i, j in itertools.combinations(sensor.components, 2):
        if (i, j) in columns.pairs:
            yield Swap(sensor=k, component=i, other=j, columns=columns, among=among)
            yield Turn(parameters=(_TURN,), sensor=k, component=i, other=j, columns=columns, among=among)


def _slow_errors(model: ErrorModel, k: int) -> Iterator[Term]:
    """An error that outlasts the run is no colour, but a bias or a wander."""
    sensor = model.sensors[k]
    shortest, first = sensor.interval / 2, _FIRST_TIME * sensor.interval
    low, high = math.log(shortest), math.log(max(model.duration, 2 * first))
    time = Parameter(math.log(first), 1e-4, low, high, stride=_TIME_STRIDE)
    yield Colour(parameters=(added_variance(1e-5), time, FACTOR), sensor=k, channels=tuple(sensor.channels))
    among, span = len(sensor.channels) + 1, model.duration or 1.0
    for j, channel in enumerate(sensor.channels):
        component = j if len(sensor.channels) > 1 else None
        walk, slope = added_variance(1e-4 / span), Parameter(0.0, 1e-3 / span)
        yield Walk(parameters=(walk,), sensor=k, component=component, channels=(channel,), among=among)
        yield Ramp(parameters=(slope,), sensor=k, component=component, channel=channel, among=among)


def _is_clamp(edits: list[tuple[float, bool]]) -> bool:
    """Each edit is the value that it left, and whether it came from below."""
    landings = set(edits)
    if len(edits) < _FEWEST_CLAMPS or len(landings) > len({value for value, _ in landings}):
        return False
    commonest = sorted(np.unique([value for value, _ in edits], return_counts=True)[1])[-2:]
    return bool(sum(commonest) >= _CLAMP_SHARE * len(edits))
