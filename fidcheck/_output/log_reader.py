"""Read a log back."""

from __future__ import annotations

import codecs
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .._measures.diagnosis import CAUSES
from .._measures.limits import OTHER_LIMITS
from .._measures.values import MEASURES, MOMENT_MEASURES
from .._records.history import History
from .._records.report import Carried, Frozen, Record
from .log_writer import CARRIED_FIELDS, FORMAT, RECORD_FIELDS, VERSION

Reader = Callable[[Any], Any]


def load(path: str | os.PathLike[str]) -> History[Record]:
    """The whole history in a monitor's log, with its alerts and summary.

    A last line that was cut short is left out with a warning. Any other damage raises a ``ValueError``
    that names the line.
    """
    history: History[Record] | None = None
    limits: Mapping[str, float] = {}
    readers: Mapping[str, Reader] = _RECORD[VERSION]
    cut = None
    for number, text in _lines(path):
        where = f"{os.fspath(path)}, line {number}"
        if cut is not None:
            raise ValueError(cut)
        try:
            line = _parse(text)
        except ValueError as error:
            cut = f"{where}: {error}"
            # Only the start of a record can be what a killed process left.
            if (
                history is None
                or not text.lstrip().startswith("{")
                or (text.endswith("\n") and text.rstrip()[-1] == "}")
            ):
                raise ValueError(cut) from None
            continue
        try:
            if history is None:
                history, limits, readers = _header(line)
            else:
                history.append(_record(line, readers, limits, len(history)))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    if history is None:
        raise ValueError(f"{os.fspath(path)} is empty, so it is not a fidcheck log")
    if cut is not None:
        warnings.warn(f"{cut}. This last line was cut short, and is left out", stacklevel=2)
        history.note("The log's last line was cut short, and is left out.")
    return history


def _lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    with open(path, "rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    with open(path, encoding=encoding, errors="fidcheck.mark") as file:
        for number, text in enumerate(file, 1):
            # A crash can leave the end of a file filled with zeros.
            if text.strip().strip("\0\x1a"):
                yield number, text


# JSON allows no raw control character, so bytes that are not text fail on their own line.
codecs.register_error("fidcheck.mark", lambda error: ("\0", error.end))


def _parse(text: str) -> Any:
    def refuse(constant: str) -> None:
        raise ValueError(f"it is not strict JSON: it holds {constant}")

    try:
        return json.loads(text, parse_constant=refuse)
    except json.JSONDecodeError as error:
        cause = "it holds bytes that are not text" if "\0" in text else error.msg.removesuffix(" at")
        raise ValueError(f"it is not valid JSON ({cause}, at column {error.colno})") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _header(line: Any) -> tuple[History[Record], Mapping[str, float], Mapping[str, Reader]]:
    if not isinstance(line, dict) or line.get("format") != FORMAT:
        raise ValueError("this is not a fidcheck log: its header is missing")
    version = _read(line, {"version": _typed(int)})["version"]
    if version not in _RECORD:
        raise ValueError(f"the log's format version is {version!r}, but this fidcheck reads 1 to {VERSION}. Upgrade it")
    found = _read(line, {"name": _optional(_typed(str)), "limits": _mapping(_number)})
    if unknown := found["limits"].keys() - {*MEASURES, *OTHER_LIMITS}:
        raise ValueError(f"limits names an unknown measure, {min(unknown)!r}")
    return History(found["name"]), found["limits"], _RECORD[version]


def _record(line: Any, readers: Mapping[str, Reader], limits: Mapping[str, float], index: int) -> Record:
    if isinstance(line, dict) and "format" in line:
        raise ValueError("a second log starts here. Keep each run in a file of its own")
    record = Record(**_read(line, readers), limits=limits)
    if record.index != index:
        raise ValueError(f"step {index} should come next, but this is step {record.index}")
    for part in filter(None, [record, record.carried]):
        for name in part.exceeded:
            if name not in limits or getattr(part, name, None) is None:
                raise ValueError(f"exceeded names {name!r}, which has no value or no limit")
    if record.dimension is None and any(getattr(record, name) is not None for name in MEASURES):
        raise ValueError("dimension is null, but there are measures")
    return record


def _read(line: Any, readers: Mapping[str, Reader]) -> dict[str, Any]:
    if not isinstance(line, dict):
        raise ValueError("it is not a JSON object")
    found = {}
    for name, reader in readers.items():
        if name not in line:
            raise ValueError(f"the field {name!r} is missing")
        try:
            found[name] = reader(line[name])
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{name}: {error}") from None
    return found


def _typed(kind: type) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise ValueError(f"{value!r:.40} is not of type {kind.__name__}")
        return value

    return read


def _number(value: Any) -> float:
    if type(value) not in (int, float) and value not in ("inf", "-inf", "nan"):
        raise ValueError(f"{value!r:.40} is not a number")
    return math.nan if value == "nan" else float(value)


def _share(value: Any) -> float:
    if not 0 <= _number(value) <= 1:
        raise ValueError(f"{value!r:.40} is not between 0 and 1")
    return float(value)


def _one_of(*choices: str) -> Reader:
    def read(value: Any) -> Any:
        if value not in choices:
            raise ValueError(f"{value!r:.40} is not one of {', '.join(choices)}")
        return value

    return read


def _optional(reader: Reader) -> Reader:
    return lambda value: None if value is None else reader(value)


def _each(reader: Reader) -> Reader:
    return lambda value: tuple(map(reader, _typed(list)(value)))


def _mapping(reader: Reader) -> Reader:
    return lambda value: Frozen({name: reader(item) for name, item in _typed(dict)(value).items()})


_TEXT = _optional(_typed(str))
_SHARED: dict[str, Reader] = {
    "causes": _each(_one_of(*CAUSES)),
    "exceeded": _each(_one_of(*MEASURES, "risk")),
    "states": _each(_typed(str)),
    "reason": _TEXT,
}
_CARRIED_1: dict[str, Reader] = {
    **_SHARED,
    **dict.fromkeys(MOMENT_MEASURES, _number),
    **dict.fromkeys(("dimension", "since"), _typed(int)),
    "steps": _each(_typed(int)),
}
_RECORD_1: dict[str, Reader] = {
    "index": _typed(int),
    "kind": _one_of("predict", "update"),
    "status": _one_of("ok", "flagged", "unchecked"),
    **_SHARED,
    **dict.fromkeys((*MEASURES, "min_kurtosis", "time"), _optional(_number)),
    **dict.fromkeys(("track", "restart"), _TEXT),
    "dimension": _optional(_typed(int)),
    "directions": _mapping(_each(_number)),
    "standard_errors": _mapping(_number),
    "outputs": _each(_typed(str)),
    "sigma_point": _typed(bool),
    "carried": _optional(lambda value: Carried(**_read(value, _CARRIED_1))),
}
# Version 2 only adds fields. In a version 1 log they keep their defaults.
_CARRIED_2: dict[str, Reader] = {
    **_CARRIED_1,
    "risk": _optional(_share),
    "sampled": _typed(bool),
    "kind": _optional(_one_of("predict", "update")),
    "restarts": _typed(int),
}
_RECORD_2: dict[str, Reader] = {
    **_RECORD_1,
    **dict.fromkeys(("sensor", "origin", "location"), _TEXT),
    "nis": _optional(_number),
    "innovation": _each(_number),
    "disagreeing": _each(_typed(str)),
    "noise": _one_of("declared", "inferred", "missing"),
    "carried": _optional(lambda value: Carried(**_read(value, _CARRIED_2))),
}
_RECORD = {1: _RECORD_1, 2: _RECORD_2}
assert _RECORD[VERSION].keys() == set(RECORD_FIELDS) and _CARRIED_2.keys() == set(CARRIED_FIELDS)
