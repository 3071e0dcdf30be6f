"""How much each channel, each cell of band and time, and each family of features adds to a prediction.

These are Shapley values, sampled as by Štrumbelj and Kononenko. A typical segment is turned into the one at
hand, a group of features at a time and in a random order, and each group is credited with the change in the
model's log odds. The credits of all channels sum to the whole change, and so do those of cells and families.

A band's mean or highest power has no time of its own. Its credit is laid over the stretches in which the
segment's power in that band departs from a typical segment's.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.scale import rescale
from tfpipe.evaluation.explain.atlas import NO_CHANNEL, NO_TIME, STRETCHES, Atlas, Places
from tfpipe.features.covariance import of_eigenvalues
from tfpipe.features.parts import CubeAxes
from tfpipe.learn.reduce.projections import positive_log
from tfpipe.study.inputs import MethodInput
from tfpipe.tfr import KINDS

BLOCK_VALUES = 2**22
"""The most values in the mixed cubes that are scored at once."""
TYPICAL_SEGMENTS = 32
"""A typical segment's `levels` are taken from this many segments."""
KEYS = ["by", "item", "time"]
"""`by` is "channel", "cell" or "family". A cell's `item` is its band, and no other has a `time`."""
Odds = Callable[[Array], Array]
"""From cubes (n, channel, frequency, time) to log odds (n, class)."""


def _mixer(values: Array, centre: Array, matrices: bool) -> Callable[[Array], Array]:
    """A function from masks (n, d) to cubes: the flat `values` where a mask is set, and else `centre`.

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
    """The credits, in log odds, of each of `cubes` for its class in `labels`. Columns are named by KEYS.

    `cubes` are those of `by_channel`, and `centre` is a typical cube as the method sees it. A row comes from
    one random order, so only means of rows are precise.
    """
    # For each way of grouping the values: a value's group, the second group that it needs, and their names.
    views: list[tuple[Array, Array, list[Any]]] = [
        (places.cell, places.cell, [("cell", *name) for name in atlas.cell_names()]),
        (places.channel, places.partner, [("channel", name, "") for name in (*atlas.channels, NO_CHANNEL)]),
        (places.family, places.family, [("family", name, "") for name in places.families]),
    ]
    columns = [name for _, _, names in views for name in names]
    offsets = np.cumsum([0] + [len(names) for _, _, names in views[:-1]])
    credits = np.zeros((len(cubes), len(columns)))
    is_used = np.zeros(len(columns), bool)
    block = max(1, BLOCK_VALUES // centre.size)
    typical_odds = odds(centre[None])[0]
    for row, (values, label) in enumerate(zip(cubes.reshape(len(cubes), -1), labels, strict=True)):
        origins = places.origins(values)
        orders, masks = [], []
        for (group, partner, names), offset in zip(views, offsets, strict=True):
            order = random.permutation(np.flatnonzero(np.bincount(group[origins])))
            rank = np.zeros(len(names), np.int16)
            rank[order] = np.arange(len(order))
            step = np.maximum(rank[group], rank[partner])[origins]
            masks.append(step < np.arange(1, len(order), dtype=np.int16)[:, None])
            orders.append(offset + order)
        # All views end at the segment itself, so that last step is scored once.
        mask = np.vstack([*masks, np.ones(len(origins), bool)])
        mix = _mixer(values[origins], centre, places.context.matrices)
        scored = np.vstack([odds(mix(mask[start : start + block])) for start in range(0, len(mask), block)])
        *paths, end = np.split(scored[:, label], np.cumsum(list(map(len, masks))))
        for order, path in zip(orders, paths, strict=True):
            credits[row, order] = np.diff(np.r_[typical_odds[label], path, end])
            is_used[order] = True
    return pd.DataFrame(credits, columns=pd.MultiIndex.from_tuples(columns, names=KEYS)).loc[:, is_used]


def timed_source(sources: Mapping[str, MethodInput], kinds: Mapping[str, str]) -> str | None:
    """The first of a method's representations that shows power over the segment's time."""
    for name, source in sources.items():
        if source.axes.times >= STRETCHES and source.inputs.pooling and KINDS[kinds[name]].is_density:
            return name
    return None


def _averaging(group: Array, groups: int) -> Array:
    """The matrix (groups, n) that takes the mean of each group, from the `group` (n,) of each value."""
    member = group == np.arange(groups)[:, None]
    return np.asarray(member / np.maximum(member.sum(axis=1, keepdims=True), 1))


def levels(cubes: Array, axes: CubeAxes, atlas: Atlas) -> Array:
    """The log of the mean power (n, channel, band, stretch) of stored `cubes`."""
    cells = atlas.cells(axes.frequency[:, None], (np.arange(axes.times) + 0.5) / axes.times)
    bands, stretches = np.divmod(cells, STRETCHES + 1)
    over_bands = _averaging(bands[:, 0], len(atlas.band_names))
    over_times = _averaging(stretches[0], STRETCHES)
    return rescale((over_bands @ np.abs(cubes) @ over_times.T).astype(np.float32), "log")


def laid_over_time(credits: pd.DataFrame, departures: Array, labels: Array, atlas: Atlas) -> pd.DataFrame:
    """Move each band's credits that have no time to the stretches in which its power is unusual.

    `departures` (n, channel, band, stretch) are each row's `levels` less the typical ones. Channels count as
    their credits do. One segment's departures are mostly noise, so those of each class are averaged.
    """
    names = [("channel", name, "") for name in atlas.channels]
    departures = np.einsum("nc,ncbt->nbt", credits.reindex(columns=names, fill_value=0).abs(), departures)
    means = np.array([departures[labels == label].mean(axis=0) for label in np.unique(labels)])
    weights = np.square(means).sum(axis=0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    moved: dict[tuple[str, str, str], Array] = {}
    for band, band_weights in zip(atlas.band_names, weights, strict=True):
        untimed = ("cell", band, NO_TIME)
        if untimed in credits:
            shares = credits[untimed].to_numpy()[:, None] * band_weights
            for time, share in zip(atlas.stretch_names, shares.T, strict=True):
                moved["cell", band, time] = share
            moved[untimed] = -shares.sum(axis=1)
    if not moved:
        return credits
    return credits.add(pd.DataFrame(moved).rename_axis(columns=credits.columns.names), fill_value=0)
