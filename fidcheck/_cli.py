"""The ``fidcheck`` command."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO

from ._ambient import watch_everything
from ._history import History
from ._load import load
from ._monitor import Monitor
from ._watch import listeners

# argparse takes 2 for bad usage, and Python 1 for an exception.
_ALERTED = 3


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        if options.plot is not None:
            options.plot = _picture_path(options.plot)
        subject = _prepare(options) if options.command == "run" else _loaded(options.log)
    except (OSError, ValueError, ImportError) as error:
        parser.exit(2, f"fidcheck: {error}\n")
    if isinstance(subject, History):
        return _conclude([subject], options, sys.stdout)
    monitors, errors = [subject], sys.stderr
    listeners.append(monitors.append)
    watch_everything(subject, options.replay)
    code = _execute(options.script, options.arguments)
    subject.detach()
    used = [monitor.history for monitor in monitors if monitor.last or monitor.history._notes]
    verdict = _conclude(used or [subject.history], options, errors)
    return code or verdict


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fidcheck", description="Check whether a filter's covariance holds.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run a script, and watch every filter that it makes", allow_abbrev=False)
    report = commands.add_parser("report", help="sum up a saved log", allow_abbrev=False)
    run.add_argument("--log", metavar="FILE", help="write every step to this new JSON Lines file")
    run.add_argument(
        "--threshold",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        type=_threshold,
        help="set a limit, or switch it off with NAME=none; may be repeated",
    )
    run.add_argument("--replay", action="store_true", help="find an EKF's dynamics by rerunning its predict")
    for command in (run, report):
        command.add_argument("--plot", metavar="FILE", help="save a picture of the measures")
        command.add_argument("--fail-on-alert", action="store_true", help=f"exit with {_ALERTED} after an alert")
    run.add_argument("script")
    run.add_argument("arguments", nargs=argparse.REMAINDER, help="passed to the script")
    report.add_argument("log")
    return parser


def _threshold(text: str) -> tuple[str, float | None]:
    name, _, value = text.partition("=")
    try:
        return name, None if value.lower() in ("none", "off") else float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE with a number or 'none'") from None


def _picture_path(path: str) -> str:
    """Fail before the run rather than after it. The script may change directory."""
    from importlib.util import find_spec

    if find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")
    if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
        raise FileNotFoundError(f"the folder for --plot {path!r} does not exist")
    return os.path.abspath(path)


def _prepare(options: argparse.Namespace) -> Monitor:
    if not os.path.isfile(options.script):
        raise FileNotFoundError(f"there is no script {options.script!r}")
    return Monitor(thresholds=dict(options.threshold), log=options.log, on_alert=None)


def _loaded(path: str) -> History[Any]:
    # The summary has a line about a cut log.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return load(path)


def _execute(script: str, arguments: list[str]) -> int:
    """Run it as ``python script`` would, and return its exit code."""
    sys.argv = [script, *arguments]
    sys.path[0] = os.path.dirname(os.path.realpath(script))
    # Unlike runpy, this leaves the module in place for atexit handlers, and gives it an absolute path.
    module = sys.modules["__main__"] = ModuleType("__main__")
    module.__file__ = path = os.path.abspath(script)
    try:
        exec(compile(Path(path).read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException as error:
        trace = error.__traceback__
        while trace is not None and trace.tb_frame.f_code.co_filename != path:
            trace = trace.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _conclude(histories: list[History[Any]], options: argparse.Namespace, stream: TextIO) -> int:
    if not sys.stdout.closed:
        sys.stdout.flush()
    for history in histories:
        text = "\n\n".join([*(alert.first.explain() for alert in history.alerts[:1]), history.summary()])
        # A console's code page need not have σ.
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    if options.plot is not None:
        try:
            import matplotlib

            matplotlib.use("agg")
            histories[0].plot().savefig(options.plot)
        except (OSError, ValueError) as error:
            print(f"fidcheck: the plot could not be saved: {error}", file=sys.stderr)
            if options.command == "report":
                return 2
    return _ALERTED if options.fail_on_alert and any(history.alerts for history in histories) else 0
