"""The figures of a staged protocol: beats and their usual measures, and the time-frequency parameters."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator

from tfpipe.core.arrays import Array
from tfpipe.report.figures.cubes import edges
from tfpipe.report.page import colour, figure, long_table, plain, showing
from tfpipe.workflow.stages.heart_rate import TESTED, USUAL, subject_means
from tfpipe.workflow.stages.parameters import Configuration, measures
from tfpipe.workflow.stages.protocol import Span
from tfpipe.workflow.stages.traces import Trace

MOST_SUBJECTS = 60
"""Up to this many subjects are drawn one by one."""
MOST_LINES = 12
"""Up to this many records are drawn one by one behind their group."""
MARKERS = "os^DvPX*"
STAGE_COLOURS = (0, 4, 2, 3, 5, 6, 7)
"""Numbers in the palette, without the vermilion that marks corrected beats."""


def subject_lines(table: pd.DataFrame, by: str, order: list[str]) -> Figure:
    """A line for each subject across the stages or the groups, behind the median and the quartiles."""
    means = subject_means(table[table[by].isin(order)], by)
    fig, grid = figure(2, 4, 11.4, 5)
    positions = np.arange(len(order))
    is_crowded = len(order) > 4 or sum(map(len, order)) > 28
    for axes, key in zip(grid.flat, TESTED, strict=True):
        values = means[key].unstack(by).reindex(columns=order)
        if len(values) <= MOST_SUBJECTS:
            axes.plot(
                positions, values.to_numpy().T, ".-", color="#8793a0", alpha=0.6, linewidth=0.7, markersize=4
            )
        low, median, high = values.quantile([0.25, 0.5, 0.75]).to_numpy()
        axes.vlines(positions, low, high, color=colour(0), alpha=0.35, linewidth=8)
        axes.plot(positions, median, "o-", color=colour(0), linewidth=2, markersize=5)
        if USUAL[key].is_skewed and values.min(axis=None) > 0:
            log_axis(axes)
        axes.set_title(USUAL[key].title, fontsize=11)
        axes.set_xticks(
            positions, map(plain, order), **({"rotation": 30, "ha": "right"} if is_crowded else {})
        )
        axes.set_xlim(-0.4, len(order) - 0.6)
    numbers = means.reset_index().rename(columns={"who": "subject"})
    return showing(fig, numbers.assign(subject=numbers["subject"].str.partition(" ")[2]))


def _draw_tachogram(axes: Any, trace: Trace, unit_seconds: float) -> pd.DataFrame:
    """An artefact beyond the axis is drawn at its edge, so that it does not flatten the rest."""
    times, intervals, good = trace.beats
    intervals = 1000 * intervals
    corrected = np.isfinite(intervals) & ~good
    low, high = (intervals[good].min(), intervals[good].max()) if good.any() else (200, 2500)
    margin = 0.12 * (high - low) + 5
    axes.plot(times / unit_seconds, np.where(good, intervals, np.nan), color="#1c2530", linewidth=0.6)
    marks = np.clip(intervals[corrected], low - margin / 2, high + margin / 2)
    label = "corrected interval" if corrected.any() else None
    axes.plot(
        times[corrected] / unit_seconds, marks, "x", color=colour(1), markersize=6, mew=1.5, label=label
    )
    axes.set(ylabel="RR interval (ms)", ylim=(low - margin, high + margin))
    series = np.where(good, "normal interval (ms)", "corrected interval (ms)")
    return pd.DataFrame({"series": series, "time": times, "value": intervals}).dropna()


def _draw_density(
    fig: Figure, axes: Any, trace: Trace, unit_seconds: float, bands: dict[str, Span]
) -> pd.DataFrame:
    positive = trace.density[trace.density > 0]
    top = np.quantile(positive, 0.995) if len(positive) else 1.0
    shown = np.maximum(trace.density, top / 1000)
    scale = LogNorm(top / 1000, top)
    mesh = axes.pcolormesh(
        trace.borders / unit_seconds, edges(trace.frequency), shown, norm=scale, cmap="magma"
    )
    bar = fig.colorbar(mesh, axes.inset_axes((1.035, 0, 0.012, 1)), label="ms²/Hz", format="{x:,.10g}")
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=9)
    for name, band in bands.items():
        for edge in band:
            axes.axhline(edge, color="white", linewidth=0.7, linestyle=":")
        axes.text(
            1.004, sum(band) / 2, plain(name), transform=axes.get_yaxis_transform(), va="center", size=9
        )
    axes.set(ylabel="Frequency (Hz)", ylim=trace.frequency[[0, -1]], facecolor="#d8dee5")
    cells = long_table(frequency=trace.frequency, time=(trace.borders[1:] + trace.borders[:-1]) / 2)
    return cells.assign(series="density (ms^2/Hz)", value=trace.density.ravel())


def record_figure(trace: Trace, bands: dict[str, Span]) -> Figure:
    """The tachogram above the time-frequency picture, with the stages marked on both."""
    fig, grid = figure(2, 1, 11.4, 4.6, sharex=True)
    above, below = grid[:, 0]
    fig.set_layout_engine(None)  # the margins are known, and finding them would double the time
    fig.subplots_adjust(left=0.065, right=0.885, bottom=0.1, top=0.91, hspace=0.14)
    seconds = np.ptp(trace.borders)
    unit, unit_seconds = ("min", 60) if seconds > 600 else ("s", 1)
    if seconds > 4 * 3600:
        unit, unit_seconds = "h", 3600
    numbers = [
        _draw_tachogram(above, trace, unit_seconds),
        _draw_density(fig, below, trace, unit_seconds, bands),
    ]
    handles = []
    for number, (name, spans) in enumerate(trace.stages.items()):
        tint = colour(STAGE_COLOURS[number % len(STAGE_COLOURS)])
        shown = np.clip(np.reshape(spans, (-1, 2)), *trace.borders[[0, -1]]) / unit_seconds
        bars = [(start, end - start) for start, end in shown]
        for axes, height, alpha in ((above, (0, 1), 0.2), (below, (1.01, 0.06), 0.8)):
            style = {"facecolor": tint, "alpha": alpha, "clip_on": False}
            axes.broken_barh(bars, height, transform=axes.get_xaxis_transform(), **style)
        below.vlines(shown.ravel(), *below.get_ylim(), color="white", linewidth=0.7)
        if spans:
            handles.append(Patch(color=tint, alpha=0.6, label=plain(name)))
        for edge, times in zip(("start", "end"), np.reshape(spans, (-1, 2)).T, strict=True):
            numbers.append(pd.DataFrame({"series": f"{edge} of {name}", "time": times}))
    below.set(xlabel=f"Time in the record ({unit})", xlim=trace.borders[[0, -1]] / unit_seconds)
    handles += above.get_legend_handles_labels()[0]
    fig.legend(handles=handles, loc="upper center", ncols=8, frameon=False, fontsize=9)
    return showing(fig, pd.concat(numbers)[["series", "time", "frequency", "value"]])


def members_of(groups: Collection[str], records: pd.DataFrame) -> dict[str, Array]:
    """The rows of each group, in the order that gives it its colour."""
    named = {name: (records["group"] == name).to_numpy() for name in [*groups, ""]}
    other = "no group" if groups else "all records"
    return {name or other: rows for name, rows in named.items() if rows.any()}


def _mark_stages(axes: Any, configuration: Configuration) -> None:
    stages = [(first, *slot) for first, slot in enumerate(configuration.slots) if slot[1] == 1]
    for first, _, _, count in stages[1::2]:
        axes.axvspan(first - 0.5, first + count - 0.5, color="#eef1f5", zorder=0)
    axes.set_xticks(
        [first + (count - 1) / 2 for first, _, _, count in stages],
        [plain(name) for _, name, _, _ in stages],
        **({"rotation": 30, "ha": "right"} if len(stages) > 4 else {}),
    )
    axes.tick_params(axis="x", length=0)
    axes.set_xlim(-0.5, len(configuration.slots) - 0.5)


def log_axis(axes: Any) -> None:
    axes.set_yscale("log", nonpositive="mask")
    decades = np.ptp(np.log10(axes.get_ylim()))
    steps = (1,) if decades > 3 else (1, 2, 5) if decades > 0.8 else range(1, 10)
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def course(configuration: Configuration, members: dict[str, Array], form: str) -> Figure:
    """The median and the quartiles of each group, through the sections."""
    names = measures(configuration.settings)
    kinds = (" power", " ratio") if form == "ratio" else (" power", " ratio", " frequency", " bandwidth")
    shown = [index for kind in kinds for index, (name, _) in enumerate(names) if name.endswith(kind)]
    columns = min(len(shown), 3 if form == "ratio" else 4)
    rows = -(-len(shown) // columns)
    fig, grid = figure(rows, columns, 11.4, 2.7 * rows + 0.4)
    values = configuration.formed(form)[..., 0]
    positions = np.arange(len(configuration.slots))
    slots = pd.DataFrame(configuration.slots, columns=["stage", "section", "sections"])
    numbers = []
    for axes, measure in zip(grid.flat, shown, strict=False):
        name, unit = names[measure]
        lowest = np.inf
        for number, (group, member) in enumerate(members.items()):
            lines = values[member, :, measure]
            tint = colour(number)
            low, median, high = pd.DataFrame(lines).quantile([0.25, 0.5, 0.75]).to_numpy()
            numbers.append(slots.assign(measure=name, group=group, low=low, median=median, high=high))
            lowest = np.fmin.reduce(low, initial=lowest)
            if len(values) <= MOST_LINES:
                axes.plot(positions, lines.T, color=tint, alpha=0.3, linewidth=0.7)
            if len(positions) > 1:
                axes.fill_between(positions, low, high, color=tint, alpha=0.16, linewidth=0)
            else:
                axes.vlines(positions, low, high, color=tint, alpha=0.4, linewidth=5)
            label = f"{plain(group)} ({member.sum()})"
            axes.plot(positions, median, color=tint, marker=MARKERS[number % 8], markersize=4, label=label)
        if name.endswith((" power", " ratio")) and 0 < lowest < np.inf:
            log_axis(axes)
        if form == "ratio":
            axes.axhline(1, color="#555555", linewidth=0.7, linestyle=":")
            suffix = f" / {plain(configuration.settings.baseline)}"
        else:
            suffix = f" ({unit})" if unit else ""
        axes.set_title(plain(name) + suffix, fontsize=11)
        _mark_stages(axes, configuration)
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)
    fig.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return showing(fig, pd.concat(numbers))


def scatter(predictions: pd.DataFrame, groups: list[str]) -> Figure:
    """The records on the first two functions, or a row per group if there is one function."""
    flat = "function_2" not in predictions
    fig, grid = figure(1, 1, 7.6, 1.6 + 0.6 * len(groups) if flat else 5)
    axes = grid[0, 0]
    for number, group in enumerate(groups):
        members = predictions[predictions["group"] == group]
        tint = colour(number)
        x = members["function_1"].to_numpy()
        y = number + np.linspace(-0.25, 0.25, len(members)) if flat else members["function_2"].to_numpy()
        faces = [tint if right else "white" for right in members["honest"] == group]
        style = {"marker": MARKERS[number % 8], "edgecolors": tint}
        axes.scatter(x, y, facecolors=faces, **style)
        axes.scatter([], [], facecolors=tint, label=plain(group), **style)
        axes.scatter(x.mean(), y.mean(), marker="+", s=220, color="black", linewidths=1.2)
    axes.set_xlabel("Function 1")
    if flat:
        axes.set_yticks(range(len(groups)), [plain(group) for group in groups])
    else:
        axes.set_ylabel("Function 2")
        fig.legend(loc="outside upper center", ncols=4, frameon=False)
    return showing(fig, predictions.filter(regex="^(record|group|honest|function_[12])$"))
