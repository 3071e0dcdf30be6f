"""Relevance maps: how much each point of the cube says about the class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tfpipe.arrays import Array
from tfpipe.cubes import STATISTICS_BYTES, Cubes, Folding, Training
from tfpipe.moments import Moments, gather_moments
from tfpipe.relevance.histograms import information
from tfpipe.relevance.variability import variability


@dataclass
class Evidence:
    """The statistics of some rows of the cubes, each gathered when a measure first asks for it."""

    cubes: Cubes
    folding: Folding
    trainings: Sequence[Training]
    rows: slice
    bins: int

    @cached_property
    def moments(self) -> Moments:
        return gather_moments(self.cubes, self.folding, self.trainings, self.rows)

    @cached_property
    def information(self) -> tuple[Array, Array, Array]:
        return information(self.cubes, self.folding, self.trainings, self.rows, self.moments, self.bins)

    def per_set(self, formula: Callable[[Array, Array, Array], Array]) -> Array:
        """`formula` of the class counts, the centred class means and the sum of squares, for each set."""
        maps = []
        for index in range(len(self.trainings)):
            counts, offsets, mean = self.moments.of(index)
            maps.append(formula(counts, offsets, self.moments.spread(index, mean)))
        return np.array(maps)


def _ratio(top: Array, bottom: Array) -> Array:
    result: Array = np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-300)
    return result


def _correlation_ratio(counts: Array, offsets: Array, spread: Array) -> Array:
    ratio: Array = np.sqrt(np.minimum(_ratio(counts @ offsets**2, spread), 1))
    return ratio


def _label_correlation(counts: Array, offsets: Array, spread: Array) -> Array:
    number = np.arange(len(counts)) - np.average(np.arange(len(counts)), weights=counts)
    return _ratio(np.abs((counts * number) @ offsets), np.sqrt(spread * (counts @ number**2)))


def _f_ratio(counts: Array, offsets: Array, spread: Array) -> Array:
    between, classes = counts @ offsets**2, np.count_nonzero(counts)
    within = np.maximum(spread - between, 1e-12 * spread)
    return _ratio(between * (counts.sum() - classes), within * (classes - 1))


def _uncertainty(evidence: Evidence) -> Array:
    mutual, of_value, of_class = evidence.information
    return _ratio(2 * mutual, of_value + of_class)


@dataclass(frozen=True)
class Measure:
    summary: str
    maps: Callable[[Evidence], Array]
    """Gives (set, point)."""
    pointwise: bool = True
    """Whether a point's relevance follows from that point alone."""
    uses: tuple[str, ...] = ()


MEASURES = {
    "correlation": Measure("correlation ratio", lambda e: e.per_set(_correlation_ratio)),
    "label_correlation": Measure(
        "correlation with the class number", lambda e: e.per_set(_label_correlation)
    ),
    "f_ratio": Measure("ANOVA F ratio", lambda e: e.per_set(_f_ratio)),
    "uncertainty": Measure("symmetrical uncertainty", _uncertainty, uses=("bins",)),
    "mutual_information": Measure("mutual information, bits", lambda e: e.information[0], uses=("bins",)),
    "variability": Measure(
        "stochastic variability", lambda e: variability(e.cubes, e.folding, e.trainings), pointwise=False
    ),
}


def relevance_maps(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], measures: Sequence[str], bins: int = 10
) -> dict[str, Array]:
    """For each measure, float32 (set, channel, frequency, time), from that set's folds alone."""
    _, channels, bands, times = cubes.shape
    maps = {name: np.empty((len(trainings), channels * bands, times), np.float32) for name in measures}
    local = [name for name in measures if MEASURES[name].pointwise]
    for tiles in cubes.by_slabs(partial(_tile_maps, folding, trainings, local, bins)) if local else ():
        for rows, name, values in tiles:
            maps[name][:, rows] = values.reshape(len(trainings), -1, times)
    whole = Evidence(cubes, folding, trainings, slice(0, channels * bands), bins)
    for name in maps.keys() - local:
        maps[name][:] = MEASURES[name].maps(whole).reshape(len(trainings), -1, times)
    return {name: values.reshape(-1, channels, bands, times) for name, values in maps.items()}


def _tile_maps(
    folding: Folding, trainings: Sequence[Training], measures: Sequence[str], bins: int, cubes: Cubes
) -> list[tuple[slice, str, Array]]:
    # About six histograms of 2-byte counts, and 24 bytes of moments, per point, group and class.
    row_bytes = cubes.shape[3] * folding.groups(trainings)[1].shape[1] * folding.classes * (12 * bins + 24)
    found = []
    for rows in cubes.tiles(2 * STATISTICS_BYTES // row_bytes):
        evidence = Evidence(cubes, folding, trainings, rows, bins)
        found += [(rows, name, MEASURES[name].maps(evidence).astype(np.float32)) for name in measures]
    return found
