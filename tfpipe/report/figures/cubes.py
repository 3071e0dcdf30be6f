"""Figures of time-frequency planes and spectra: class means, relevance, what was kept, and effect sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from tfpipe.core.arrays import Array
from tfpipe.evaluation.explain.differences import Effect, Spectra
from tfpipe.evaluation.explain.suspects import valid_points
from tfpipe.learn.relevance import MEASURES
from tfpipe.report.overview import Overview
from tfpipe.report.page import colour, figure, long_table, plain, showing
from tfpipe.tfr.plans import row_unit

MOST_TIMES = 256
MOST_SPECTRA = 3


def edges(centres: Array) -> Array:
    """The borders of cells around their centres."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    first = centres[0] ** 2 / middles[0] if centres[0] > 0 else 2 * centres[0] - middles[0]
    borders: Array = np.r_[first, middles, 2 * centres[-1] - middles[-1]]
    return borders


def _centres(borders: Array) -> Array:
    return np.asarray((borders[1:] + borders[:-1]) / 2)


def is_geometric(frequency: Array) -> bool:
    return len(frequency) > 2 and frequency[0] > 0 and np.diff(frequency)[-1] > 3 * np.diff(frequency)[0]


def frequency_scale(axis: Any) -> None:
    """Make an axis logarithmic, with plain numbers as labels."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_data_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * max(low, axis.get_minpos()) else (1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _row_label(overview: Overview) -> str:
    rows = overview.attributes["rows"]
    return "Frequency (Hz)" if row_unit(rows, overview.frequency) == "Hz" else str(rows).capitalize()


def _shown_times(overview: Overview) -> slice:
    return slice(None, None, -(-len(overview.time) // MOST_TIMES))


def _draw_plane(axes: Any, overview: Overview, values: Array, **style: Any) -> Any:
    shown = _shown_times(overview)
    is_logarithmic = is_geometric(overview.frequency)
    draw = axes.pcolormesh if is_logarithmic else axes.pcolorfast  # which takes only linear axes
    mesh = draw(edges(overview.time[shown]), edges(overview.frequency), values[:, shown], **style)
    axes.set_xlabel("Time (s)")
    if is_logarithmic:
        frequency_scale(axes.yaxis)
    return mesh


def _channel_ticks(axes: Any, channels: Sequence[str]) -> None:
    step = -(-len(channels) // 32)
    axes.set_xticks(range(0, len(channels), step), map(plain, channels[::step]), rotation=90, fontsize=8)


def _most_relevant_channel(overview: Overview) -> tuple[int, str]:
    """Its number, and the words that name it at the end of a title."""
    channel = int((overview.relevance.mean(axis=2) * overview.valid).max(axis=1).argmax())
    return channel, f", channel {plain(overview.channels[channel])}" if len(overview.channels) > 1 else ""


def class_means(overview: Overview, classes: list[str]) -> Figure:
    channel, suffix = _most_relevant_channel(overview)
    columns = min(len(classes), 5)
    rows = -(-len(classes) // columns)
    fig, grid = figure(rows, columns, 11.4, 2.9 * rows, sharey=True)
    in_decibels = overview.scale == "log" and overview.attributes["quantity"] != "other"
    means = overview.means[:, channel] * (10 / np.log(10) if in_decibels else 1)
    low, high = np.percentile(means, [0.5, 99.9])
    for axes, label, mean in zip(grid.flat, classes, means, strict=False):
        mesh = _draw_plane(axes, overview, mean, vmin=low, vmax=high, cmap="viridis")
        axes.set_title(plain(label) + suffix, fontsize=11)
    for axes in grid.flat[len(classes) :]:
        axes.set_visible(False)
    grid[0, 0].set_ylabel(_row_label(overview))
    scale = "value" if overview.attributes["quantity"] == "other" else overview.scale
    fig.colorbar(mesh, ax=grid, pad=0.01, label="Mean level (dB)" if in_decibels else f"Mean {scale}")
    table = long_table(
        label=classes, frequency=overview.frequency, time=overview.time[_shown_times(overview)]
    )
    return showing(fig, table.assign(mean=means[..., _shown_times(overview)].ravel()))


def relevance_map(overview: Overview) -> Figure:
    channel, suffix = _most_relevant_channel(overview)
    several = len(overview.channels) > 1
    measure = MEASURES[overview.measure].summary
    widths = [4, 1.3, 4] if several else [4, 1]
    fig, grid = figure(1, len(widths), 11.4, 3.7, sharey=True, width_ratios=widths)
    mesh = _draw_plane(grid[0, 0], overview, overview.relevance[channel], vmin=0, cmap="magma")
    grid[0, 0].set_ylabel(_row_label(overview))
    grid[0, 0].set_title(f"Relevance{suffix}", fontsize=11)
    profiles = overview.relevance.mean(axis=2)
    profile = profiles.mean(axis=0)
    for peak in overview.peaks():
        height = profile[np.abs(overview.frequency - peak).argmin()]
        grid[0, 1].annotate(f" {peak:g}", (height, peak), fontsize=8, va="center", annotation_clip=False)
    grid[0, 1].plot(profile, overview.frequency, color=colour(0), marker="." if len(profile) < 20 else "")
    grid[0, 1].set_xlim(0, 1.3 * profile.max() or 1)
    grid[0, 1].set_xlabel("Mean over time" + " and channels" * several)
    grid[0, 1].set_title("Band profile", fontsize=11)
    if several:
        across = edges(np.arange(len(overview.channels)))
        grid[0, 2].pcolormesh(across, edges(overview.frequency), profiles.T, norm=mesh.norm, cmap="magma")
        _channel_ticks(grid[0, 2], overview.channels)
        grid[0, 2].set_title("Band profile of each channel", fontsize=11)
    fig.colorbar(mesh, ax=grid, pad=0.01, label=measure[0].upper() + measure[1:])
    shown = _shown_times(overview)
    plane = long_table(
        channel=[overview.channels[channel]], frequency=overview.frequency, time=overview.time[shown]
    )
    plane["relevance"] = overview.relevance[channel, :, shown].ravel()
    means = long_table(channel=overview.channels, frequency=overview.frequency)  # over time, so without one
    return showing(fig, pd.concat([plane, means.assign(relevance=profiles.ravel())]))


def kept_bands(overview: Overview, bands: Array) -> Figure:
    """`bands` (split, channel, frequency) is the share of each band that was kept."""
    fig, grid = figure(1, 1, 11.4, 2.4)
    splits = np.arange(1, len(bands) + 1)
    mesh = grid[0, 0].pcolormesh(
        edges(overview.frequency), edges(splits), bands.mean(axis=1), vmin=0, vmax=1, cmap="Blues"
    )
    grid[0, 0].set(xlabel=_row_label(overview), ylabel="Split")
    if is_geometric(overview.frequency):
        frequency_scale(grid[0, 0].xaxis)
    grid[0, 0].yaxis.get_major_locator().set_params(integer=True)
    fig.colorbar(mesh, pad=0.01, label="Share kept")
    return showing(
        fig, long_table(split=splits, frequency=overview.frequency).assign(kept=bands.mean(axis=1).ravel())
    )


def telling_channels(effects: list[Effect], limit: float) -> list[int]:
    """The channels' numbers, largest effects first. Regions count most, and suspect points not at all."""
    evidence = np.zeros(len(effects[0].channels))
    for effect in effects:
        valid = valid_points(effect.channels, _centres(effect.frequency), limit)[..., None]
        evidence += (np.square(effect.size) * (0.01 + effect.survives) * valid).sum(axis=(1, 2))
    return [int(channel) for channel in np.argsort(-evidence, kind="stable")]


def _draw_outlined(axes: Any, across: Array, effect: Effect, values: Array, marked: Array, top: float) -> Any:
    """Draw `values` (frequency, column) between the edges `across`, and outline the `marked` cells."""
    up = effect.frequency
    mesh = axes.pcolormesh(across, up, values, cmap="RdBu_r", vmin=-top, vmax=top)
    padded = np.pad(marked, 1)
    rows, columns = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    axes.hlines(up[rows], across[columns], across[columns + 1], color="black", linewidth=1)
    rows, columns = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    axes.vlines(across[columns], up[rows], up[rows + 1], color="black", linewidth=1)
    if is_geometric(up):
        frequency_scale(axes.yaxis)
    return mesh


def effect_maps(effects: list[Effect], limit: float) -> Figure:
    """The contrasts of one representation. With several channels: the strongest, and then all of them."""
    channels = effects[0].channels
    top = max(0.8, *(np.quantile(np.abs(effect.size), 0.995) for effect in effects))
    shape = (len(effects), 2) if len(channels) > 1 else (1, len(effects))
    fig, grid = figure(*shape, 11.4 if max(shape) > 1 else 7, 3.1 * shape[0] + 0.2, sharey=True)
    numbers = []
    for effect, panels in zip(effects, grid.reshape(len(effects), -1), strict=True):
        draw = partial(_draw_outlined, effect=effect, top=top)
        channel = telling_channels([effect], limit)[0]
        mesh = draw(panels[0], effect.time, values=effect.size[channel], marked=effect.survives[channel])
        suffix = f", {channels[channel]}" if len(channels) > 1 else ""
        title = f"{effect.label} less {effect.reference}{suffix} (n = {effect.subjects})"
        panels[0].set_title(plain(title), fontsize=11)
        panels[0].set_xlabel("Time (s)")
        if len(channels) > 1:
            across = np.arange(len(channels) + 1) - 0.5
            draw(panels[1], across, values=effect.size.mean(axis=2).T, marked=effect.survives.max(axis=2).T)
            _channel_ticks(panels[1], channels)
            panels[1].set_title("Each channel, mean over time", fontsize=11)
        table = long_table(
            label=[effect.label],
            reference=[effect.reference],
            channel=channels,
            frequency=_centres(effect.frequency),
            time=_centres(effect.time),
        )
        numbers.append(table.assign(effect_size=effect.size.ravel(), p=effect.p[effect.clusters].ravel()))
    for axes in grid[:, 0]:
        axes.set_ylabel("Frequency (Hz)")
    fig.colorbar(mesh, ax=grid, pad=0.01, label="Effect size (Hedges' g)")
    return showing(fig, pd.concat(numbers))


def class_spectra(spectra: Spectra, classes: list[str], channels: list[int], limit: float) -> Figure:
    """Each class's mean spectrum in the first few `channels`. Frequencies above `limit` Hz are shaded."""
    channels = channels[:MOST_SPECTRA]
    shown = spectra.frequency > 0
    fig, grid = figure(1, len(channels), 11.4 if len(channels) > 1 else 7, 3.1, sharey=True)
    frequency = spectra.frequency[shown]
    mean = spectra.mean[:, channels][..., shown]
    margin = spectra.margin[:, channels][..., shown]
    low, high = mean - margin, mean + margin
    names = [spectra.channels[channel] for channel in channels]
    for panel, axes in enumerate(grid.flat):
        for number, label in enumerate(classes):
            tint = colour(number)
            axes.plot(frequency, mean[number, panel], color=tint, linewidth=1.2, label=plain(label))
            axes.fill_between(
                frequency, low[number, panel], high[number, panel], color=tint, alpha=0.2, linewidth=0
            )
        if limit < frequency[-1]:
            axes.axvspan(limit, frequency[-1], color="grey", alpha=0.15, linewidth=0)
        axes.set_xlabel("Frequency (Hz)")
        if frequency[-1] > 60 * frequency[0]:
            frequency_scale(axes.xaxis)
        axes.set_title(plain(names[panel]), fontsize=11)
    grid[0, 0].set_ylabel("Mean level (dB)")
    grid[0, 0].legend(frameon=False, fontsize=9, ncols=1 + len(classes) // 7)
    table = long_table(label=classes, channel=names, frequency=frequency)
    return showing(fig, table.assign(level=mean.ravel(), low=low.ravel(), high=high.ravel()))
