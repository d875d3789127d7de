"""The user's code as a replay runs it: without fidcheck's hooks, without writers, and not for ever."""

from __future__ import annotations

import dis
import functools
import sys
from collections.abc import Callable
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

from .._probing.reach import names_in
from .current import current
from .libraries import WRITERS

# The file name of the code that a watched function is given.
DIVERTED = "<fidcheck>"
# A `for` loop over one of these need not end either.
_ENDLESS = {"count", "cycle", "repeat", "iter"}

Tracer = Callable[[FrameType, str, Any], Any]


class Prepared(NamedTuple):
    code: CodeType
    may_not_end: bool
    # It may call one of the few routines that write to a read-only array.
    overwrites: bool


def unwatched(function: FunctionType) -> FunctionType:
    """The user's own function behind one that is watched or wrapped."""
    if function.__code__.co_filename == DIVERTED:
        hook = next(each for each in (function.__kwdefaults__ or {}).values() if hasattr(each, "original"))
        return unwatched(hook.original)
    inner = vars(function).get("__wrapped__")
    is_ours = str(function.__globals__.get("__name__")).startswith("fidcheck.")
    return unwatched(inner) if is_ours and type(inner) is FunctionType else function


@functools.lru_cache(maxsize=4096)
def prepared(code: CodeType) -> Prepared:
    """An array's ``tofile`` cannot be taken from it. So the code asks for "tofile ", which only doubles answer to."""
    inner = {each: prepared(each) for each in code.co_consts if isinstance(each, CodeType)}
    own = code.replace(
        co_names=tuple(f"{name} " if name in WRITERS else name for name in code.co_names),
        co_consts=tuple(inner[each].code if isinstance(each, CodeType) else each for each in code.co_consts),
    )
    keywords = [name for each in code.co_consts if isinstance(each, tuple) for name in each]
    overwrites = any(name == "at" or str(name).startswith("overwrite_") for name in (*names_in(code), *keywords))
    return Prepared(own, bool(_loop_heads(own)) or any(each.may_not_end for each in inner.values()), overwrites)


@functools.lru_cache(maxsize=4096)
def _loop_heads(code: CodeType) -> frozenset[int]:
    """Where each loop starts that need not end."""
    instructions = list(dis.get_instructions(code))
    finite = {each.offset for each in instructions if each.opname in ("FOR_ITER", "EXTENDED_ARG")}
    heads = {each.argval for each in instructions if each.opcode in dis.hasjrel + dis.hasjabs and _goes_back(each)}
    return frozenset(heads - finite if _ENDLESS.isdisjoint(code.co_names) else heads)


def _goes_back(jump: dis.Instruction) -> bool:
    return bool(jump.argval <= jump.offset)


def count_turns() -> None:
    """Until the replay ends. A loop that waits for another thread would never end in a copy."""
    sys.settrace(_on_call)


def _on_call(frame: FrameType, event: str, argument: object) -> Tracer | None:
    is_sealed = frame.f_globals.get("__name__", "") is None
    return _on_line if is_sealed and _loop_heads(frame.f_code) else None


def _on_line(frame: FrameType, event: str, argument: object) -> Tracer:
    # The head of a loop lies outside any `try` in its body.
    if event == "line" and frame.f_lasti in _loop_heads(frame.f_code):
        current.get().questions.use(None)
    return _on_line
