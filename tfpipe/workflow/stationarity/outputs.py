"""The files that `tfpipe stationarity` leaves."""

from typing import Any

import numpy as np
import pandas as pd

from tfpipe.io.text import some
from tfpipe.report.overview import Overview
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import Job
from tfpipe.workflow.stationarity.decomposition import PARTS, Decomposition
from tfpipe.workflow.stationarity.options import StationaritySettings
from tfpipe.workflow.summary import ingestion_summary, write_report, write_summary, write_table


def _index_table(indices: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The paper's Table I, with a row per version."""
    marked = indices.assign(rejected=(indices["p"] <= alpha).where(indices["p"].notna()).astype(float))
    table = marked.groupby(["weighting", "part"], sort=False).agg(
        index=("index", "mean"),
        median=("index", "median"),
        variance_index=("variance_index", "mean"),
        rejected=("rejected", "mean"),
    )
    return table.reset_index()


def _weights_table(decomposition: Decomposition, weightings: tuple[str, ...]) -> pd.DataFrame:
    group = decomposition.reader.cubes
    bands = pd.MultiIndex.from_product([group.channels, group.frequency], names=["channel", "frequency"])
    columns = {name: own.ravel() for name, own in zip(weightings, decomposition.reader.weights, strict=True)}
    return pd.DataFrame(columns, bands).reset_index()


def _warnings(job: Job, decomposition: Decomposition, indices: pd.DataFrame) -> list[str]:
    settings, sizes = job.study.table(StationaritySettings), decomposition.table["label"].value_counts()
    warnings = [
        f"The class '{name}' has one segment only, so it has no distance within."
        for name in decomposition.classes
        if sizes[name] == 1
    ]
    if not decomposition.classes:
        warnings.append("No segment has a label, so there are no distances between classes.")
    if len(flat := indices["record"][indices["index"].isna() & (indices["part"] == "whole")].unique()):
        warnings.append(f"A constant signal has no index. There are such in {some(flat)}.")
    if settings.alpha * (settings.surrogates + 1) < 1:
        warnings.append(
            f"With {settings.surrogates} surrogates no p can reach {settings.alpha:g}. Raise `surrogates`."
        )
    return warnings


def write_stationarity(
    job: Job, ingested: Ingested, decomposition: Decomposition, indices: pd.DataFrame, distances: pd.DataFrame
) -> dict[str, Any]:
    from tfpipe.workflow.stationarity.figures import stationarity_page

    settings, group = job.study.table(StationaritySettings), decomposition.reader.cubes
    table = _index_table(indices, settings.alpha)
    summary = ingestion_summary(job, ingested)
    if undrawn := len(ingested.table) - len(decomposition.table):
        summary["dropped_segments"]["not drawn for per_class"] = undrawn
    summary |= {
        "records": decomposition.table["record"].nunique(),
        "segments": len(decomposition.table),
        "warnings": summary["warnings"] + _warnings(job, decomposition, indices),
        "classes": {name: (decomposition.table["label"] == name).sum() for name in decomposition.classes},
        "representation": group.name,
        "window_seconds": decomposition.reader.window / ingested.layout.sample_rate,
        "index": table.to_dict("records"),
        "distances": distances.to_dict("records"),
    }
    means = table.set_index(["weighting", "part"])["index"]
    summary["headline"] = [["mean index", "whole", *PARTS]] + [
        [name, *(f"{means[key]:.2f}" for key in [("", "whole"), *((name, part) for part in PARTS)])]
        for name in settings.weighting
    ]
    write_table(job, "index.csv", indices)
    write_table(job, "table.csv", table)
    write_table(job, "distances.csv", distances)
    write_table(job, "weights.csv", _weights_table(decomposition, settings.weighting))
    axes = np.array(group.frequency), np.array(group.time)
    overview = Overview(
        group.name,
        "power",
        "variability",
        group.attributes,
        group.channels,
        *axes,
        np.empty(0),
        decomposition.variability,
    )
    page = stationarity_page(summary, settings, overview, decomposition.reader.weights, indices, distances)
    write_report(job.out, page)
    return write_summary(job, summary)
