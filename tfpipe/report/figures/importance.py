"""The figure of what a model uses: on the time-frequency plane, on the scalp and as bars."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tfpipe.core.arrays import Array
from tfpipe.evaluation.explain.atlas import NO_BAND, NO_CHANNEL, NO_TIME
from tfpipe.evaluation.explain.importance import UNPLACED, Importance
from tfpipe.report.page import colour, figure, plain, showing
from tfpipe.segments.channels import EARS, derivation_of, is_electrode

FEWEST_ELECTRODES = 4
MOST_BARS = 12
_TITLES = {
    "band": "Band",
    "time": "Time in the segment",
    "channel": "Channel",
    "family": "Family of features",
}
_FORWARD = {"N": 5, "Fp": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0, "CP": -1, "TP": -1}
_FORWARD |= {"P": -2, "PO": -3, "O": -4, "I": -5}
"""Each row's steps of 10% from the vertex towards the nose."""
_OFF_THE_GRID = {"T1": "FT9", "T2": "FT10", "M1": "TP9", "M2": "TP10", "Sp1": "F9", "Sp2": "F10"}


def _electrode(name: str) -> Array:
    """Right and forward of the vertex, in the 10-10 system. The ring through Fp1, T7 and O1 has radius 1."""
    parts = re.fullmatch(r"(\D+?)(z|\d+)", _OFF_THE_GRID.get(name, name))
    assert parts
    forward = _FORWARD[parts[1]]
    number = 0 if parts[2] == "z" else int(parts[2])
    middle = np.array([0, forward / 4])
    steps = (number + 1) // 2
    angle = np.radians(90 - 18 * np.clip(forward, -4, 4))
    ring = np.array([np.sin(angle) * (-1) ** number, np.cos(angle)])
    if steps == 5 or (steps and abs(forward) >= 4):
        return np.asarray(ring * (1.25 if steps == 5 or abs(forward) == 5 else 1))
    return np.asarray(middle + (ring - middle) * steps / 4)


def positions(channels: Iterable[str]) -> dict[str, Array]:
    """The position (right, forward) of each channel with known electrodes. A bipolar one lies midway."""
    points = {}
    for name in channels:
        active, reference, is_common = derivation_of(name)
        ends = [active] if is_common or (reference in EARS and active not in EARS) else [active, reference]
        if all(map(is_electrode, ends)) and not (len(ends) == 2 and set(ends) == set(EARS)):
            points[name] = np.mean([_electrode(end) for end in ends], axis=0)
    return points


def draw_scalp(axes: Any, values: pd.Series, **style: Any) -> Any:
    """A disc for each channel of `values`. Nothing is interpolated, since nothing was measured between."""
    points = positions(values.index)
    turn = np.linspace(0, 2 * np.pi, 90)
    axes.plot(1.25 * np.sin(turn), 1.25 * np.cos(turn), color="grey", linewidth=1)
    axes.plot([-0.15, 0, 0.15], [1.24, 1.42, 1.24], color="grey", linewidth=1)  # the nose
    right, forward = np.array(list(points.values())).T
    is_dense = len(points) > 24
    style |= {"s": 110 if is_dense else 400, "edgecolors": "grey", "linewidths": 0.5, "zorder": 3}
    discs = axes.scatter(right, forward, c=values[list(points)], **style)
    if not is_dense:
        for name, point in points.items():
            active, reference, is_common = derivation_of(name)
            text = active if is_common else f"{active}\n{reference}"
            ink = "white" if sum(discs.to_rgba(values[name])[:3]) < 1.5 else "black"
            axes.text(*point, text, fontsize=7, ha="center", va="center", color=ink, zorder=4)
    axes.set(aspect="equal", xlim=(-1.45, 1.45), ylim=(-1.45, 1.45))
    axes.set_axis_off()
    return discs


def _draw_plane(axes: Any, importance: Importance) -> Any:
    atlas = importance.atlas
    cells = 100 * importance.shares("cell")["all"].unstack()
    bands = [name for name in (NO_BAND, *atlas.band_names) if name in cells.index]
    cells = cells.reindex(index=bands, columns=[*atlas.stretch_names, NO_TIME])
    top = np.nanmax(np.abs(cells.to_numpy())) or 1
    mesh = axes.pcolormesh(cells.to_numpy(), cmap="RdBu_r", vmin=-top, vmax=top)
    count = len(atlas.stretch_names)
    axes.vlines(count, 0, len(bands), color="grey", linewidth=1)
    axes.set_xticks(
        [*range(0, count - 1, 2), count + 0.5], [*(f"{t:.3g}" for t in atlas.stretches[:-1:2]), "all"]
    )
    axes.set_yticks(np.arange(len(bands)) + 0.5, [name.rpartition(", ")[2] for name in bands])
    axes.set(xlabel="Time (s)", facecolor="#e4e4e4")
    axes.set_title("Band and time (%)", fontsize=11)
    return mesh


def _draw_bars(axes: Any, shares: pd.DataFrame, view: str) -> None:
    if view == "channel":
        shares = shares.sort_values("all", ascending=False, kind="stable")
    shares = 100 * (shares[::-1] if view == "band" else shares[:MOST_BARS])
    heights = np.arange(len(shares))
    folds = shares.drop(columns="all")
    axes.barh(
        heights, shares["all"], color=["#b8c0c8" if name in UNPLACED else colour(5) for name in shares.index]
    )
    axes.plot(folds.to_numpy().ravel(), heights.repeat(folds.shape[1]), ".", color="#1c2530", markersize=3)
    axes.set_yticks(
        heights, [plain(name).replace(" the recording's ", " the\n") for name in shares.index], fontsize=8
    )
    axes.set(ylim=(len(heights) - 0.5, -0.5), xlabel="Importance (%)")
    axes.set_title(_TITLES[view], fontsize=11)


def importance_figure(importance: Importance) -> Figure:
    """The plane, the scalp where electrodes are known, and bars with a dot for each fold."""
    shares = {view: importance.shares(view) for view in _TITLES}
    views = [view for view, table in shares.items() if len(table.drop(NO_CHANNEL, errors="ignore")) > 1]
    channels = 100 * shares["channel"]["all"].drop(NO_CHANNEL, errors="ignore")
    has_scalp = len(positions(channels.index)) >= FEWEST_ELECTRODES
    count = 1 + len(views) + has_scalp
    rows = 1 if count <= 3 else 2
    fig, grid = figure(rows, -(-count // rows), 11.4, 3.1 * rows)
    panels = list(grid.flat)
    plane = panels.pop(0)
    fig.colorbar(_draw_plane(plane, importance), ax=plane, pad=0.02)
    for view in views:
        if view == "channel" and has_scalp:
            head = panels.pop(0)
            top = channels[list(positions(channels.index))].abs().max() or 1
            fig.colorbar(draw_scalp(head, channels, cmap="RdBu_r", vmin=-top, vmax=top), ax=head, shrink=0.8)
            head.set_title("Scalp, nose up (%)", fontsize=11)
        _draw_bars(panels.pop(0), shares[view], view)
    for axes in panels:
        axes.set_visible(False)
    cells = importance.shares("cell").reset_index().assign(by="band and time")
    numbers = pd.concat(
        [cells, *(table.rename_axis("item").reset_index().assign(by=view) for view, table in shares.items())]
    )
    numbers = numbers.set_index(["by", "item", "time"])
    numbers.columns = ["share", *(f"fold_{name}" for name in numbers.columns[1:])]
    return showing(fig, numbers.reset_index())
