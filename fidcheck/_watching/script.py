"""Run a script or a module as the ``python`` command would."""

from __future__ import annotations

import ast
import atexit
import builtins
import importlib.util
import os
import sys
import threading
from collections.abc import Callable
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_INTERRUPTED = 130
# From a script's source and its path to what is compiled.
Prepare = Callable[[bytes, str], ast.Module]


def require_script(script: str) -> None:
    if script.endswith(".ipynb"):
        raise ValueError(
            f"{script!r} is a notebook. Put `monitor = fidcheck.watch_all()` in its first cell and `monitor` in its "
            "last, or turn it into a script with `jupyter nbconvert --to script`"
        )
    if not os.path.isfile(script):
        raise FileNotFoundError(f"there is no script {script!r}")


def require_module(name: str) -> None:
    """Only its top package is looked for, as finding the rest would run that."""
    sys.path[0] = os.getcwd()
    is_found = bool(name) and not name.startswith(".") and importlib.util.find_spec(name.partition(".")[0]) is not None
    if name.endswith(".py") and (os.path.isfile(name) or not is_found):
        raise ValueError(f"-m takes the name of a module. Drop the .py, as in -m {Path(name).stem}, or drop the -m")
    if not is_found:
        raise ModuleNotFoundError(f"there is no module {name!r}")


def run_script(script: str, arguments: list[str], prepare: Prepare) -> int:
    path = os.path.abspath(script)
    sys.argv, sys.path[0] = [script, *arguments], os.path.dirname(os.path.realpath(script))

    def load(main: ModuleType) -> CodeType:
        main.__file__, main.__loader__ = path, SourceFileLoader("__main__", path)
        return compile(prepare(Path(path).read_bytes(), path), path, "exec", dont_inherit=True)

    return _run(load)


def run_module(name: str, arguments: list[str], prepare: Prepare) -> int:
    sys.argv = ["-m", *arguments]

    def load(main: ModuleType) -> CodeType:
        spec: Any = _runnable(name)
        sys.argv[0] = spec.origin
        vars(main).update(__file__=spec.origin, __spec__=spec, __package__=spec.parent, __loader__=spec.loader)
        if isinstance(spec.loader, SourceFileLoader):
            return compile(prepare(Path(spec.origin).read_bytes(), spec.origin), spec.origin, "exec", dont_inherit=True)
        code: CodeType = spec.loader.get_code(spec.name)
        return code

    return _run(load)


def _runnable(name: str) -> ModuleSpec:
    spec = importlib.util.find_spec(name)
    if spec is None:
        raise SystemExit(f"fidcheck: there is no module {name!r}")
    return spec if spec.submodule_search_locations is None else _runnable(f"{name}.__main__")


def _run(load: Callable[[ModuleType], CodeType]) -> int:
    """Return the exit code once the program's threads and ``atexit`` handlers have ended too."""
    # Unlike runpy, this leaves the module in place for those.
    main = sys.modules["__main__"] = ModuleType("__main__")
    # multiprocessing did this for our own main module. A spawned worker's results name the script's classes by it.
    if "__mp_main__" in sys.modules:
        sys.modules["__mp_main__"] = main
    vars(main).update(__builtins__=builtins, __cached__=None)
    code = _execute(load, main)
    try:
        # The interpreter calls these two as it exits, which is too late to choose the exit code.
        threading._shutdown()  # type: ignore[attr-defined]  # noqa: SLF001
        atexit._run_exitfuncs()  # noqa: SLF001
    except KeyboardInterrupt:
        return _INTERRUPTED
    return code


def _execute(load: Callable[[ModuleType], CodeType], main: ModuleType) -> int:
    try:
        exec(load(main), vars(main))
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException as error:
        trace = error.__traceback__
        while trace is not None and trace.tb_frame.f_globals is globals():
            trace = trace.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
    return 0
