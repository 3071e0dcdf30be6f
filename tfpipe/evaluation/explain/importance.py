"""The importance of each channel, band, time and family, from Shapley values, and how far folds agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.evaluation.explain.atlas import NO_BAND, NO_CHANNEL, NO_TIME, Atlas

VIEWS = ("channel", "band", "time", "family")
UNPLACED = (NO_CHANNEL, NO_BAND, NO_TIME)
"""The items that collect the features without a channel, a band or a time."""


@dataclass(frozen=True)
class Importance:
    """`credits` has the columns of `credits_of`, and rows that are indexed by fold and label.

    Every class counts alike. The credits for one prediction come in rounds, which stand in the folds' place.
    """

    credits: pd.DataFrame
    atlas: Atlas

    @staticmethod
    def _balanced_mean(rows: pd.DataFrame) -> pd.Series:
        return rows.groupby(level="label").mean().mean()

    @cached_property
    def _by_fold(self) -> pd.DataFrame:
        """A column for each fold, after one for them all."""
        folds = {fold: self._balanced_mean(rows) for fold, rows in self.credits.groupby(level="fold")}
        return pd.DataFrame({"all": self._balanced_mean(self.credits)} | folds)

    @property
    def folds(self) -> int:
        return len(self._by_fold.columns) - 1

    @property
    def total(self) -> float:
        """The mean log odds by which a segment's class gains over what a typical segment gets."""
        return float(self._by_fold.loc[self._by_fold.index.get_level_values("by") == "family", "all"].sum())

    def shares(self, view: str) -> pd.DataFrame:
        """A row per item of one of VIEWS, or of "cell"; a column "all", and one for each fold.

        The positive shares of "all" sum to 1.
        """
        credits = self._by_fold.xs(view if view in ("channel", "family") else "cell", level="by")
        if view != "cell":
            credits = credits.groupby(level="time" if view == "time" else "item").sum()
            if view == "family":
                order = credits["all"].sort_values(ascending=False).index
            else:
                atlas = self.atlas
                items = {"channel": atlas.channels, "band": atlas.band_names, "time": atlas.stretch_names}
                order = (*items[view], *UNPLACED)
            credits = credits.loc[[name for name in order if name in credits.index]]
        return credits / (credits["all"].clip(lower=0).sum() or 1)

    def table(self) -> pd.DataFrame:
        """A row per item of each view: its share, its range over the folds, and in how many it is first."""
        tables = []
        for view in VIEWS:
            shares = self.shares(view)
            folds = shares.drop(columns="all")
            located = folds[~shares.index.isin(UNPLACED)]
            firsts = located.idxmax()[located.max() > 0].value_counts() if len(located) else pd.Series()
            table = {"by": view, "item": shares.index, "share": shares["all"], "lowest": folds.min(axis=1)}
            table |= {"highest": folds.max(axis=1), "first_in": firsts.reindex(shares.index, fill_value=0)}
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    def agreement(self, view: str) -> float:
        """The mean correlation between two folds' shares. NaN with too few folds or items."""
        folds = self.shares(view).drop(columns="all", index=list(UNPLACED), errors="ignore")
        if len(folds) < 3 or self.folds < 2:
            return np.nan
        return float(pd.Series(folds.corr().to_numpy()[np.triu_indices(self.folds, 1)]).mean())

    def summary(self) -> dict[str, Any]:
        """For each view, its items from the most important down."""
        table = self.table().sort_values("share", ascending=False, kind="stable")
        return {
            "folds": self.folds,
            "segments": len(self.credits),
            "log_odds": self.total,
            "agreement": {view: self.agreement(view) for view in VIEWS},
        } | {view: table[table["by"] == view].drop(columns="by").to_dict("records") for view in VIEWS}
