"""Counts, sums, squares and extremes of every point, per group of folds and class."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ALL, Cubes, Folding, Training


@dataclass(frozen=True)
class Moments:
    """`sums`, `squares` (float64), `low` and `high` are (group, class, point); `member` is (set, group)."""

    member: Array
    counts: Array
    sums: Array
    squares: Array
    low: Array
    high: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.member,
            self.counts + other.counts,
            self.sums + other.sums,
            self.squares + other.squares,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def of(self, index: int) -> tuple[Array, Array, Array]:
        """Of training set `index`: the class counts, the centred class means (class, point), and the mean."""
        member = self.member[index]
        counts = self.counts[member].sum(axis=0)
        sums = np.tensordot(member.astype(float), self.sums, 1)
        mean = sums.sum(axis=0) / counts.sum()
        present = counts[:, None] > 0
        return counts, present * (sums / np.maximum(counts, 1)[:, None] - mean), mean

    def spread(self, index: int, mean: Array) -> Array:
        """The sum of squares about the mean (point,); 0 where it is too small to tell from rounding."""
        member = self.member[index]
        squares = np.tensordot(member.astype(float), self.squares, 1).sum(axis=0)
        spread = squares - self.counts[member].sum() * mean**2
        return np.where(spread > 1e-12 * squares, spread, 0.0)


def gather_moments(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], band_range: slice = ALL
) -> Moments:
    group, member = folding.groups(trainings)
    moments: Moments = cubes.total(
        partial(_summarise, folding.cells(group), member, folding.classes, band_range)
    )
    return moments


def _summarise(cells: Array, member: Array, classes: int, band_range: slice, part: Cubes) -> Moments:
    _, channels, bands, times = part.shape
    shape = (member.shape[1], classes, len(range(channels * bands)[band_range]) * times)
    counts = np.zeros(shape[:2], np.int64)
    sums = np.zeros(shape)
    squares = np.zeros(shape)
    low, high = np.full(shape, np.inf, np.float32), np.full(shape, -np.inf, np.float32)
    flat = [values.reshape(-1, shape[2]) for values in (sums, squares, low, high)]
    for index, block in part.blocks(band_range):
        for position in np.argsort(cells[index], kind="stable"):
            cell = cells[index[position]]
            if cell >= 0:
                counts.flat[cell] += 1
                _accumulate(block[position].ravel(), *(values[cell] for values in flat))
    return Moments(member, counts, sums, squares, low, high)


@numba.njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})
def _accumulate(values: Array, sums: Array, squares: Array, low: Array, high: Array) -> None:
    for point in range(len(values)):
        value = np.float64(values[point])
        sums[point] += value
        squares[point] += value * value
    for point in range(len(values)):
        low[point] = min(low[point], values[point])
        high[point] = max(high[point], values[point])
