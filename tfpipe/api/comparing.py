"""Comparing methods on segments in memory. They are written out as an archive, and go the way of any
other."""

import io
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfpipe.api.arguments import options_of, segments_of
from tfpipe.api.display import ShownSummary, as_html
from tfpipe.api.models import FittedModel
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.signals import Signals
from tfpipe.formats.channels import distinct_names
from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.model.model import Model
from tfpipe.report.overview import Overview
from tfpipe.workflow.executor import execute, open_job, prepared
from tfpipe.workflow.ingest.update import ingest
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.run.methods import compare_methods
from tfpipe.workflow.run.model import fit_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INLINE_BYTES = 2**27
"""Less than this is compared in this process, unless workers are asked for."""
TABLES = ("segments", "representations", "methods", "evaluation", "report")
_LABEL_TYPES = {"i": "int", "u": "int", "f": "float", "b": "bool"}


class Result:
    """What `compare` found. A notebook shows its scores and warnings.

    Attributes
    ----------
    summary : dict
        As summary.json. `summary["nested"]` has the scores to expect on a new subject.
    results : pandas.DataFrame
        As results.csv: a row for each method.
    predictions : pandas.DataFrame
        As predictions.csv: each segment's out-of-fold label and scores. `segment` is its place in X.
    model : FittedModel
        The chosen methods, fitted to all segments.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(20, 1, 128))  # simulated
    >>> X[10:] *= 3
    >>> result = tfpipe.compare(X, np.repeat(["calm", "loud"], 10), sample_rate=64, methods={"components": 2})
    >>> result.plot().savefig("relevance.png")
    >>> result.save_report("report.html")
    """

    def __init__(
        self, summary: dict[str, Any], out: Folder, model: FittedModel, overviews: list[Overview]
    ) -> None:
        self.summary, self.model, self._overviews = ShownSummary(summary), model, overviews
        self.results = pd.read_csv(io.BytesIO(out.read("results.csv")))
        texts = dict.fromkeys(("record", "subject", "label", "predicted"), str)
        table = pd.read_csv(io.BytesIO(out.read("predictions.csv")), dtype=texts, keep_default_na=False)
        self.predictions = table.assign(segment=table["record"].astype(int))
        self._report = re.sub(
            rb"<figcaption>.*?</figcaption>", b"", out.read("report.html")
        )  # links to files

    def __repr__(self) -> str:
        metric = self.summary["evaluation"]["metric"]
        scores = self.summary["nested"] or self.summary["best"]
        return (
            f"Result({len(self.results)} methods, {metric} {scores[metric]:.3f}, "
            f"{len(self.summary['warnings'])} warnings)"
        )

    def _repr_html_(self) -> str:
        return as_html(self.summary)

    def plot(self, representation: str | None = None) -> "Figure":
        """Draw where in time and frequency the classes differ.

        Parameters
        ----------
        representation : str, optional
            By default, the best that has both time and frequency.

        Returns
        -------
        matplotlib.figure.Figure
            The relevance map. A notebook shows it.
        """
        from tfpipe.report.figures.cubes import relevance_map

        pictured = {each.name: each for each in self._overviews}
        if (name := representation or next(iter(pictured))) not in pictured:
            raise InputError(f"there is no picture of '{name}'. {suggestion(str(name), pictured)}")
        return relevance_map(pictured[name])

    def save_report(self, path: PathLike) -> None:
        """Write the whole report, as one page of HTML.

        Parameters
        ----------
        path : path
            Such as "report.html".
        """
        folder, name = folder_and_name(path)
        folder.write(name, self._report)


def _per_segment(given: Any, what: str, count: int) -> Array:
    values = np.asarray(given)
    if values.shape != (count,):
        raise InputError(
            f"{what} has the shape {values.shape}, and X has {count} segments. Give one for each."
        )
    if (missing := pd.isna(values) | (values.astype(str) == "")).any():
        raise InputError(
            f"{what} lacks a value for segment {missing.argmax()}. Fill it, or leave the segment out."
        )
    return np.array(values.tolist()) if values.dtype.kind == "O" else values


def _write_archive(
    folder: str, signals: Signals, labels: Array, subjects: Any, channels: Any
) -> dict[str, Any]:
    """Returns its [archive] table."""
    count, width, samples = signals.values.shape
    given = channels if channels is not None else signals.channels or [""] * width
    if isinstance(given, str) or len(given) != width:
        raise InputError(f"channels is {given!r}, and X has {width} channels. Give a name for each.")
    names = distinct_names(map(str, given))
    fields = [
        (f"{name} /{unit}", "<f8" if signals.values.dtype == float else "<f4")
        for name, unit in zip(names, signals.units or [""] * width, strict=True)
    ]
    records = [str(place).zfill(len(str(count))) for place in range(count)]
    for record, values in zip(records, signals.values, strict=True):
        np.save(
            f"{folder}/{record}.npy",
            np.ascontiguousarray(values.T, fields[0][1]).view(fields).reshape(samples),
        )
    # Tables ignore letter case, and take some words for blanks. So the labels go in by their numbers.
    classes, codes = np.unique(labels.astype(str), return_inverse=True)
    table = pd.DataFrame({"record": records, "label": [f"class{code}" for code in codes]})
    if subjects is not None:
        table["subject"] = _per_segment(subjects, "subjects", count).astype(str)
    table.to_csv(f"{folder}/labels.csv", index=False)
    return {
        "root": folder,
        "files": "*.npy",
        "table": "labels.csv",
        "sample_rate": signals.sample_rate,
        "channels": names,
        "classes": {name: [f"class{code}"] for code, name in enumerate(classes.tolist())},
    }


@contextmanager
def _as_a_study(
    X: Any, y: Any, sample_rate: Any, subjects: Any, channels: Any, modality: str | None, keys: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], Options, Callable[[Model], FittedModel]]]:
    signals = segments_of(X, sample_rate)
    if signals.is_continuous or len(signals.values) < 2:
        raise InputError(
            "X is one recording. Give segments (segment, channel, sample), or MNE Epochs. "
            "For a table with a segment in each row, give its .to_numpy()."
        )
    if signals.sample_rate is None:
        raise InputError("X brings no sample rate. Give `sample_rate`, in Hz.")
    if y is None and signals.labels is None:
        raise InputError("y is missing. Give a label for each segment.")
    labels = _per_segment(signals.labels if y is None else y, "y", len(signals.values))
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise InputError("y is continuous. Give classes, such as 0 and 1 or 'rest' and 'task'.")
    if len(np.unique(labels)) < 2:
        raise InputError(f"y has one class only, {labels[0]}. A comparison needs two or more.")
    tables = {name: keys.pop(name) for name in TABLES if name in keys}
    if cutting := {"seconds", "beats", "rr", "epochs"} & set(tables.get("segments") or ()):
        raise InputError(f"X is already cut into segments. Leave `{min(cutting)}` out of `segments`.")
    if {"root", "dry_run"} & keys.keys():
        raise InputError("compare takes neither `root` nor `dry_run`.")
    if (
        signals.values.nbytes < INLINE_BYTES
        and not {"client", "workers", "scheduler", "cluster"} & keys.keys()
    ):
        keys["cluster"] = False
    options = options_of(keys)
    # Workers on other machines can read the segments only where they can write the store.
    shared = (
        os.fspath(options.out)
        if options.out and options.scheduler and "://" not in str(options.out)
        else None
    )
    if shared:
        os.makedirs(shared, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="tfpipe-", dir=shared and os.path.abspath(shared)) as folder:
        os.mkdir(f"{folder}/segments")
        archive = _write_archive(f"{folder}/segments", signals, labels, subjects, channels) | {
            "modality": modality
        }

        def fitted(model: Model) -> FittedModel:
            label_type = _LABEL_TYPES.get(labels.dtype.kind, "str")
            return FittedModel(
                replace(model, usage=model.usage.model_copy(update={"label_type": label_type}))
            )

        study = {"archive": archive} | {name: table for name, table in tables.items() if table is not None}
        yield (
            study,
            replace(options, out=options.out or f"{folder}/out", settle=0, accept_changes=True),
            fitted,
        )


def compare(
    X: Any,
    y: Any = None,
    sample_rate: float | None = None,
    subjects: Any = None,
    *,
    channels: Sequence[str] | None = None,
    modality: str | None = None,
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
    **options
        The study's tables `segments`, `representations`, `methods`, `evaluation` and `report`, as dicts;
        and the options of `run`, such as `out` or `client`. Under 128 MB of data is compared in this
        process.

    Returns
    -------
    Result
        With `summary`, `results`, `predictions` and `model`.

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
    steps: dict[str, Any] = {}

    def run_step(function: Callable[..., Any], *arguments: Any) -> Any:
        steps[function.__name__] = function(*arguments)
        return steps[function.__name__]

    with _as_a_study(X, y, sample_rate, subjects, channels, modality, options) as (study, chosen, fitted):
        summary = execute("run", study, chosen, run_step=run_step)
        summary["warnings"] = [
            _WITHOUT_SUBJECTS if text.startswith("No subject ids") else text for text in summary["warnings"]
        ]
        return Result(
            summary, Folder(summary["out"]), fitted(steps["fit_model"]), steps["picture_data"].overviews
        )


_WITHOUT_SUBJECTS = (
    "No subject ids are known, so one person's segments may lie on both sides of a fold, and the scores "
    "may not "
    "hold for a new patient. Give `subjects`."
)


def fit(
    X: Any, y: Any, sample_rate: Any, subjects: Any, modality: str | None, keys: Mapping[str, Any]
) -> FittedModel:
    """The model of `compare`, without its tables and its report."""
    with (
        _as_a_study(X, y, sample_rate, subjects, None, modality, dict(keys)) as (study, options, fitted),
        open_job("run", study, options) as job,
    ):
        ingested = ingest(prepared(job), "comparison")
        if skipped := ingested.skipped:
            raise InputError("Segment {} cannot be used. {}".format(*min(skipped.items())))
        return fitted(fit_model(job, ingested, compare_methods(job, ingested)))
