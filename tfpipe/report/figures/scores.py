"""Figures of how well the methods did."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import evenly
from tfpipe.evaluation.metrics import curves, reliability
from tfpipe.evaluation.scoring import Tested
from tfpipe.report.page import colour, figure, long_table, plain, showing
from tfpipe.report.wording import METRICS

MOST_POINTS = 1000


def confusion_matrix(axes: Any, counts: Array, classes: list[str]) -> None:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    if len(classes) <= 12:
        for (row, column), count in np.ndenumerate(counts):
            ink = "white" if shares[row, column] > 0.55 else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=ink)
    names = [plain(name) for name in classes]
    axes.set_xticks(range(len(names)), names, rotation=45 if sum(map(len, names)) > 30 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True", title="Confusion matrix")


def predictions(tested: Tested, classes: list[str]) -> Figure:
    """The confusion matrix, and each class's ROC and precision-recall curves."""
    truth, scores = tested.truth, tested.scores
    counts = tested.counts().sum(axis=0)
    fig, ((matrix, roc, recall),) = figure(1, 3, 11.4, 3.7)
    confusion_matrix(matrix, counts, classes)
    numbers = [long_table(label=classes, predicted=classes).assign(segments=counts.ravel())]
    for number in np.unique(truth) if len(np.unique(truth)) > 1 else ():
        false, true, precision = curves(truth == number, scores[:, number], tested.weights)
        area = np.trapezoid(true, false)
        average = np.diff(true) @ precision[1:]
        shown = evenly(len(false), MOST_POINTS)
        false, true, precision = (values[shown] for values in (false, true, precision))
        curve = {"specificity": 1 - false, "sensitivity": true, "precision": precision}
        numbers.append(pd.DataFrame({"label": classes[number], **curve}))
        name = plain(classes[number])
        roc.plot(false, true, color=colour(number), label=f"{name}: area {area:.3f}")
        recall.step(
            true, precision, where="pre", color=colour(number), label=f"{name}: average {average:.3f}"
        )
    roc.plot([0, 1], [0, 1], ":", color="grey")
    roc.set(xlabel="1 − specificity", ylabel="Sensitivity", title="ROC")
    recall.set(xlabel="Recall", ylabel="Precision", title="Precision and recall", ylim=(-0.03, 1.03))
    for axes, corner in ((roc, "lower right"), (recall, "lower left")):
        if 0 < len(axes.get_legend_handles_labels()[1]) <= 12:
            axes.legend(loc=corner, frameon=False, fontsize=9)
    return showing(fig, pd.concat(numbers))


def calibration(tested: Tested, classes: list[str]) -> Figure:
    """Each class's scores against the share of segments that are of it. Of two classes, the second's."""
    fig, ((axes,),) = figure(1, 1, 3.8, 3.3)
    numbers = []
    for number in range(len(classes)) if len(classes) > 2 else [1]:
        bins = reliability(tested.truth == number, tested.scores[:, number], tested.weights)
        numbers.append(bins.assign(label=classes[number]))
        axes.plot(
            bins["score"], bins["observed"], color=colour(number), linewidth=1, label=plain(classes[number])
        )
        sizes = 4 + 120 * np.sqrt(bins["segments"] / bins["segments"].sum())
        axes.scatter(bins["score"], bins["observed"], sizes, color=colour(number), clip_on=False)
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.set(
        xlabel="Score", ylabel="Share that is of the class", title="Calibration", xlim=(0, 1), ylim=(0, 1)
    )
    axes.legend(frameon=False, fontsize=9, loc="upper left", ncols=1 + len(classes) // 7)
    return showing(fig, pd.concat(numbers))


def per_group(table: pd.DataFrame, unit: str) -> Figure:
    """The accuracy within each subject or record, from worst to best."""
    accuracy = 100 * table.groupby(unit)["accuracy"].mean().sort_values()
    fig, ((axes,),) = figure(1, 1, 11.4, 2.5)
    axes.stairs(
        accuracy.to_numpy(), np.arange(len(accuracy) + 1) - 0.5, fill=True, color=colour(0), alpha=0.8
    )
    if len(accuracy) <= 72:
        axes.set_xticks(
            range(len(accuracy)), [plain(name)[-16:] for name in accuracy.index], rotation=90, fontsize=7
        )
    axes.set(
        ylabel="Segments right (%)", title=f"Each {unit}", ylim=(0, 100), xlim=(-0.5, len(accuracy) - 0.5)
    )
    return showing(fig, (accuracy / 100).reset_index())


def against_keep(results: pd.DataFrame, metric: str) -> Figure:
    """A line per reducer and measure: the best over the other axes."""
    results = results.dropna(subset=[metric])
    fig, ((axes,),) = figure(1, 1, 11.4, 3.8)
    reducers = list(results["reducer"].unique())
    measures = list(results["relevance"].unique())
    for (reducer, measure), group in results.groupby(["reducer", "relevance"], sort=False):
        best = group.groupby(group["keep"].astype(float))[metric].max()
        style = ("o-", "s--", "^:", "d-.")[measures.index(measure) % 4]
        tint = colour(reducers.index(reducer))
        label = reducer if measure == "none" else f"{reducer}, {measure}"
        axes.plot(100 * best.index, 100 * best, style, color=tint, label=label, markersize=4)
    axes.set(xlabel="Points or bands kept (%)", ylabel=f"{_metric_title(metric)} (%)")
    axes.set_title(f"{_metric_title(metric)} against keep (best over any other axes)")
    axes.grid(alpha=0.3)
    fig.legend(loc="outside right center", frameon=False, fontsize=9, ncols=1 + len(axes.lines) // 17)
    return showing(
        fig, results.groupby(["reducer", "relevance", "keep"], sort=False)[metric].max().reset_index()
    )


def axis_effects(effects: pd.DataFrame, metric: str) -> Figure:
    """A panel for each axis of the grid, with the mean and the best score at each of its values."""
    groups = list(effects.groupby("axis", sort=False))
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    height = rows * (1.2 + 0.2 * max(len(values) for _, values in groups))
    fig, grid = figure(rows, columns, min(11.4, 4.5 * columns + 1), height, sharex=True)
    for axes, (axis, values) in zip(grid.flat, groups, strict=False):
        heights = np.arange(len(values))
        axes.hlines(heights, 100 * values["mean"], 100 * values["best"], color="lightgrey")
        axes.plot(100 * values["mean"], heights, "o", color=colour(0))
        axes.plot(100 * values["best"], heights, "|", color=colour(1), markersize=10, markeredgewidth=2)
        axes.set_yticks(heights, map(plain, values["value"]))
        axes.set_ylim(len(values) - 0.5, -0.5)
        axes.tick_params(labelbottom=True)
        axes.set_title(f"{axis}: {values['variance_share'].iloc[0]:.0%} of the variance", fontsize=10)
    for axes in grid.flat[len(groups) :]:
        axes.set_visible(False)
    fig.supxlabel(
        f"{_metric_title(metric)} (%): mean (dot) and best (bar) of the rows with each value", fontsize=10
    )
    return showing(fig, effects)


def _metric_title(metric: str) -> str:
    return METRICS[metric][0].upper() + METRICS[metric][1:]
