"""How much each channel, each cell of band and time, and each family of features adds to a prediction.

These are Shapley values, sampled as by Štrumbelj and Kononenko. A typical segment is turned into the one at
hand, a group of features at a time and in a random order, and each group is credited with the change in the
model's log odds. The credits of all channels sum to the whole change, and so do those of cells and families.

A band's mean or highest power has no time of its own. Its credit is laid over the stretches in which the
segment's power in that band departs from a typical segment's.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.scale import rescale
from tfpipe.evaluate.explain.atlas import NO_CHANNEL, NO_TIME, STRETCHES, Atlas, Places
from tfpipe.features.covariance import of_eigenvalues
from tfpipe.features.parts import CubeAxes
from tfpipe.learn.classify import Fitted, Memo, score
from tfpipe.learn.decide.decision import log_odds
from tfpipe.learn.reduce.projections import Projection, positive_log
from tfpipe.study.inputs import MethodInput
from tfpipe.tfr import KINDS

BLOCK_VALUES = 2**22
KEYS = ["by", "item", "time"]
"""`by` is "channel", "cell" or "family". A cell's `item` is its band, and no other has a `time`."""
Odds = Callable[[Array], Array]
"""From cubes (n, channel, frequency, time) to log odds (n, class)."""


def odds_of(members: Sequence[tuple[str, Projection, Fitted, float]], classes: int) -> Odds:
    """Of fitted methods that see the same cubes, each with its classifier's name and its weight."""

    def odds(cubes: Array) -> Array:
        found = (
            w * log_odds(score(name, fit, project(cubes), classes, Memo()))
            for name, project, fit, w in members
        )
        return np.asarray(sum(found))

    return odds


def _mixer(values: Array, centre: Array, matrices: bool) -> Callable[[Array], Array]:
    """Gives the cubes that have flat `values` where a mask (n, d) is set, and else those of `centre`.

    Covariances are mixed as logarithms around the centre, so that they stay positive definite.
    """
    if not matrices:
        return lambda mask: np.where(mask, values, centre.ravel()).reshape(-1, *centre.shape)
    root = of_eigenvalues(lambda sizes: np.exp(positive_log(sizes) / 2), centre.astype(float))
    inverse = np.linalg.inv(root)
    logarithm = of_eigenvalues(positive_log, inverse @ values.reshape(centre.shape) @ inverse)
    return lambda mask: (
        root @ of_eigenvalues(np.exp, mask.reshape(-1, *centre.shape) * logarithm) @ root
    ).astype(np.float32)


def credits_of(
    odds: Odds,
    cubes: Array,
    labels: Array,
    centre: Array,
    places: Places,
    atlas: Atlas,
    random: np.random.Generator,
) -> pd.DataFrame:
    """A row for each of `cubes`, which are by channel, with the credits for its class among `labels`.

    A row comes from one order, so only means of rows are precise. The columns are named by KEYS.
    """
    views: list[tuple[Array, Array, list[Any]]] = [
        (places.cell, places.cell, [("cell", *name) for name in atlas.cell_names()]),
        (places.channel, places.partner, [("channel", name, "") for name in (*atlas.channels, NO_CHANNEL)]),
        (places.family, places.family, [("family", name, "") for name in places.families]),
    ]
    names = [name for _, _, own in views for name in own]
    firsts = np.cumsum([0] + [len(own) for _, _, own in views])
    found, is_used = np.zeros((len(cubes), len(names))), np.zeros(len(names), bool)
    step, start = max(1, BLOCK_VALUES // centre.size), odds(centre[None])[0]
    for row, values in enumerate(cubes.reshape(len(cubes), -1)):
        origins = places.origins(values)
        mix, masks, turns = _mixer(values[origins], centre, places.context.matrices), [], []
        for (group, partner, own), first in zip(views, firsts, strict=False):
            order = random.permutation(np.flatnonzero(np.bincount(group[origins])))
            rank = np.zeros(len(own), np.int16)
            rank[order] = np.arange(len(order))
            when = np.maximum(rank[group], rank[partner])[origins]
            masks.append(when < np.arange(1, len(order), dtype=np.int16)[:, None])
            turns.append(first + order)
        mask = np.vstack([*masks, np.ones(len(origins), bool)])
        path = np.vstack([odds(mix(mask[at : at + step])) for at in range(0, len(mask), step)])[
            :, labels[row]
        ]
        for own_turns, between in zip(
            turns, np.split(path, np.cumsum([len(own) for own in masks])), strict=False
        ):
            found[row, own_turns] = np.diff(np.r_[start[labels[row]], between, path[-1]])
            is_used[own_turns] = True
    return pd.DataFrame(found, columns=pd.MultiIndex.from_tuples(names, names=KEYS)).loc[:, is_used]


TYPICAL_SEGMENTS = 32


def timed_source(sources: Mapping[str, MethodInput], kinds: Mapping[str, str]) -> str | None:
    """The first of a method's representations that shows power over the segment's time."""
    timed = (name for name, own in sources.items() if own.axes.times >= STRETCHES and own.inputs.pooling)
    return next((name for name in timed if KINDS[kinds[name]].is_density), None)


def levels(cubes: Array, axes: CubeAxes, atlas: Atlas) -> Array:
    """The log of the mean power (n, channel, band, stretch) of stored `cubes`."""
    cells = atlas.cells(axes.frequency[:, None], (np.arange(axes.times) + 0.5) / axes.times)
    bands, stretches = np.divmod(cells, STRETCHES + 1)
    over_bands, over_times = (
        (member := own == np.arange(count)[:, None]) / np.maximum(member.sum(axis=1, keepdims=True), 1)
        for own, count in ((bands[:, 0], len(atlas.band_names)), (stretches[0], STRETCHES))
    )
    return rescale((over_bands @ np.abs(cubes) @ over_times.T).astype(np.float32), "log")


def laid_over_time(credits: pd.DataFrame, departures: Array, labels: Array, atlas: Atlas) -> pd.DataFrame:
    """`departures` has each row's `levels` less the typical ones. Channels count as their credits do.

    One segment's departures are mostly noise, so the rows of each class among `labels` are averaged.
    """
    names = [("channel", name, "") for name in atlas.channels]
    departures = np.einsum("nc,ncbt->nbt", credits.reindex(columns=names, fill_value=0).abs(), departures)
    means = np.array([departures[labels == label].mean(axis=0) for label in np.unique(labels)])
    weights = np.square(means).sum(axis=0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    moved: dict[tuple[str, str, str], Array] = {}
    for place, band in enumerate(atlas.band_names):
        if (whole := ("cell", band, NO_TIME)) in credits:
            shares = credits[whole].to_numpy()[:, None] * weights[place]
            moved |= {
                ("cell", band, time): own for time, own in zip(atlas.stretch_names, shares.T, strict=True)
            }
            moved[whole] = -shares.sum(axis=1)
    if not moved:
        return credits
    return credits.add(pd.DataFrame(moved).rename_axis(columns=credits.columns.names), fill_value=0)
