"""The error that users can act on, and the wording that goes with it."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """The study, an argument or the input cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import tfpipe
    >>> try:
    ...     tfpipe.transform([0.0] * 256, 128, "stftt")
    ... except tfpipe.InputError as error:
    ...     print(error)
    unknown kind 'stftt'. Did you mean 'stft'?
    """


class StoreError(InputError):
    """The fault lies with the store, and not with the record or the method at hand."""


class ClusterError(Exception):
    """The fault lies with the Dask cluster, and not with the record or the method at hand."""


class WorkersLost(RuntimeError, ClusterError):
    """Workers died under one task too often. Trying again later may work."""


class UnknownLabel(InputError):
    """A class names a label that no record has: a misspelling, or recordings that have gone."""


class TooManySkipped(InputError):
    """The command has finished and written its `summary`, but skipped more than it was allowed to."""

    summary: dict[str, Any]


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or lists them when none is near."""
    by_lower = {name.lower(): name for name in known}
    near = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


def reason(error: BaseException) -> str:
    """One line on why a record or a method was given up."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
