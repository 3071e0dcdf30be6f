"""The result of a run, read from its output folder."""

import io
import os
import re
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from tfpipe.api.models import READ_LABEL, FittedModel, load_model
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.report.overview import decode_overviews
from tfpipe.report.summary import FolderSummary, RunSummary, ScoredSummary, StudySummary
from tfpipe.store.query import Store, open_store
from tfpipe.workflow.options import PathLike
from tfpipe.workflow.outputs import MODEL, OVERVIEWS, REPORT, SUMMARY, model_in_history, read_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEXT_COLUMNS = ("record", "subject", "label", "predicted", "group")


class Result:
    """What a run found. `compare` and `open_results` give it, and a notebook shows its scores and warnings.

    Attributes
    ----------
    summary : Summary
        As summary.json: a dict whose keys are also attributes. `summary.nested` has the scores to expect on
        a new subject.
    results : pandas.DataFrame
        As results.csv: a row for each method.
    predictions : pandas.DataFrame
        As predictions.csv: each segment's out-of-fold label and scores.
    model : FittedModel
        The chosen methods, fitted to all segments.
    store : Store
        The cubes and features. `compare` keeps them only if it is given `out`.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(20, 1, 128))  # simulated
    >>> X[10:] *= 3
    >>> result = tfpipe.compare(X, np.repeat(["calm", "loud"], 10), sample_rate=64, methods={"components": 2})
    >>> result.plot().savefig("relevance.png")
    >>> result.save_report("report.html")
    """

    def __init__(self, summary: FolderSummary, folder: Folder, has_store: bool = True) -> None:
        self.summary = summary
        self._folder = folder
        self._has_store = has_store
        self._files: dict[str, bytes] = {}

    def _file(self, name: str) -> bytes:
        try:
            return self._files.get(name) or self._folder.read(name)
        except FileNotFoundError:
            raise InputError(
                f"{self._folder.url} has no {name}. It holds the results of `tfpipe {self.summary.command}`, "
                f"version {self.summary.versions['tfpipe']}. `tfpipe run` writes that file."
            ) from None

    def _read_all(self) -> None:
        """So that the folder can go, or be written again."""
        self._files = {
            name: self._file(name) for name in ("results.csv", "predictions.csv", OVERVIEWS, REPORT)
        }

    @cached_property
    def results(self) -> pd.DataFrame:
        return pd.read_csv(io.BytesIO(self._file("results.csv")))

    @cached_property
    def predictions(self) -> pd.DataFrame:
        texts = dict.fromkeys(TEXT_COLUMNS, str)  # a converter keeps "NA" and "007" as they are
        table = pd.read_csv(io.BytesIO(self._file("predictions.csv")), converters=texts)
        if isinstance(self.summary, ScoredSummary):
            for column in ("label", "predicted"):
                table[column] = table[column].map(READ_LABEL[self.summary.label_type])
        return table

    @cached_property
    def model(self) -> FittedModel:
        """That of this run, also where a bad night has left an older one in model.tfpipe."""
        if not isinstance(self.summary, RunSummary):
            raise InputError(f"`tfpipe {self.summary.command}` fits no model. `tfpipe run` does.")
        kept = model_in_history(self.summary.model_id or "")
        return load_model(self._folder.path(kept if self._folder.exists(kept) else MODEL))

    @property
    def store(self) -> Store:
        if not isinstance(self.summary, StudySummary):
            raise InputError(f"`tfpipe {self.summary.command}` fills no store.")
        if not self._has_store:
            raise InputError("the store was temporary. To keep it, give `compare` a folder as `out`.")
        is_inside = self.summary.store == f"{self.summary.out}/store.zarr"  # and so moves with the folder
        return open_store(self._folder.path("store.zarr") if is_inside else self.summary.store)

    def __repr__(self) -> str:
        summary = self.summary
        if not isinstance(summary, RunSummary):
            return f"Result({summary.command}: {summary.counts()})"
        metric = summary.evaluation.metric
        return (
            f"Result({summary.methods.count} methods, {metric} {summary.scores[metric]:.3f}, "
            f"{len(summary.warnings)} warnings)"
        )

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()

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

        pictured = {overview.name: overview for overview in decode_overviews(self._file(OVERVIEWS))}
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
        page = re.sub(rb"<figcaption>.*?</figcaption>", b"", self._file(REPORT))  # which link to files
        folder.write(name, page)


def open_results(folder: PathLike) -> Result:
    """Open the results of an earlier run. Each file is read when it is first asked for.

    Parameters
    ----------
    folder : path or URL
        The `out` of `run`, `compare` or another command.

    Returns
    -------
    Result
        With `summary`, `results`, `predictions`, `model` and `store`.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.simulate("demo")
    >>> study = {
    ...     "archive": {"root": "demo/simulated", "files": "{label}/{subject}_1.txt", "sample_rate": 128},
    ...     "methods": {"representation": "psd", "reducer": "spectrum", "classifier": "lda"},
    ... }
    >>> _ = tfpipe.run(study, out="results", cluster=False, settle=0)
    >>> results = tfpipe.open_results("results")
    >>> results.summary.subjects, len(results.predictions), results.store.representations
    (12, 36, ['psd'])
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder is {folder!r}. Give the path of a run's output folder.")
    out = Folder(absolute(folder))
    summary = read_summary(out)
    if summary is None:
        raise InputError(f"{folder} has no {SUMMARY} of tfpipe's. Give the folder that a run had as --out.")
    return Result(summary, out)
