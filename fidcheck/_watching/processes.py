"""Notice the other processes that a program starts, since no filter in them is watched."""

from __future__ import annotations

import mmap
import os
import subprocess
import sys
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from types import FunctionType
from typing import Any

from .._probing.isolation import probing
from .diversion import plain_function
from .intercept import Listener, listen

_ADVICE = "Filters there are not watched: run them in this process, as with pytest -n 0, or call watch in each"


class OtherProcesses(Listener):
    """A forked child has a copy of the watcher, and says so if it meets a filter. Of any other, nothing is known."""

    def __init__(self, remark: Callable[[str], object]) -> None:
        self._remark, self._process = remark, os.getpid()
        # A fork shares this byte with its parent.
        self._met_in_a_fork = mmap.mmap(-1, 1)
        self._told: set[str] = set()
        functions = map(plain_function, (BaseProcess.start, subprocess.Popen.__init__))
        self._diversions = [listen(function, self) for function in functions if function is not None]

    @property
    def in_a_fork(self) -> bool:
        return os.getpid() != self._process

    def note_filter(self) -> None:
        if self.in_a_fork:
            self._met_in_a_fork[0] = 1

    def look(self) -> None:
        if self._met_in_a_fork[0] and not self.in_a_fork:
            self._tell(f"filters ran in forked processes, such as a process pool's. {_ADVICE}")

    def after(self, original: FunctionType, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        if not probing() and not self.in_a_fork and _is_a_fresh_python(args[0]):
            self._tell(f"the program started other Python processes, such as a pool's or pytest's workers. {_ADVICE}")

    def undo(self) -> None:
        for diversion in self._diversions:
            diversion.release(self)

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._remark(text)


def _is_a_fresh_python(process: BaseProcess | subprocess.Popen[Any]) -> bool:
    if isinstance(process, BaseProcess):
        return getattr(getattr(process, "_popen", None), "method", None) != "fork"
    command = process.args
    first = command if isinstance(command, str | bytes | os.PathLike) else next(iter(command), "")
    program = os.fsdecode(first)
    name = os.path.basename(program.partition(" ")[0])
    return program.startswith(sys.executable) or name.startswith(("python", "pytest"))
