"""A replay has its copies to itself, so its locks are always free and its pools work in turn."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class FreeLock:
    def acquire(self, *args: Any, **kwargs: Any) -> bool:
        return True

    def locked(self) -> bool:
        return False

    def release(self, *exception: object) -> None: ...

    __enter__, __exit__ = acquire, release


class InTurn(Executor):
    def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future
