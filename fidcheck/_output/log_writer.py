"""Stream records to a JSON Lines file. docs/logs.md defines the format."""

from __future__ import annotations

import json
import math
import os
import weakref
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._probing.errors import describe
from .._records.report import Carried, Record

FORMAT, VERSION = "fidcheck", 2
_FIRST = ("index", "kind", "time", "track", "status")
# The limits stand once, in the header.
RECORD_FIELDS = (*_FIRST, *(f.name for f in fields(Record) if f.name not in (*_FIRST, "limits")))
CARRIED_FIELDS = tuple(f.name for f in fields(Carried))

_FLAGS = os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0)


class LogWriter:
    """Writes each line with one unbuffered call, so that a killed process loses at most that line."""

    def __init__(self, path: str | os.PathLike[str], name: str | None, limits: Mapping[str, float]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"log must be a path, not {path!r}")
        self._path = os.path.abspath(path)
        self._open(os.O_CREAT)
        if os.fstat(self._descriptor).st_size:
            self.close()
            raise FileExistsError(f"the log {os.fspath(path)!r} exists already. Remove it, or choose another path")
        self._stopped = False
        self._process = os.getpid()
        self._trouble = self._put({"format": FORMAT, "version": VERSION, "name": name, "limits": dict(limits)})

    def write(self, record: Record) -> str | None:
        """If the log has just failed, a sentence that says so."""
        # A forked child would number its steps like the parent's.
        if self._stopped or os.getpid() != self._process:
            trouble, self._trouble = self._trouble, None
            return trouble
        return self._put({name: _plain(getattr(record, name)) for name in RECORD_FIELDS})

    def close(self) -> None:
        self._closer()

    def _open(self, flags: int) -> None:
        self._descriptor = os.open(self._path, _FLAGS | flags, 0o666)
        self._closer = weakref.finalize(self, os.close, self._descriptor)

    def _put(self, line: dict[str, Any]) -> str | None:
        data = (json.dumps(line, allow_nan=False, separators=(",", ":")) + "\n").encode()
        try:
            if not self._closer.alive:
                self._open(0)
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            # Going on would leave a cut line, or a gap, in the middle of the file.
            self._stopped = True
            step = line.get("index", 0)
            return f"The log {self._path!r} stops before step {step}, as writing raised {describe(error)}."
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Carried):
        return {name: _plain(getattr(value, name)) for name in CARRIED_FIELDS}
    return {name: _plain(item) for name, item in value.items()}
