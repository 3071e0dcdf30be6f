"""The files that `tfpipe stationarity` leaves."""

import numpy as np
import pandas as pd

from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.report.overview import Overview
from tfpipe.report.summary import StationaritySummary
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.outputs import write_report, write_tables
from tfpipe.workflow.stationarity.decomposition import PARTS, Decomposition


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
    columns = {
        name: weights.ravel() for name, weights in zip(weightings, decomposition.reader.weights, strict=True)
    }
    return pd.DataFrame(columns, bands).reset_index()


def _warnings(decomposition: Decomposition, indices: pd.DataFrame) -> list[str]:
    settings = decomposition.settings
    sizes = decomposition.table["label"].value_counts()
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
    ingested: Ingested,
    decomposition: Decomposition,
    indices: pd.DataFrame,
    distances: pd.DataFrame,
    out: Folder,
) -> StationaritySummary:
    from tfpipe.workflow.stationarity.figures import stationarity_page

    settings, reader, segments = decomposition.settings, decomposition.reader, decomposition.table
    table = _index_table(indices, settings.alpha)
    summary = StationaritySummary(
        **ingested.summary_of(),
        classes={name: (segments["label"] == name).sum() for name in decomposition.classes},
        representation=reader.cubes.name,
        window_seconds=reader.window / ingested.layout.sample_rate,
        index=table.to_dict("records"),
        distances=distances.to_dict("records"),
    )
    summary.records = segments["record"].nunique()
    summary.segments = len(segments)
    if undrawn := int(ingested.records["_segments"].sum()) - len(segments):
        summary.dropped_segments["not drawn for per_class"] = undrawn
    summary.warnings += _warnings(decomposition, indices)
    means = table.set_index(["weighting", "part"])["index"]
    summary.headline = [["mean index", "whole", *PARTS]] + [
        [name, *(f"{means[key]:.2f}" for key in [("", "whole"), *((name, part) for part in PARTS)])]
        for name in settings.weighting
    ]
    weights = _weights_table(decomposition, settings.weighting)
    write_tables(
        out, {"index.csv": indices, "table.csv": table, "distances.csv": distances, "weights.csv": weights}
    )
    overview = Overview(
        name=reader.cubes.name,
        scale="power",
        measure="variability",
        attributes=reader.cubes.attributes,
        channels=reader.cubes.channels,
        frequency=np.array(reader.cubes.frequency),
        time=np.array(reader.cubes.time),
        means=np.empty(0),
        relevance=decomposition.variability,
    )
    write_report(out, stationarity_page(summary, settings, overview, reader.weights, indices, distances))
    return summary
