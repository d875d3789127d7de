"""The ``fidcheck`` command."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TextIO

from . import __version__
from ._monitoring.monitor import Monitor, listeners
from ._output.log_reader import load
from ._records.history import History
from ._watching.everything import watch_everything
from ._watching.named import Named, advice, read_name
from ._watching.script import require_module, require_script, run_module, run_script

# argparse takes 2 for bad usage, and Python 1 for an exception.
_ALERTED = 3
# The options of run that are followed by a value.
_WITH_VALUE = ("--log", "--threshold", "--plot", "--watch", "--every")
_PICTURES = ("png", "pdf", "svg", "svgz", "eps", "ps", "jpg", "jpeg", "tif", "tiff", "webp", "raw", "rgba")
# A test suite may make hundreds of monitors.
_MOST_SUMMARIES = 5


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    ours, arguments = _split(list(sys.argv[1:] if argv is None else argv))
    options = parser.parse_args(ours)
    try:
        if options.plot is not None:
            options.plot = _picture_path(options.plot)
        subject = _prepare(options) if options.command == "run" else _loaded(options.log)
    except (OSError, ValueError, ImportError) as error:
        parser.exit(2, f"fidcheck: {error}\n")
    if isinstance(subject, History):
        return _conclude([subject], options, sys.stdout)
    monitors, errors, process = [subject], sys.stderr, os.getpid()
    listeners.append(monitors.append)
    watch_everything(subject, None, options.replay, "command")
    named = Named(subject, options.watch, options.script)
    code = (run_module if options.module else run_script)(options.script, arguments, named.marked)
    subject.detach()
    # A child that the script has forked ends here too.
    if os.getpid() != process:
        return code
    used = [monitor.history for monitor in monitors if monitor.history.has_news]
    hint = "" if used or options.watch else advice([*ours[1:], *arguments], options.script)
    verdict = _conclude(used or [subject.history], options, errors, hint)
    return code or verdict


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Our own words, up to the script's name, and the script's, which argparse would not leave as they are."""
    k = 1
    while words[:1] == ["run"] and k < len(words):
        if words[k].startswith("-m") and len(words[k]) > 2:
            words[k : k + 1] = "-m", words[k][2:]
        if words[k] in ("-m", "--") or not words[k].startswith("-"):
            end = k + 1 + words[k].startswith("-")
            return words[:end], words[end:]
        k += 2 if words[k] in _WITH_VALUE else 1
    return words, []


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fidcheck", description="Check whether a filter's covariance holds.")
    parser.add_argument("--version", action="version", version=f"fidcheck {__version__}")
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
    run.add_argument(
        "--watch",
        metavar="MODULE:NAME",
        action="append",
        default=[],
        type=_name,
        help="a hand-written filter's class, or its predict or update function; may be repeated",
    )
    run.add_argument("--replay", action="store_true", help="find an EKF's dynamics by rerunning its predict")
    run.add_argument("--every", type=int, default=1, metavar="K", help="measure only one calm step in K")
    for command in (run, report):
        command.add_argument("--plot", metavar="FILE", help="save a picture of the run")
        command.add_argument("--fail-on-alert", action="store_true", help=f"exit with {_ALERTED} after an alert")
        command.add_argument("--strict", action="store_true", help=f'exit with {_ALERTED} unless the verdict is "ok"')
    run.add_argument(
        "-m", dest="module", action="store_true", help="the name that follows is a module's, as in -m pytest"
    )
    run.add_argument("script", help="all that follows it is passed to it")
    report.add_argument("log")
    return parser


def _threshold(text: str) -> tuple[str, float | None]:
    name, _, value = text.partition("=")
    try:
        return name, None if value.lower() in ("none", "off") else float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE with a number or 'none'") from None


def _name(text: str) -> tuple[str, str]:
    try:
        return read_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(*error.args) from None


def _output_path(path: str, option: str) -> str:
    """Fail before the run rather than after it. The script may change directory."""
    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"the folder for {option} {path!r} does not exist")
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise PermissionError(f"{option} {path!r} cannot be written")
    return os.path.abspath(path)


def _picture_path(path: str) -> str:
    from importlib.util import find_spec

    if find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")
    # matplotlib is not asked, as the script may want to set it up before it is imported.
    if (ending := os.path.splitext(path)[1][1:].lower()) not in ("", *_PICTURES):
        raise ValueError(f"--plot cannot write the format {ending!r}; choose from {', '.join(_PICTURES)}")
    return _output_path(path, "--plot")


def _prepare(options: argparse.Namespace) -> Monitor:
    (require_module if options.module else require_script)(options.script)
    return Monitor(thresholds=dict(options.threshold), log=options.log, on_alert=None, every=options.every)


def _loaded(path: str) -> History[Any]:
    # The summary has a line about a cut log.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return load(path)


def _conclude(histories: list[History[Any]], options: argparse.Namespace, stream: TextIO, hint: str = "") -> int:
    histories = sorted(histories, key=lambda history: ("flagged", "incomplete", "ok").index(history.verdict))
    texts = [history.summary() for history in histories[:_MOST_SUMMARIES]]
    if len(histories) > len(texts):
        texts.append(f"{len(histories) - len(texts):,} more monitors did no worse.")
    texts += [hint] * bool(hint)
    # The script may have replaced or closed either stream.
    with suppress(Exception):
        sys.stdout.flush()
    with suppress(OSError, ValueError):
        # A console's code page need not have σ.
        encoding = stream.encoding or "utf-8"
        print("\n\n".join(texts).encode(encoding, "backslashreplace").decode(encoding), file=stream)
    if options.plot is not None:
        try:
            import matplotlib

            matplotlib.use("agg")
            histories[0].plot().savefig(options.plot)
        except (OSError, ValueError) as error:
            print(f"fidcheck: the plot could not be saved: {error}", file=sys.stderr)
            if options.command == "report":
                return 2
    failing = {"flagged", "incomplete"} if options.strict else {"flagged"} if options.fail_on_alert else set()
    return _ALERTED if histories[0].verdict in failing else 0
