"""Stream records to a JSON Lines file. docs/logs.md defines the format."""

from __future__ import annotations

import atexit
import json
import math
import os
import weakref
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from .._probing.errors import describe
from .._records.entries import Entry, Flag
from .._records.fit import Finding, Fit
from .._records.remedy import Remedy
from .._records.report import Carried, Record

FORMAT, VERSION = "fidcheck", 5
_FIRST = ("index", "kind", "time", "track", "status")
# The limits stand once, in the header, and a study has no log.
RECORD_FIELDS = (*_FIRST, *(f.name for f in fields(Record) if f.name not in (*_FIRST, "limits", "leg", "dispersed")))
CARRIED_FIELDS = tuple(f.name for f in fields(Carried))
FINDING_FIELDS = tuple(f.name for f in fields(Finding))
FIT_FIELDS = tuple(f.name for f in fields(Fit) if f.name != "curves")
REMEDY_FIELDS = tuple(f.name for f in fields(Remedy))
_FIELDS = {
    Record: RECORD_FIELDS,
    Carried: CARRIED_FIELDS,
    Finding: FINDING_FIELDS,
    Fit: FIT_FIELDS,
    Remedy: REMEDY_FIELDS,
}

_FLAGS = os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0)
_writers: weakref.WeakSet[LogWriter] = weakref.WeakSet()


def complete_logs(path: str | os.PathLike[str] | None = None) -> None:
    """Have this process's monitors write their fits into their logs, or only into the one at ``path``."""
    for writer in list(_writers):
        if writer.is_ours and (path is None or writer.path == os.path.abspath(path)):
            writer.complete()


atexit.register(complete_logs)


class LogWriter:
    """Writes each line with one unbuffered call, so that a killed process loses at most that line."""

    def __init__(
        self, path: str | os.PathLike[str], name: str | None, limits: Mapping[str, float], complete: Callable[[], None]
    ) -> None:
        """``complete`` writes what the log still lacks."""
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"log must be a path, not {path!r}")
        self.path = os.path.abspath(path)
        self._open(os.O_CREAT)
        if os.fstat(self._descriptor).st_size:
            self.close()
            raise FileExistsError(f"the log {os.fspath(path)!r} exists already. Remove it, or choose another path")
        self._stopped = False
        self._process = os.getpid()
        self._trouble = self._put({"format": FORMAT, "version": VERSION, "name": name, "limits": _plain(limits)}, 0)
        self.complete = complete
        _writers.add(self)

    @property
    def is_ours(self) -> bool:
        # A forked child would number its steps like the parent's.
        return os.getpid() == self._process

    def write(self, item: Record | Entry, step: int) -> str | None:
        """If the log has just failed, a sentence that says so."""
        if self._stopped or not self.is_ours:
            trouble, self._trouble = self._trouble, None
            return trouble
        if isinstance(item, Record):
            return self._put(_plain(item), step)
        return self._put(
            {type(item).__name__.lower(): _plain(item.record if isinstance(item, Flag) else item._asdict())}, step
        )

    def close(self) -> None:
        self._closer()

    def _open(self, flags: int) -> None:
        self._descriptor = os.open(self.path, _FLAGS | flags, 0o666)
        self._closer = weakref.finalize(self, os.close, self._descriptor)

    def _put(self, line: dict[str, Any], step: int) -> str | None:
        data = (json.dumps(line, allow_nan=False, separators=(",", ":")) + "\n").encode()
        try:
            if not self._closer.alive:
                self._open(0)
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            # Going on would leave a cut line, or a gap, in the middle of the file.
            self._stopped = True
            return f"The log {self.path!r} stops before step {step}, as writing raised {describe(error)}."
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if type(value) in _FIELDS:
        return {name: _plain(getattr(value, name)) for name in _FIELDS[type(value)]}
    return {name: _plain(item) for name, item in value.items()}
