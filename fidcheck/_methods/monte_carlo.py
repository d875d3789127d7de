"""The moments of the full model, by sampling."""

from __future__ import annotations

import numbers
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._frame import Frame
from .._model import Model
from .._moments import Moments
from .base import Method, Sampler
from .sample_moments import SampleMoments

if TYPE_CHECKING:
    from collections.abc import Generator
    from concurrent.futures import Executor, Future

# Both are fixed, so that neither the result nor the memory depends on the number of workers.
_CHUNK = 1000
_IN_FLIGHT = 64


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Draw ``samples`` Gaussian inputs and put them through the model, in chunks of 1,000.

    ``executor`` is any ``concurrent.futures.Executor``; one ``seed`` gives one result with or without
    it, and ``seed=None`` a fresh one. Reports get ``standard_errors`` for ``smdm``, ``esmd``, ``mcr`` and
    ``esmdole``. There is no ``wussos``, ``wussolc`` or carried check.
    """

    samples: int = 10_000
    seed: int | None = 0
    executor: Executor | None = None

    _provides = frozenset({"smdm", "esmd", "mcr", "esmdole", "wussadl", "skewness", "kurtosis"})
    _needs_sigma_points = True

    def __post_init__(self) -> None:
        if not isinstance(self.samples, numbers.Integral) or self.samples < 2:
            raise ValueError(f"samples must be an integer above 1, not {self.samples!r}")
        if self.seed is not None and (not isinstance(self.seed, numbers.Integral) or self.seed < 0):
            raise ValueError(f"seed must be a non-negative integer or None, not {self.seed!r}")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError(f"executor must be a concurrent.futures.Executor, not {self.executor!r}")

    def _admit(self, n: int) -> None:
        if self.samples < 4 * (n + 2):
            raise ValueError(f"samples must be at least {4 * (n + 2)} for {n} states, not {self.samples}")

    def _moments(self, frame: Frame, measures: Sequence[str]) -> Moments:
        problem = frame.problem
        if problem.model is None:
            return self._along([frame], measures, _Linear(frame.J))[0]
        return self._along([frame], measures, _ModelSampler(problem.model, problem.mean, problem.prior.S))[0]

    def _along(self, frames: Sequence[Frame], measures: Sequence[str], sampler: Sampler) -> list[Moments]:
        from tqdm import tqdm

        order = 4 if "kurtosis" in measures else 3 if "skewness" in measures else None
        totals = [SampleMoments(frame, order) for frame in frames]
        chunks = self._evaluate(sampler, frames[0].A.shape[1])
        # disable=None shows the bar on a terminal only.
        bar = tqdm(total=self.samples, unit="sample", file=sys.stderr, disable=None, leave=False, delay=0.1)
        with closing(chunks), bar:
            for inputs, outputs in chunks:
                del totals[len(outputs) :]
                for total, deviations in zip(totals, outputs, strict=False):
                    total.add(inputs, deviations)
                bar.update(len(inputs))
        return [total.moments() for total in totals]

    def _draw(self, rank: int) -> Iterator[Array]:
        generator = np.random.default_rng(self.seed)
        for start in range(0, self.samples, _CHUNK):
            yield generator.standard_normal((min(_CHUNK, self.samples - start), rank))

    def _evaluate(self, sampler: Sampler, rank: int) -> Generator[tuple[Array, Sequence[Array]], None, None]:
        pending: deque[tuple[Array, Future[Sequence[Array]]]] = deque()
        try:
            for inputs in self._draw(rank):
                if self.executor is None:
                    yield inputs, sampler(inputs)
                    continue
                pending.append((inputs, self.executor.submit(sampler, inputs)))
                if len(pending) == _IN_FLIGHT:
                    inputs, future = pending.popleft()
                    yield inputs, future.result()
            while pending:
                inputs, future = pending.popleft()
                yield inputs, future.result()
        finally:
            for _, future in pending:
                future.cancel()


# Classes, not closures, so that a process pool can pickle them.
@dataclass(frozen=True)
class _ModelSampler:
    model: Model
    mean: Array
    S: Array

    def __call__(self, inputs: Array) -> list[Array]:
        return [self.model.deviations(self.mean, inputs @ self.S.T)]


@dataclass(frozen=True)
class _Linear:
    J: Array

    def __call__(self, inputs: Array) -> list[Array]:
        return [inputs @ self.J.T]
