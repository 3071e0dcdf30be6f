"""Relevance maps: how much each point of the cube says about the class, or how much it varies.

The training sets of a cross-validation disagree on a point's extremes only where they leave out the fold
that holds one. So a few histograms per point, kept per group of folds and class, serve every set.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import numba
import numpy as np
from pydantic import Field
from scipy.special import xlogy

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import STATISTICS_BYTES, Cubes, Folding, Training
from tfpipe.core.errors import InputError
from tfpipe.core.moments import Moments, gather_moments
from tfpipe.core.registry import Choice, Registry
from tfpipe.core.settings import Settings
from tfpipe.learn.reduce.vector import principal_components

Weighting = Literal["mean", "std", "ratio"]

COMPONENTS = 32
"""Each component counts by its variance, so those beyond add little."""
TILE = 128
"""Points counted together: enough of each segment for the processor to fetch ahead."""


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


def information(
    cubes: Cubes,
    folding: Folding,
    trainings: Sequence[Training],
    band_range: slice,
    moments: Moments,
    bins: int,
) -> tuple[Array, Array, Array]:
    """Mutual information with the class, H(x) (both (set, point)) and H(class) (set, 1), in bits."""
    group, member = folding.groups(trainings)
    first, low, high, histogram = _distinct_edges(moments.low.min(axis=1), moments.high.max(axis=1), member)
    width = np.where(high > low, high.astype(float) - low, np.inf)
    dtype = np.uint16 if moments.counts.max() < 2**16 else np.uint32
    cells = folding.cells(group)
    counts = cubes.total(
        partial(
            _histograms,
            band_range=band_range,
            cells=cells,
            first=first,
            low=low,
            per_unit=bins / width,
            shape=(len(low), moments.counts.size, bins),
            dtype=dtype,
        )
    )

    integers = np.arange(len(group) + 1.0)
    class_counts = member @ moments.counts
    size = class_counts.sum(axis=1, keepdims=True)
    by_group = counts.reshape(len(low), member.shape[1], -1)
    joint, marginal = _count_terms(by_group, histogram, member, bins, xlogy(integers, integers))
    terms = (marginal, xlogy(class_counts, class_counts).sum(axis=1, keepdims=True), joint)
    of_value, of_class, of_both = (np.log2(size) - term / (size * np.log(2)) for term in terms)
    return np.maximum(of_value + of_class - of_both, 0), of_value, of_class


def _histograms(
    part: Cubes,
    *,
    band_range: slice,
    cells: Array,
    first: Array,
    low: Array,
    per_unit: Array,
    shape: tuple[int, ...],
    dtype: type,
) -> Array:
    """Counts (histogram, cell, bin). A histogram starts at its `low`, and has `per_unit` bins per unit."""
    counts: Array = np.zeros(shape, dtype)
    for index, block in part.blocks(band_range):
        _count(block.reshape(len(block), -1), cells[index], first, low, per_unit, counts)
    return counts


@numba.njit(cache=True, nogil=True)
def _distinct_edges(lows: Array, highs: Array, member: Array) -> tuple[Array, Array, Array, Array]:
    """From extremes (group, point): each point's first histogram, all edges, and the one that a set uses."""
    sets = len(member)
    points = lows.shape[1]
    first = np.zeros(points + 1, np.int64)
    low, high = np.empty(sets * points, np.float32), np.empty(sets * points, np.float32)
    histogram = np.empty((points, sets), np.int32)
    count = 0
    for point in range(points):
        for training in range(sets):
            least, most = np.float32(np.inf), np.float32(-np.inf)
            for group in range(member.shape[1]):
                if member[training, group]:
                    least, most = min(least, lows[group, point]), max(most, highs[group, point])
            index = first[point]
            while index < count and (low[index] != least or high[index] != most):
                index += 1
            if index == count:
                low[count], high[count] = least, most
                count += 1
            histogram[point, training] = index
        first[point + 1] = count
    return first, low[:count].copy(), high[:count].copy(), histogram


@numba.njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})
def _count(block: Array, cells: Array, first: Array, low: Array, per_unit: Array, counts: Array) -> None:
    bins = counts.shape[2]
    flat = counts.reshape(len(counts), -1)
    used = np.flatnonzero(cells >= 0)
    offsets = (cells[used] * bins).astype(np.int32)
    tile = np.empty((TILE, len(used)), np.float32)
    slots = np.empty(len(used), np.uint32)
    for start in range(0, block.shape[1], TILE):
        width = min(TILE, block.shape[1] - start)
        for segment in range(len(used)):
            for step in range(width):
                tile[step, segment] = block[used[segment], start + step]
        for step in range(width):
            values = tile[step]
            for histogram in range(first[start + step], first[start + step + 1]):
                edge = np.float64(low[histogram])
                factor = per_unit[histogram]
                target = flat[histogram]
                for segment in range(len(used)):
                    position = min(max((values[segment] - edge) * factor, 0.0), bins - 1.0)
                    slots[segment] = offsets[segment] + np.int32(position)
                for segment in range(len(used)):
                    target[slots[segment]] += 1


@numba.njit(cache=True, nogil=True)
def _count_terms(
    counts: Array, histogram: Array, member: Array, bins: int, n_log_n: Array
) -> tuple[Array, Array]:
    """The sums of n log n over each set's table of class by bin, and over its bins: both (set, point)."""
    points, sets = histogram.shape
    joint = np.empty((sets, points))
    marginal = np.empty((sets, points))
    table = np.empty(counts.shape[2], np.uint32)
    for point in range(points):
        for training in range(sets):
            table[:] = 0
            for group in range(member.shape[1]):
                if member[training, group]:
                    source = counts[histogram[point, training], group]
                    for slot in range(len(table)):
                        table[slot] += source[slot]
            of_cells = 0.0
            of_bins = 0.0
            for column in range(bins):
                in_bin = np.uint64(0)
                for slot in range(column, len(table), bins):
                    of_cells += n_log_n[table[slot]]
                    in_bin += table[slot]
                of_bins += n_log_n[in_bin]
            joint[training, point] = of_cells
            marginal[training, point] = of_bins
    return joint, marginal


@dataclass
class BandStatistics:
    """The statistics of some bands of the cubes, each gathered when a measure first asks for it."""

    cubes: Cubes
    folding: Folding
    trainings: Sequence[Training]
    band_range: slice
    _information: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @cached_property
    def moments(self) -> Moments:
        return gather_moments(self.cubes, self.folding, self.trainings, self.band_range)

    def information(self, bins: int) -> tuple[Array, Array, Array]:
        if bins not in self._information:
            self._information[bins] = information(
                self.cubes,
                self.folding,
                self.trainings,
                band_range=self.band_range,
                moments=self.moments,
                bins=bins,
            )
        return self._information[bins]

    def values(self) -> Array:
        """The table (segment, point) itself, for a measure that is no sum of statistics."""
        return self.cubes.gather(self.band_range).reshape(self.cubes.shape[0], -1)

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
    between = counts @ offsets**2
    classes = np.count_nonzero(counts)
    within = np.maximum(spread - between, 1e-12 * spread)
    return _ratio(between * (counts.sum() - classes), within * (classes - 1))


class HistogramOptions(Settings):
    bins: int = Field(default=10, ge=2, le=256)


def _uncertainty(statistics: BandStatistics, options: HistogramOptions) -> Array:
    mutual, of_value, of_class = statistics.information(options.bins)
    return _ratio(2 * mutual, of_value + of_class)


def _mutual_information(statistics: BandStatistics, options: HistogramOptions) -> Array:
    return statistics.information(options.bins)[0]


def _variability(statistics: BandStatistics, options: Settings) -> Array:
    return variability(statistics.cubes, statistics.folding, statistics.trainings)


def _of_moments(formula: Callable[[Array, Array, Array], Array]) -> Callable[[BandStatistics, Any], Array]:
    return lambda statistics, _: statistics.per_set(formula)


@dataclass(frozen=True)
class Measure:
    summary: str
    maps: Callable[[BandStatistics, Any], Array]
    """From the statistics and the options. Gives (set, point)."""
    options: type[Settings] = Settings
    pointwise: bool = True
    """Whether a point's relevance follows from that point alone."""
    gathers: bool = False
    """Whether it asks for the values themselves."""


MEASURES = Registry(
    "measure",
    {
        "correlation": Measure("correlation ratio", _of_moments(_correlation_ratio)),
        "label_correlation": Measure("correlation with the class number", _of_moments(_label_correlation)),
        "f_ratio": Measure("ANOVA F ratio", _of_moments(_f_ratio)),
        "uncertainty": Measure("symmetrical uncertainty", _uncertainty, HistogramOptions),
        "mutual_information": Measure("mutual information, bits", _mutual_information, HistogramOptions),
        "variability": Measure("stochastic variability", _variability, pointwise=False),
    },
    spellings={
        "correlation": "linear correlation",
        "uncertainty": "symmetrical uncertainty, symmetric uncertainty, SU",
        "variability": "stochastic variability",
    },
)


def relevance_of(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], measure: str, **options: Any
) -> Array:
    """The maps of one measure. Options that it does not use are passed over."""
    choice = MEASURES.choose(measure, options)
    return relevance_maps(cubes, folding, trainings, [choice])[choice]


def relevance_maps(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], measures: Sequence[Choice]
) -> dict[Choice, Array]:
    """For each measure, float32 (set, channel, frequency, time), from that set's folds alone."""
    _, channels, bands, times = cubes.shape
    maps = {measure: np.empty((len(trainings), channels * bands, times), np.float32) for measure in measures}
    pointwise = [measure for measure in measures if MEASURES[measure.name].pointwise]
    for tiles in cubes.by_slabs(partial(_tile_maps, folding, trainings, pointwise)) if pointwise else ():
        for band_range, measure, values in tiles:
            maps[measure][:, band_range] = values.reshape(len(trainings), -1, times)
    whole = BandStatistics(cubes, folding, trainings, slice(0, channels * bands))
    for measure in maps.keys() - pointwise:
        values = MEASURES[measure.name].maps(whole, measure.options)
        maps[measure][:] = values.reshape(len(trainings), -1, times)
    return {measure: values.reshape(-1, channels, bands, times) for measure, values in maps.items()}


def _tile_maps(
    folding: Folding, trainings: Sequence[Training], measures: Sequence[Choice], cubes: Cubes
) -> list[tuple[slice, Choice, Array]]:
    # About six histograms of 2-byte counts, and 24 bytes of moments, per point, group and class.
    bins = max(sum({options.bins for _, options in measures if isinstance(options, HistogramOptions)}), 10)
    point_bytes = folding.groups(trainings)[1].shape[1] * folding.classes * (12 * bins + 24)
    if any(MEASURES[name].gathers for name, _ in measures):
        point_bytes += 16 * cubes.shape[0]
    tiles = []
    for band_range in cubes.tiles(2 * STATISTICS_BYTES // (point_bytes * cubes.shape[3])):
        statistics = BandStatistics(cubes, folding, trainings, band_range)
        for measure in measures:
            maps = MEASURES[measure.name].maps(statistics, measure.options)
            tiles.append((band_range, measure, maps.astype(np.float32)))
    return tiles
