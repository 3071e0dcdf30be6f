"""report.html of the stationary split."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tfpipe.core.arrays import Array
from tfpipe.report.figures.cubes import relevance_map
from tfpipe.report.overview import Overview
from tfpipe.report.page import Files, colour, figure, long_table, plain, render, showing
from tfpipe.report.summary import StationaritySummary
from tfpipe.workflow.stationarity.options import StationaritySettings

PARTS = {"whole": colour(7), "stationary": colour(0), "nonstationary": colour(1)}
MOST_PAIRS, SHARES = 15, (0.05, 0.25, 0.5, 0.75, 0.95)


def weight_curves(
    weights: Array, channels: tuple[str, ...], frequency: Array, weightings: tuple[str, ...]
) -> Figure:
    """A line per channel of `weights` (weighting, channel, frequency)."""
    made, grid = figure(1, len(weightings), 11.4, 2.6, sharey=True)
    for axes, name, curves in zip(grid.flat, weightings, weights, strict=True):
        axes.plot(frequency, curves.T, color=colour(0), alpha=max(0.25, 1 / len(curves)))
        axes.set(title=name, xlabel="Frequency (Hz)", ylim=(0, 1.03))
    grid[0, 0].set_ylabel("Stationary share")
    return showing(
        made,
        long_table(weighting=weightings, channel=channels, frequency=frequency).assign(share=weights.ravel()),
    )


def _version(table: pd.DataFrame, weighting: str, part: str) -> pd.DataFrame:
    return table[(table["part"] == part) & table["weighting"].isin(["", weighting])]


def index_spread(indices: pd.DataFrame, classes: list[str], weightings: tuple[str, ...]) -> Figure:
    made, grid = figure(1, len(weightings), 11.4, 3.5, sharey=True)
    for axes, weighting in zip(grid.flat, weightings, strict=True):
        for shift, (part, tint) in enumerate(PARTS.items(), -1):
            by_label = _version(indices, weighting, part).groupby("label")["index"]
            shares = [by_label.quantile(q).reindex(classes or [""]) for q in SHARES]
            places = np.arange(len(shares[0])) + 0.24 * shift
            axes.vlines(places, shares[0], shares[4], color=tint, linewidth=1)
            axes.vlines(places, shares[1], shares[3], color=tint, linewidth=7, label=part)
            axes.plot(places, shares[2], "_", color="white", markersize=7)
        axes.axhline(1, color=colour(7), linewidth=0.7, linestyle=":")
        axes.set(title=weighting, yscale="log", xlim=(-0.6, len(places) - 0.4))
        axes.set_xticks(range(len(places)), [plain(name) for name in classes or ["all"]])
        axes.tick_params(axis="x", rotation=45 if len(classes) > 4 else 0)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    grid[0, 0].set_ylabel("Index")
    made.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    spread = indices.groupby(["weighting", "part", "label"])["index"].quantile(np.array(SHARES))
    return showing(made, spread.rename_axis(index={None: "quantile"}).reset_index())


def distance_bars(distances: pd.DataFrame, weightings: tuple[str, ...]) -> Figure:
    """Of the rows of one space, in the order in which they are to be drawn."""
    pairs = distances["pair"].unique()[:MOST_PAIRS]
    made, grid = figure(1, len(weightings), 11.4, 1.3 + 0.45 * len(pairs), sharex=True, sharey=True)
    for axes, weighting in zip(grid.flat, weightings, strict=True):
        for shift, (part, tint) in enumerate(PARTS.items(), -1):
            lengths = _version(distances, weighting, part)["hausdorff"][: len(pairs)]
            axes.barh(np.arange(len(pairs)) + 0.27 * shift, lengths, 0.25, color=tint, label=part)
        axes.set(title=weighting, xlabel="Hausdorff distance")
    grid[0, 0].set_yticks(range(len(pairs)), [plain(pair) for pair in pairs])
    grid[0, 0].invert_yaxis()
    made.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return showing(made, distances[distances["pair"].isin(pairs)][["weighting", "part", "pair", "hausdorff"]])


def stationarity_page(
    summary: StationaritySummary,
    settings: StationaritySettings,
    overview: Overview,
    weights: Array,
    indices: pd.DataFrame,
    distances: pd.DataFrame,
) -> Files:
    pairs = list(zip(distances["class"], distances["other"], strict=True))
    distances = distances.assign(
        within=[a == b for a, b in pairs], pair=[f"within {a}" if a == b else f"{a} to {b}" for a, b in pairs]
    ).sort_values("within", kind="stable")
    spaces = {
        space: (
            distance_bars(of_space, settings.weighting),
            {pair: rows.to_dict("records") for pair, rows in of_space.groupby("pair", sort=False)},
        )
        for space, of_space in distances.groupby("space")
    }
    return render(
        "stationarity.html",
        summary,
        settings=settings,
        variability=relevance_map(overview),
        weights=weight_curves(weights, overview.channels, overview.frequency, settings.weighting),
        spread=index_spread(indices, list(summary.classes), settings.weighting),
        spaces=spaces,
    )
