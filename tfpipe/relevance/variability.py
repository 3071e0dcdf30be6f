"""The stochastic-variability map, which needs no labels, and the band weights that follow from it."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.errors import InputError
from tfpipe.reduce.vector import principal_components

Weighting = Literal["mean", "std", "ratio"]

COMPONENTS = 32
"""Each component counts by its variance, so those beyond add little."""


def variability(cubes: Cubes, folding: Folding, trainings: Sequence[Training]) -> Array:
    """(set, point): the mean over principal components of variance times absolute loading, peak 1."""
    maps = []
    for variance, loadings in principal_components(cubes, folding, trainings, COMPONENTS):
        weighted = np.abs(loadings) @ variance
        maps.append(weighted / max(weighted.max(), 1e-300))
    return np.array(maps)


def stationary_weights(variability_map: Array, weighting: Weighting) -> Array:
    """The stationary share of each band, in [0, 1], from a map (..., frequency, time).

    It is the band's mean over time, the inverse of its standard deviation, or their product, divided by
    the largest of the channel.
    """
    if weighting != "mean" and variability_map.shape[-1] < 2:
        raise InputError(
            f'the weighting "{weighting}" needs two instants or more. Raise `times`, or use "mean".'
        )
    mean = variability_map.mean(axis=-1, dtype=float)
    deviation = variability_map.std(axis=-1, dtype=float)
    deviation = np.maximum(deviation, np.maximum(1e-12 * mean.max(axis=-1, keepdims=True), 1e-150))
    weights = {"mean": mean, "std": 1 / deviation, "ratio": mean / deviation}[weighting]
    shares: Array = weights / np.maximum(weights.max(axis=-1, keepdims=True), 1e-300)
    return shares
