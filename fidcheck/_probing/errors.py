"""Why a model cannot be probed."""

from __future__ import annotations


class Uncheckable(Exception):
    """The input is sound, but no measure of it would be."""


class ModelFailure(Uncheckable):
    """The model raised an exception, or was not finite, at a probe point."""


class RandomModel(ModelFailure):
    """The model draws random numbers."""


class OutputError(ValueError):
    """The model returned something that is not a vector of the right size."""


def describe(error: BaseException) -> str:
    return f"{type(error).__name__} ({error})" if str(error) else type(error).__name__


#: What follows the words for an exception that fidcheck's own code has raised.
OURS = "That is a fault in fidcheck, and says nothing about the filter"
