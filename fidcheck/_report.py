"""What a check returns: immutable values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

from ._explain import explain_record, explain_report, number
from ._measures import MEASURES, MOMENT_MEASURES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._scene import Scene

Status = Literal["ok", "flagged", "unchecked"]
CAUSES = ("nonlinearity", "jacobian", "covariance", "model")
V = TypeVar("V")


class Frozen(Mapping[str, V]):
    """A read-only mapping, which may put off computing its items until they are read."""

    __slots__ = ("_source",)

    def __init__(self, source: Mapping[str, V] | Callable[[], Mapping[str, V]]) -> None:
        self._source = source

    def _items(self) -> Mapping[str, V]:
        if callable(self._source):
            self._source = self._source()
        return self._source

    def __getitem__(self, key: str) -> V:
        return self._items()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items())

    def __len__(self) -> int:
        return len(self._items())

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (dict(self),)


NOTHING: Frozen[Any] = Frozen({})


@dataclass(frozen=True, repr=False, kw_only=True)
class Report:
    """How well linear covariance propagation holds for one propagation.

    Each measure is a float, or ``None`` where it was not computed; docs/measures.md has the formulas.
    """

    status: Status
    causes: tuple[str, ...] = ()
    smdm: float | None = None
    esmd: float | None = None
    mcr: float | None = None
    esmdole: float | None = None
    wussadl: float | None = None
    wussos: float | None = None
    wussolc: float | None = None
    skewness: float | None = None
    kurtosis: float | None = None
    min_kurtosis: float | None = None
    #: The rank of the output's covariance: the ideal ``esmd``.
    dimension: int | None = None
    #: The measures that are over their limits.
    exceeded: tuple[str, ...] = ()
    limits: Mapping[str, float] = NOTHING
    #: Why the status is "unchecked", or what is wrong besides nonlinearity.
    reason: str | None = None
    #: For ``wussadl``, ``wussos`` and ``wussolc``, a 1 σ displacement of the input, (n,). For the other
    #: maxima, weights ``w``, (m,), such that ``w @ output`` shows that maximum.
    directions: Mapping[str, tuple[float, ...]] = NOTHING
    standard_errors: Mapping[str, float] = NOTHING
    #: When flagged for nonlinearity: the states that the model bends along, and the outputs that suffer.
    states: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    time: float | None = None
    # Each report may have its own. It is no field, so it stays out of comparisons and of asdict.
    _scene: ClassVar[Scene | None] = None

    @property
    def flagged(self) -> bool:
        return self.status == "flagged"

    def explain(self) -> str:
        """A few plain sentences: which limit was passed, by how much, along which states, what helps."""
        return explain_report(self)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw LinCov's ellipses over the true cloud, in the plane where they differ most."""
        from ._plot_step import plot_step

        return plot_step(self, ax)

    def _parts(self) -> list[str]:
        shown = [f"{name}={number(value)}" for name in MEASURES if (value := getattr(self, name)) is not None]
        return [self.status + (f" ({', '.join(self.causes)})" if self.causes else ""), *shown]

    def __repr__(self) -> str:
        return f"<Report {' '.join(self._parts())}>"

    def __getstate__(self) -> dict[str, Any]:
        # The scene holds the user's model, which need not be picklable.
        return {name: value for name, value in vars(self).items() if name != "_scene"}


@dataclass(frozen=True, repr=False, kw_only=True)
class Carried:
    """The error carried through the run so far, whitened by the filter's own ``P``.

    ``esmd`` forecasts the mean NEES of a Monte Carlo of the filter; ``dimension`` is its ideal value.
    """

    smdm: float
    esmd: float
    mcr: float
    esmdole: float
    dimension: int
    #: The step at which the carried check last started.
    since: int
    exceeded: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    #: When flagged: the steps that did most damage, the states that suffer, and any fault that was seen.
    steps: tuple[int, ...] = ()
    states: tuple[str, ...] = ()
    reason: str | None = None

    @property
    def flagged(self) -> bool:
        return bool(self.exceeded)

    def __repr__(self) -> str:
        shown = " ".join(f"{name}={number(getattr(self, name))}" for name in MOMENT_MEASURES)
        return f"<Carried {'flagged' if self.flagged else 'ok'} {shown} since={self.since}>"


@dataclass(frozen=True, repr=False, kw_only=True)
class Record(Report):
    """A `Report` on one step of a filter. It is flagged if the step or the carried check is."""

    index: int
    kind: Literal["predict", "update"]
    carried: Carried | None = None
    #: Why the carried check started afresh at this step, if it did.
    restart: str | None = None
    #: Which filter or track this is, where a monitor follows several.
    track: str | None = None
    #: Whether the filter uses sigma points.
    sigma_point: bool = False

    @property
    def restarted(self) -> bool:
        return self.restart is not None

    def explain(self) -> str:
        """A few plain sentences, on this step and then on the covariance that the filter has by now."""
        return explain_record(self)

    def __repr__(self) -> str:
        carried = [f"carried.esmd={number(self.carried.esmd)}"] if self.carried else []
        return f"<Record {self.index} {self.kind} {' '.join(self._parts() + carried)}>"


T = TypeVar("T", Report, Record, Carried)


def assemble(cls: type[T], values: dict[str, Any]) -> T:
    """As ``cls(**values)``, at a tenth of the cost: the fields left out keep the class's defaults."""
    made = object.__new__(cls)
    vars(made).update(values)
    return made
