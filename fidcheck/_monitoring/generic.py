"""Turn the calls of the generic protocol into steps."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .._probing.errors import describe
from .._probing.isolation import Isolation, probing
from .._records.report import Record
from .arguments import forward, signature
from .recorder import Recorder
from .step import Step


def report(recorder: Recorder, step: Step, after: Any) -> Record:
    if after is not None:
        try:
            x, P = after[:2]
            step = replace(step, x_after=x, P_after=P)
        except (TypeError, ValueError):
            step = replace(step, unchecked="what the filter produced is not a pair (x, P)")
    with Isolation(recorder.generators):
        record = recorder.observe(step)
    recorder.journal.deliver()
    return record


def wrapped(recorder: Recorder, predict: Callable[..., Any], template: Step) -> Callable[..., Any]:
    """``template`` holds what all its steps share."""
    assert template.model is not None
    wanted, whole, offered = signature(template.model, 1), signature(predict), signature(predict, 2)
    names = [*(whole.parameters if whole else ()), "x", "P"][:2]

    @functools.wraps(predict)
    def watched(*args: Any, **kwargs: Any) -> Any:
        if probing():
            return predict(*args, **kwargs)
        try:
            rest = dict(kwargs)
            # Copied, as predict may work in place.
            x, P = copy.deepcopy([*args[:2], *(rest.pop(name) for name in names[len(args) :])])
            forwarded = forward(wanted, offered, args[2:], rest)
            step = replace(template, x=x, P=P, args=forwarded[0], kwargs=forwarded[1])
        except Exception as error:
            step = replace(template, unchecked=f"predict's x and P could not be read: {describe(error)}")
        try:
            result = predict(*args, **kwargs)
        except Exception as error:
            # The filter's exception comes before any from a hook.
            with suppress(Exception):
                report(recorder, replace(step, failure=error), None)
            raise
        report(recorder, step, () if result is None else result)
        return result

    return watched
