"""The scores at each site, and what keeps sites from being harmonised."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.scoring import class_rates, overall_scores
from tfpipe.evaluation.significance import LEVEL
from tfpipe.features.harmonising import FEW_RECORDS
from tfpipe.io.text import some
from tfpipe.learn.decide.decision import PredictionsByLevel
from tfpipe.learn.decide.timeline import segments_by

MOST_SITES = 100
"""The largest so many get a row."""
SURE_GAP, LARGE_GAP = 0.1, 0.25
"""Between two sites' shares of a class. The smaller gap counts if chance does not explain it."""


def class_shares(table: pd.DataFrame, classes: list[str]) -> pd.DataFrame:
    """The share of each class (column) among the labelled segments of each record (row)."""
    labelled = table[table["label"] != ""]
    counts = segments_by(labelled, ["record", "label"]).unstack(fill_value=0)
    return counts.reindex(columns=classes, fill_value=0).div(counts.sum(axis=1), axis=0)


def scores_by_site(
    trials: OutOfFoldIndex, calls: PredictionsByLevel, sites: pd.Series
) -> list[dict[str, Any]]:
    """A row for each site, at the level of the labels. `sites` has that of each row of the trials' table."""
    design = trials.design
    level = trials.label_level
    tested = trials.tested(level, calls)
    site_of = sites.astype(str).groupby(trials.table["record"]).first()
    site = trials.index["record"].iloc[trials.rows(level)].map(site_of)
    counts = trials.counts(level)
    sizes = counts["count"].groupby(counts["record"].map(site_of)).sum()
    rows = []
    for name in sorted(sizes.nlargest(MOST_SITES).index):
        at_site = tested.take((site == name).to_numpy())
        at_site = at_site._replace(group=np.unique(at_site.group, return_inverse=True)[1])
        row = {"site": name, "count": int(sizes[name])}
        row |= overall_scores(at_site)
        row["roc_auc_interval"] = at_site.area_interval(design.overlap)
        if design.positive is not None:
            row |= class_rates(at_site, design.positive, design.overlap)
        rows.append(row)
    return rows


def small_sites(table: pd.DataFrame, sites: pd.Series, column: str) -> list[str]:
    """A warning. `sites` has that of each row of `table`."""
    records = table["record"].groupby(sites, observed=True).nunique()
    if not (few := [f"{name} ({count})" for name, count in records[records < FEW_RECORDS].items()]):
        return []
    return [
        f"These values of '{column}' have too few records to be harmonised well: {some(few)}. Under "
        f"{FEW_RECORDS}, a site's own patients sway its centre and its scale."
    ]


def unequal_prevalence(
    table: pd.DataFrame, sites: pd.Series, classes: list[str], known: tuple[float, ...] = ()
) -> str | None:
    """Words for the largest gap between two sites' shares of a class, if it matters.

    `known` are the shares of a model's training data, which count as one more site.
    """
    shares = class_shares(table, classes)
    by_site = shares.groupby(sites.astype(str).groupby(table["record"]).first()[shares.index])
    means = by_site.mean().rename("at {}".format)
    expected = np.array(known) if known else shares.mean().to_numpy()
    statistic = by_site.size().to_numpy() @ (np.square(means - expected) / np.maximum(expected, 1e-9)).sum(
        axis=1
    )
    is_sure = chdtrc(max(len(means) - (not known), 1) * (len(classes) - 1), statistic) < LEVEL
    if known:
        means.loc["in training"] = known
    gaps = (means.max() - means.min()).round(9)
    label = gaps[::-1].idxmax()
    if gaps[label] < (SURE_GAP if is_sure else LARGE_GAP):
        return None
    column = means[label]
    return (
        f"The prevalence of '{label}' differs between sites: {column.min():.0%} {column.idxmin()}, and "
        f"{column.max():.0%} {column.idxmax()}."
    )
