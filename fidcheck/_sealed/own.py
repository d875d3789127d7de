"""What a replay gets for the parts of fidcheck that belong in a filter's own step: the padding of its noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .current import Sealing
from .stand_in import StandIn

Function = TypeVar("Function", bound=Callable[..., Any])

# For each such function or class, by its identity: what makes its double.
DOUBLES: dict[int, Callable[[Sealing, str], Any]] = {}


def as_in_the_real_step(function: Function) -> Function:
    """Each call of it gives in every replay what it gave in the first, which has the real inputs.

    A padding that followed the replay's own P and x would pass for a part of F or H.
    """

    def double(seal: Sealing, name: str) -> Callable[..., Any]:
        results: list[Any] = []
        given: list[Any] = []
        seal.restore_later(given.clear)

        def call(*args: Any, **kwargs: Any) -> Any:
            if len(given) == len(results):
                results.append(function(*args, **kwargs))
            given.append(results[len(given)].copy())
            return given[-1]

        return call

    DOUBLES[id(function)] = double
    return function


def with_pure_method(cls: type, method: str, pure: Callable[..., Any]) -> None:
    """An object of this class is a stand-in, but for one method, which does ``pure``."""
    DOUBLES[id(cls)] = lambda seal, name: WithMethod(StandIn(name, seal.questions, True), method, pure)


class WithMethod:
    def __init__(self, rest: StandIn, method: str, pure: Callable[..., Any]) -> None:
        vars(self).update({"the rest": rest, method: pure})

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["the rest"], name)

    def __setattr__(self, name: str, value: object) -> None: ...

    def __deepcopy__(self, memo: object) -> WithMethod:
        return self
