"""The moments of the full model, by sampling."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._math.arrays import Array
from .._pickles import Portable
from .._probing.expansion import Expansion
from .._probing.isolation import isolated
from .._probing.model import Model
from .._progress import progress
from .ensemble import require_seed
from .moments import Moments
from .sample_moments import SampleMoments

# Maps standard Gaussian points, (N, r), to output deviations, (N, m), for each propagation that it reaches.
Sampler = Callable[[Array], Sequence[Array]]
# Such points, with what a sampler made of them.
Chunk = tuple[Array, Sequence[Array]]

# Both are fixed, so that neither the result nor the memory depends on the number of workers.
_CHUNK = 1000
_IN_FLIGHT = 64


@dataclass(frozen=True)
class MonteCarlo(Portable):
    """Draw ``samples`` Gaussian inputs and put them through the model, in chunks of 1,000.

    ``executor`` is any ``concurrent.futures.Executor``; one ``seed`` gives one result with or without
    it, and ``seed=None`` a fresh one. A pickle leaves the executor out. Reports get ``standard_errors`` for ``smdm``,
    ``esmd``, ``mcr`` and ``esmdole``. There is no ``wussos`` or ``wussolc``.
    """

    samples: int = 10_000
    seed: int | None = 0
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.samples, numbers.Integral) or self.samples < 2:
            raise ValueError(f"samples must be an integer above 1, not {self.samples!r}")
        require_seed(self.seed)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError(f"executor must be a concurrent.futures.Executor, not {self.executor!r}")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    def __copy__(self) -> MonteCarlo:
        return self


def sample(method: MonteCarlo, sampler: Sampler, rank: int) -> Iterator[Chunk]:
    with progress("sample", method.samples) as advance:
        for inputs, outputs in _evaluate(method, _Isolated(sampler), rank):
            yield inputs, outputs
            advance(len(inputs))


def sampled_moments(expansions: Sequence[Expansion], chunks: Iterable[Chunk], measures: Sequence[str]) -> list[Moments]:
    """For each expansion that all the samples reach."""
    order = 4 if "kurtosis" in measures else 3 if "skewness" in measures else None
    totals = [SampleMoments(expansion, order) for expansion in expansions]
    for inputs, outputs in chunks:
        del totals[len(outputs) :]
        for total, deviations in zip(totals, outputs, strict=False):
            total.add(inputs, deviations)
    return [total.moments() for total in totals]


def sampler_of(expansion: Expansion) -> Sampler:
    model, mean, prior = expansion.propagation[:3]
    return _Linear(expansion.J) if model is None else _ModelSampler(model, mean, prior.S)


def _evaluate(method: MonteCarlo, sampler: Sampler, rank: int) -> Iterator[Chunk]:
    generator = np.random.default_rng(method.seed)
    pending: deque[tuple[Array, Future[Sequence[Array]]]] = deque()
    try:
        for start in range(0, method.samples, _CHUNK):
            inputs = generator.standard_normal((min(_CHUNK, method.samples - start), rank))
            if method.executor is None:
                yield inputs, sampler(inputs)
                continue
            pending.append((inputs, method.executor.submit(sampler, inputs)))
            if len(pending) == _IN_FLIGHT:
                inputs, future = pending.popleft()
                yield inputs, future.result()
        while pending:
            inputs, future = pending.popleft()
            yield inputs, future.result()
    finally:
        # A chunk that is running must end before the check does, or its draws would not be put back.
        for future in [future for _, future in pending if not future.cancel()]:
            future.exception()


# Classes, not closures, so that a process pool can pickle them.
@dataclass(frozen=True)
class _Isolated:
    """A probe is a probe in a worker too."""

    sampler: Sampler

    def __call__(self, inputs: Array) -> Sequence[Array]:
        return isolated(None, self.sampler, inputs)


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
