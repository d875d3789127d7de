"""What the error-state filter assumes under each of several hypotheses, which lie along each array's last axis."""

from __future__ import annotations

import copy

import numpy as np

from .._math.arrays import Array
from .error_model import ErrorModel
from .measurements import columns_of


class Assumptions:
    """They start as the filter's own, and each term of a hypothesis then acts on that hypothesis's column.

    An *error state* is a sensor's error that is no white noise, in units of its σ. There is one for each channel, and
    then one for each channel that several sensors may share.
    """

    def __init__(self, model: ErrorModel, count: int, start: float = 1.0) -> None:
        n, (groups, _, loose) = model.n, model.noise
        #: The factor on the first P, on each part of Q, and on each channel's R.
        self.start = np.full(count, start)
        self.q = np.zeros((1 + len(groups) + len(loose), count))
        self.q[: 1 + len(groups)] = 1.0
        self.r = np.ones((model.channels, count))
        #: What multiplies the columns of each cycle's U.
        self.u = _first_row_of_ones(1 + 3 * n, count)
        #: Of each error state: its variance and its rate of decay, and what a unit of time adds to its variance and to
        #: its mean.
        self.colour, self.rate, self.walk, self.slope = np.zeros((4, model.error_states, count))
        #: For each sensor, and then for the truth: what multiplies the columns of its rows.
        sizes = [columns_of(len(sensor.channels)).size for sensor in model.sensors]
        self.coefficients = [_first_row_of_ones(size, count) for size in [*sizes, 1]]

    def copy(self) -> Assumptions:
        copied = copy.copy(self)
        vars(copied).update({name: each.copy() for name, each in vars(self).items()})
        copied.coefficients = [each.copy() for each in self.coefficients]
        return copied

    @property
    def error_states(self) -> Array:
        """Whether any of the hypotheses has each."""
        return np.asarray(self.colour.any(axis=1) | self.walk.any(axis=1) | self.slope.any(axis=1))


def _first_row_of_ones(rows: int, count: int) -> Array:
    array = np.zeros((rows, count))
    array[0] = 1.0
    return array
