"""What an adapter is given: a safe way to see a framework's calls and to report them as steps."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from inspect import Signature
from typing import Any, Literal

from ._forward import forward, signature
from ._hooks import intercept, watcher
from ._model import describe
from ._monitor import Monitor
from ._shield import Shield, probing
from ._step import Step
from ._track import Track


@dataclass(slots=True)
class Call:
    """One call of a watched method. ``result`` or ``failure`` is set once the method has run."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: False if ``function`` is a user's override of the framework's method.
    stock: bool
    result: Any = None
    failure: Exception | None = None


Steps = Generator[Step | None, None, None]
# A generator function: it looks at the call, yields None to let the method run, then yields its steps.
Hook = Callable[[Call], Steps]


class Link:
    """Joins one `watch` call's adapters to its monitor."""

    def __init__(
        self,
        monitor: Monitor,
        fx: Callable[..., Any] | None,
        replay: bool,
        labelled: bool,
        ambient: bool = False,
    ) -> None:
        #: The user's arguments to `watch`.
        self.fx, self.replay = fx, replay
        #: For what an adapter's objects have in common, such as a predictor's and an updater's tracks.
        self.shared: dict[str, Any] = {}
        self._monitor = monitor
        self._wanted: Signature | None = None if fx is None else signature(fx, 1)
        self._labelled = labelled
        self._tracks = 0
        # The command line's link watches whatever is made, and gives way to a script's own.
        self._ambient = ambient

    def track(self, noun: str, *, several: bool = False) -> Track:
        """A new track. It is labelled ``noun`` and a number if it is one of ``several``, or may be."""
        self._tracks += 1
        return Track(f"{noun} {self._tracks}" if several or self._labelled else None)

    def admit(self, n: int) -> None:
        """Raise ``ValueError`` now if the monitor's settings do not suit ``n`` states."""
        self._monitor._examiner.settings.admit(n)

    def fx_arguments(self, call: Call) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        """Those of a ``predict`` call's arguments that ``fx`` takes."""
        return forward(self._wanted, signature(call.function), call.args, call.kwargs)

    def intercept(self, target: Any, hooks: Mapping[str, Hook | None], owner: type | None = None) -> None:
        """Run each hook around the method of its name, until the monitor is detached.

        A hook's failure becomes an "unchecked" record. Alerts wait until the outermost intercepted method
        returns; a hook of ``None`` does only that. With ``owner``, a hook runs around that class's method and
        again around any override of it.
        """
        other = watcher(target)
        if other is not None and other.link._ambient and not self._ambient:
            other.undo()
        elif other is not None:
            if self._ambient:
                return
            raise ValueError(
                f"this {type(target).__name__} is already watched. Detach its monitor first, or tell a second "
                "fidcheck.Monitor about each step through its predict and update"
            )

        def around(name: str, function: Any, stock: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if probing():
                return function(*args, **kwargs)
            return self._run(hooks[name], name, Call(function, args, kwargs, stock))

        mark = _Mark(self)
        mark.undo = intercept(target, hooks, owner, around, mark)
        if not self._ambient:
            self._monitor._detachers.append(mark.undo)

    def _run(self, hook: Hook | None, name: str, call: Call) -> Any:
        monitor = self._monitor
        steps = self._begin(hook, name, call)
        queue = monitor._queue
        queue.depth += 1
        try:
            call.result = call.function(*call.args, **call.kwargs)
        except Exception as error:
            call.failure = error
            raise
        except BaseException:
            steps = iter(())
            raise
        finally:
            queue.depth -= 1
            with Shield(monitor._sightings):
                self._finish(steps, name)
            if call.failure is not None:
                # The filter's exception comes before any from a hook.
                with suppress(Exception):
                    monitor._deliver()
        monitor._deliver()
        return call.result

    def _begin(self, hook: Hook | None, name: str, call: Call) -> Iterator[Step | None]:
        if hook is None:
            return iter(())
        try:
            steps = hook(call)
            next(steps, None)
        except Exception as error:
            return iter([_unreadable(name, error)])
        return steps

    def _finish(self, steps: Iterator[Step | None], name: str) -> None:
        try:
            for step in steps:
                if step is not None:
                    self._monitor._observe(step)
        except Exception as error:
            self._monitor._observe(_unreadable(name, error))
        finally:
            # An interrupted hook must put back what it has borrowed.
            if isinstance(steps, Generator):
                steps.close()


@dataclass
class _Mark:
    link: Link
    undo: Callable[[], None] = lambda: None


def _unreadable(name: str, error: Exception) -> Step:
    kind: Literal["predict", "update"] = "predict" if name == "predict" else "update"
    return Step(kind=kind, unchecked=f"the call of {name} could not be read: {describe(error)}")
