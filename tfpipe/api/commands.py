"""The commands as functions."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from tfpipe.api.arguments import checked_study, options_of
from tfpipe.core.documents import plain
from tfpipe.core.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.report.summary import Summary
from tfpipe.workflow import demo
from tfpipe.workflow.executor import execute
from tfpipe.workflow.options import PathLike
from tfpipe.workflow.outputs import in_memory
from tfpipe.workflow.study_file import GivenStudy


def simulate(folder: PathLike) -> str:
    """Write the small simulated archive of `tfpipe demo`, and a study of it.

    Twelve simulated people have three recordings of 8 s in each of the classes rest, burst and slowing.

    Parameters
    ----------
    folder : path
        The recordings go into its folder "simulated".

    Returns
    -------
    str
        The path of the study file.

    Examples
    --------
    >>> import tfpipe
    >>> tfpipe.simulate("demo").endswith("simulated-demo.toml")
    True
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder is {folder!r}. Give a path.")
    return demo.simulate(Folder(absolute(folder)))


def run(study: GivenStudy, **options: Any) -> Summary:
    """Fill the store, compare the methods, and write the results, the report and the model.

    Parameters
    ----------
    study : path or dict
        A study file, or a dict of its tables. Paths in a dict count from the current folder.
    **options
        The flags of `tfpipe run`: `root`, `out`, `store`, `workers`, `memory_limit`, `scheduler`, `settle`,
        `dry_run`, `accept_changes`, `max_skipped` and `dashboard`. Also `client`, a Dask client of your own,
        which stays open; and `cluster=False`, which does the work in this process.

    Returns
    -------
    Summary
        What summary.json holds, as a dict whose keys are also attributes. A notebook shows its
        scores and warnings.

    Raises
    ------
    InputError
        If the study, the archive or an option cannot be used.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.simulate("demo")
    >>> study = {
    ...     "archive": {"root": "demo/simulated", "files": "{label}/{subject}_*.txt", "sample_rate": 128},
    ...     "methods": {"representation": "psd", "reducer": "spectrum", "classifier": "lda"},
    ... }
    >>> summary = tfpipe.run(study, out="results", cluster=False, settle=0)
    >>> summary["subjects"], summary["nested"]["accuracy"] > summary["chance"]["accuracy"]
    (12, True)
    """
    return execute("run", checked_study(study), options_of(options)).summary


def ingest(study: GivenStudy, **options: Any) -> Summary:
    """Bring the store up to date with the archive. This needs no labels.

    Parameters
    ----------
    study : path or dict
        As for `run`.
    **options
        As for `run`.

    Returns
    -------
    Summary
        What ingest.json holds.

    Examples
    --------
    >>> import tfpipe
    >>> study = tfpipe.simulate("demo")
    >>> [tfpipe.ingest(study, out="results", cluster=False, settle=0)["computed"] for _ in range(2)]
    [108, 0]
    """
    return execute("ingest", checked_study(study), options_of(options)).summary


def stages(study: GivenStudy, **options: Any) -> Summary:
    """Measure heart-rate variability in the stages of a protocol, and compare groups of people.

    Parameters
    ----------
    study : path or dict
        A study with a `stages` table.
    **options
        As for `run`.

    Returns
    -------
    Summary
        What summary.json holds.

    Examples
    --------
    >>> import numpy as np, os, tfpipe
    >>> os.mkdir("rr")
    >>> for person in range(3):  # simulated intervals, in ms
    ...     np.savetxt(f"rr/p{person}.txt", np.random.default_rng(person).normal(800, 30, 320), "%d")
    >>> protocol = [{"name": "rest", "end": 120}, {"name": "task", "start": 120, "end": 240}]
    >>> study = {"archive": {"root": "rr"}, "stages": {"protocol": protocol}}
    >>> tfpipe.stages(study, out="results", cluster=False, settle=0)["records"]
    3
    """
    return execute("stages", checked_study(study), options_of(options)).summary


def stationarity(study: GivenStudy, **options: Any) -> Summary:
    """Split the recordings into a stationary and a non-stationary part, and measure both.

    Parameters
    ----------
    study : path or dict
        A study, perhaps with a `stationarity` table.
    **options
        As for `run`.

    Returns
    -------
    Summary
        What summary.json holds.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.simulate("demo")
    >>> archive = {"root": "demo/simulated", "files": "{label}/s0[1-3]_1.txt", "sample_rate": 128}
    >>> tfpipe.stationarity({"archive": archive}, out="results", cluster=False, settle=0)["records"]
    9
    """
    return execute("stationarity", checked_study(study), options_of(options)).summary


def predict(model: PathLike, paths: PathLike | Sequence[PathLike], **options: Any) -> pd.DataFrame:
    """Score new recordings with a saved model.

    Parameters
    ----------
    model : path
        A model.tfpipe.
    paths : path or list of paths
        Files, folders or zips. For signals in memory, see `load_model`.
    **options
        The flags of `tfpipe predict`, such as `out`, `subjects` and `sample_rate`; `client` and `cluster` as
        for `run`.

    Returns
    -------
    pandas.DataFrame
        A row per segment, with its label, its scores and the id of the model. In `attrs`, "skipped" gives the
        reason for each record that was left out, "warnings" lists the warnings, and "bad_channels" what was
        wrong with the channels. "events", "records" and "subjects" list those calls, where the model makes
        them.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.simulate("demo")
    >>> study = {
    ...     "archive": {"root": "demo/simulated", "files": "{label}/s0?_*.txt", "sample_rate": 128},
    ...     "methods": {"representation": "psd", "reducer": "spectrum", "classifier": "lda"},
    ... }
    >>> _ = tfpipe.run(study, out="results", cluster=False, settle=0)
    >>> table = tfpipe.predict("results/model.tfpipe", "demo/simulated/slowing/s12_1.txt")
    >>> list(table.columns[:4])
    ['record', 'start', 'label', 'score_burst']
    """
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    if not listed or not all(isinstance(each, str | os.PathLike) for each in (model, *listed)):
        raise InputError(
            "give the paths of a model and of recordings. "
            "For signals in memory, use tfpipe.load_model(path).predict(X)."
        )
    result = execute("predict", model, options_of(options), paths=listed)
    tables = dict(result.tables)
    segments = in_memory(tables.pop("segments"))
    summary = result.summary
    segments.attrs |= {
        "skipped": {item.record: item.reason for item in summary.skipped},
        "warnings": summary.warnings,
        "bad_channels": plain(summary.bad_channels),
    }
    is_detector = "records" in tables and "events" in in_memory(tables["records"])
    for level, table in tables.items():  # pandas cannot compare a table in `attrs`
        if level != "events" or is_detector:  # a detector's events are few
            segments.attrs[level] = in_memory(table).to_dict("records")
    return segments


def evaluate(model: PathLike, study: GivenStudy, against: PathLike | None = None, **options: Any) -> Summary:
    """Test a saved model on another labelled archive, and write the results and a report.

    Parameters
    ----------
    model : path
        A model.tfpipe.
    study : path or dict
        Its `archive` gives the recordings, their channels and the truth. The model gives the rest.
    against : path, optional
        Another model, to compare with on the same subjects.
    **options
        The flags of `tfpipe evaluate`, such as `root` and `out`; `client` and `cluster` as for `run`.

    Returns
    -------
    Summary
        What summary.json holds. `external` has the scores, and `seen_in_training` counts the records that
        were left out because the model was trained on them.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.simulate("demo")
    >>> archive = {"root": "demo/simulated", "files": "{label}/{subject}_*.txt", "sample_rate": 128}
    >>> methods = {"representation": "psd", "reducer": "spectrum", "classifier": "lda"}
    >>> nine = {"archive": archive | {"exclude": "s1*"}, "methods": methods}
    >>> _ = tfpipe.run(nine, out="results", cluster=False, settle=0)
    >>> summary = tfpipe.evaluate("results/model.tfpipe", {"archive": archive}, out="external", settle=0)
    >>> summary.seen_in_training, summary.subjects, summary.external.accuracy > summary.chance.accuracy
    (81, 3, True)
    """
    if not all(isinstance(each, str | os.PathLike) for each in (model, against or "")):
        raise InputError("give the path of each model. `save` writes one that is in memory.")
    return execute(
        "evaluate", model, options_of(options), study=checked_study(study), against=against
    ).summary


def features_table(
    study: GivenStudy, by: str = "segment", model: PathLike | None = None, **options: Any
) -> pd.DataFrame:
    """Named EEG and heart features of an archive, as a table in memory.

    They are kept in the store, so only new recordings are computed.

    Parameters
    ----------
    study : path or dict
        Its `archive` and `segments` tables say what is measured.
    by : {"segment", "record", "stage"}
        What a row is. A record's or a stage's row has the means of its segments.
    model : path, optional
        A model.tfpipe of this study, whose pooled features are added.
    **options
        As for `run`, without `out`.

    Returns
    -------
    pandas.DataFrame
        The columns record, subject, label and start, those of the archive, and the features. `attrs["units"]`
        has each feature's unit.

    Examples
    --------
    >>> import tfpipe
    >>> table = tfpipe.features_table(tfpipe.simulate("demo"), cluster=False, settle=0)
    >>> table.groupby("label")["alpha_relative"].mean().idxmax(), table.attrs["units"]["peak_frequency"]
    ('rest', 'Hz')
    """
    if "out" in options:
        raise InputError("features_table returns the table. To write a file, use tfpipe.export_features.")
    result = execute("features", checked_study(study), options_of(options), by=by, model=model)
    table = in_memory(result.tables["features"])
    table.attrs |= {key: plain(result.summary[key]) for key in ("skipped", "notes", "warnings")}
    return table


def export_features(
    study: GivenStudy, out: PathLike, by: str = "segment", model: PathLike | None = None, **options: Any
) -> Summary:
    """Write the table of `features_table` to a file, a piece at a time.

    Parameters
    ----------
    study : path or dict
        As for `features_table`.
    out : path
        A .parquet or .csv file, or a folder for several Parquet files.
    by : {"segment", "record", "stage"}
        As for `features_table`.
    model : path, optional
        As for `features_table`.
    **options
        As for `run`.

    Returns
    -------
    Summary
        The counts, notes and warnings, and the `files` that were written.

    Examples
    --------
    >>> import pandas as pd, tfpipe
    >>> _ = tfpipe.export_features(tfpipe.simulate("demo"), "steps.parquet", cluster=False, settle=0)
    >>> len(pd.read_parquet("steps.parquet"))
    108
    """
    return execute(
        "features", checked_study(study), options_of(options | {"out": out}), by=by, model=model
    ).summary
