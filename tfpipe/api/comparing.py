"""Comparing methods on segments in memory. They are a source like any archive, and take the same steps."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tfpipe.api.arguments import options_of, per_segment, segments_of
from tfpipe.api.models import FittedModel
from tfpipe.api.results import Result
from tfpipe.archive.sources import Arrays
from tfpipe.core.errors import InputError
from tfpipe.formats.channels import distinct_names
from tfpipe.io.folder import Folder
from tfpipe.report.summary import RunSummary
from tfpipe.workflow.executor import CommandResult, execute

INLINE_BYTES = 2**27
"""Less than this is compared in this process, unless workers are asked for."""
TABLES = ("segments", "representations", "methods", "evaluation", "report")


def _arrays(X: Any, y: Any, sample_rate: Any, subjects: Any, channels: Any, sites: Any = None) -> Arrays:
    signals = segments_of(X, sample_rate)
    count, width, _ = signals.values.shape
    if signals.is_continuous or count < 2:
        raise InputError(
            "X is one recording. Give segments (segment, channel, sample), or MNE Epochs. "
            "For a table with a segment in each row, give its .to_numpy()."
        )
    if signals.sample_rate is None:
        raise InputError("X brings no sample rate. Give `sample_rate`, in Hz.")
    if y is None and signals.labels is None:
        raise InputError("y is missing. Give a label for each segment.")
    labels = per_segment(signals.labels if y is None else y, "y", count)
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise InputError("y is continuous. Give classes, such as 0 and 1 or 'rest' and 'task'.")
    if len(np.unique(labels)) < 2:
        raise InputError(f"y has one class only, {labels[0]}. A comparison needs two or more.")
    names = channels if channels is not None else signals.channels or [""] * width
    if isinstance(names, str) or len(names) != width:
        raise InputError(f"channels is {names!r}, and X has {width} channels. Give a name for each.")
    return Arrays(
        values=signals.values,
        sample_rate=signals.sample_rate,
        channels=distinct_names(map(str, names)),
        units=signals.units or (),
        labels=labels,
        subjects=None if subjects is None else per_segment(subjects, "subjects", count),
        sites=None if sites is None else per_segment(sites, "sites", count),
    )


@contextmanager
def _executing(
    command: str, arrays: Arrays, modality: str | None, keywords: Mapping[str, Any]
) -> Iterator[CommandResult]:
    """`keywords` has the study's tables and the options. Without `out`, the outputs last as this context."""
    tables = {name: keywords[name] for name in TABLES if keywords.get(name) is not None}
    if cutting := {"seconds", "beats", "rr", "epochs"} & set(tables.get("segments", ())):
        raise InputError(f"X is already cut into segments. Leave `{min(cutting)}` out of `segments`.")
    flags = {name: value for name, value in keywords.items() if name not in TABLES}
    if {"root", "dry_run"} & flags.keys():
        raise InputError("compare takes neither `root` nor `dry_run`.")
    if arrays.values.nbytes < INLINE_BYTES and not {"client", "workers", "scheduler"} & flags.keys():
        flags.setdefault("cluster", False)
    options = options_of(flags)
    archive = {
        "root": "memory://arrays",
        "files": "*.npy",  # what `predict` first looks for in a folder
        "sample_rate": arrays.sample_rate,
        "channels": arrays.channels,
        "modality": modality,
    }
    with tempfile.TemporaryDirectory(prefix="tfpipe-") as scratch:
        options = replace(options, out=options.out or scratch, accept_changes=True)
        yield execute(command, {"archive": archive, **tables}, options, source=arrays)


def compare(
    X: Any,
    y: Any = None,
    sample_rate: float | None = None,
    subjects: Any = None,
    *,
    channels: Sequence[str] | None = None,
    modality: str | None = None,
    sites: Any = None,
    **options: Any,
) -> Result:
    """Compare methods on segments in memory, as `run` does on an archive of whole records.

    Parameters
    ----------
    X : array, DataArray or MNE Epochs
        (segment, channel, sample), or (segment, sample) for one channel.
    y : array-like, optional
        The label of each segment. For Epochs it is by default the name of each one's event.
    sample_rate : float, optional
        In Hz. Epochs bring their own.
    subjects : array-like, optional
        Whose each segment is. No fold divides a subject. Without it, the scores may not hold for a new
        person.
    channels : list of str, optional
        The channels' names, if X has none.
    modality : {"eeg", "ecg", "pcg", "rr", "other"}, optional
        By default it is found from the names or the signals.
    sites : array-like, optional
        Where each segment is from. It becomes the column "site", for `hold_apart` and `harmonise`.
    **options
        The study's tables `segments`, `representations`, `methods`, `evaluation` and `report`, as dicts;
        and the options of `run`, such as `out` or `client`. Under 128 MB of data is compared in this
        process.

    Returns
    -------
    Result
        With `summary`, `results`, `predictions` and `model`. In `predictions`, labels and subjects are as
        they were given, and `segment` is the index in X.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(24, 2, 256))  # simulated
    >>> y, subjects = np.tile(["rest", "alpha"], 12), np.repeat(range(4), 6)
    >>> X[y == "alpha"] += np.sin(2 * np.pi * 10 * np.arange(256) / 128)
    >>> methods = {"representation": "stft", "reducer": ["pca", "pls"], "components": 2}
    >>> result = tfpipe.compare(X, y, sample_rate=128, subjects=subjects, methods=methods)
    >>> len(result.results), result.summary["nested"]["accuracy"] > 0.9
    (2, True)
    """
    arrays = _arrays(X, y, sample_rate, subjects, channels, sites)
    with _executing("run", arrays, modality, options) as finished:
        assert isinstance(finished.summary, RunSummary)
        assert finished.model
        result = Result(
            finished.summary,
            Folder(finished.summary.out),
            has_store=bool(options.get("out") or options.get("store")),
        )
        result.model = FittedModel(finished.model)
        result._read_all()
    predictions = result.predictions
    predictions["segment"] = predictions["record"].astype(int)
    if arrays.subjects is not None:
        predictions["subject"] = arrays.subjects[predictions["segment"]]
    return result


def fit(
    X: Any, y: Any, sample_rate: Any, subjects: Any, modality: str | None, tables: Mapping[str, Any]
) -> FittedModel:
    """The model of `compare`, without its tables and its report."""
    with _executing("fit", _arrays(X, y, sample_rate, subjects, None), modality, tables) as finished:
        assert finished.model
        return FittedModel(finished.model)
