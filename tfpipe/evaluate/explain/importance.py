"""Credits summed up: the importance of each channel, band, time and family, and how far the folds agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.evaluate.explain.atlas import NO_BAND, NO_CHANNEL, NO_TIME, Atlas

VIEWS = ("channel", "band", "time", "family")
UNPLACED = (NO_CHANNEL, NO_BAND, NO_TIME)


@dataclass(frozen=True)
class Importance:
    """`credits` has the columns of `credits_of`, and rows that are indexed by fold and label.

    Every class counts alike. The credits for one prediction come in rounds, which stand in the folds' place.
    """

    credits: pd.DataFrame
    atlas: Atlas

    @staticmethod
    def _mean(rows: pd.DataFrame) -> pd.Series:
        return rows.groupby(level="label").mean().mean()

    @cached_property
    def _by_fold(self) -> pd.DataFrame:
        """A column for each fold, after one for them all."""
        folds = {fold: self._mean(own) for fold, own in self.credits.groupby(level="fold")}
        return pd.DataFrame({"all": self._mean(self.credits)} | folds)

    @property
    def folds(self) -> int:
        return len(self._by_fold.columns) - 1

    @property
    def total(self) -> float:
        """The log odds by which the segments' own classes gain over what a typical segment gets."""
        return float(self._by_fold.loc[self._by_fold.index.get_level_values("by") == "family", "all"].sum())

    def shares(self, view: str) -> pd.DataFrame:
        """As `_by_fold`, for one of VIEWS or for "cell". The items that help have a sum of 1."""
        by = view if view in ("channel", "family") else "cell"
        own = self._by_fold.xs(by, level="by")
        if view != "cell":
            own = own.groupby(level="time" if view == "time" else "item").sum()
            atlas = self.atlas
            known = {"channel": atlas.channels, "band": atlas.band_names, "time": atlas.stretch_names}
            order = (
                (*known[view], *UNPLACED) if view in known else own["all"].sort_values(ascending=False).index
            )
            own = own.loc[[name for name in order if name in own.index]]
        return own / (own["all"].clip(lower=0).sum() or 1)

    def table(self) -> pd.DataFrame:
        """A row for each item of each view, with its lowest and highest share in any fold."""
        tables = []
        for view in VIEWS:
            shares = self.shares(view)
            folds, placed = shares.drop(columns="all"), ~shares.index.isin(UNPLACED)
            firsts = (
                folds[placed].idxmax()[folds[placed].max() > 0].value_counts()
                if placed.any()
                else pd.Series()
            )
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
