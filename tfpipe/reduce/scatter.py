"""Band and time scatter matrices of many training sets and selections, gathered in one pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.reduce.request import Origin, share_out

Term = tuple[Array, Array]
"""Positions on the other axis, and the groups (bool) of the segments to sum over."""


@dataclass(frozen=True)
class ScatterRequest:
    """The scatter along one axis, of one training set, summed over what `mask` keeps of the other axis."""

    side: Literal["band", "time"]
    training: Training
    mask: Array
    """Flat: over the instants (or the columns of `basis`) for the band side, over the bands for time."""
    family: Hashable = None
    basis: Array | None = None
    """(time, p). The band scatter is then that of the coefficients on this basis."""


class Scatters:
    """Scatter about the training set's mean matrix, for each of `wanted`; and the class means."""

    def __init__(self, cubes: Cubes, folding: Folding, wanted: Sequence[ScatterRequest]) -> None:
        self.wanted, self.shape, self.origin = wanted, cubes.shape[1:], Origin.near(cubes)
        group, self.member = folding.groups([item.training for item in wanted])
        cells = folding.cells(group)
        self.counts = np.bincount(cells[cells >= 0], minlength=self.member.shape[1] * folding.classes)
        self.counts = self.counts.reshape(-1, folding.classes)

        alike: dict[tuple[str, int], list[int]] = {}
        for index, item in enumerate(wanted):
            alike.setdefault((item.side, id(item.basis)), []).append(index)
        self.addresses: dict[int, tuple[int, list[int]]] = {}
        plans = [self._plan(number, indices) for number, indices in enumerate(alike.values())]
        self.sums, self.terms = cubes.total(
            partial(_summarise, self.origin, group, cells, self.counts.size, plans)
        )
        self._means: dict[Training, tuple[Array, Array, Array]] = {}

    def _plan(self, number: int, indices: list[int]) -> tuple[str, Array | None, list[Term]]:
        """Shared pieces are summed per group of folds; what one request keeps alone, over its whole set."""
        items = [self.wanted[index] for index in indices]
        pieces, held, rests = share_out([item.mask for item in items], [item.family for item in items])
        groups = self.member.shape[1]
        terms = [(piece, alone) for piece in pieces for alone in np.eye(groups, dtype=bool)]
        for index, own, rest in zip(indices, held, rests, strict=True):
            places = [piece * groups + int(g) for piece in own for g in np.flatnonzero(self.member[index])]
            if len(rest):
                places.append(len(terms))
                terms.append((rest, self.member[index]))
            self.addresses[index] = (number, places)
        return items[0].side, items[0].basis, terms

    def means(self, index: int) -> tuple[Array, Array, Array]:
        """Class counts, class means less the mean (class, channel, frequency, time), and the mean."""
        training, member = self.wanted[index].training, self.member[index]
        if training not in self._means:
            counts = self.counts[member].sum(axis=0)
            sums = np.tensordot(member.astype(float), self.sums.reshape(*self.counts.shape, *self.shape), 1)
            sums /= self.origin.gain
            shifted = sums.sum(axis=0) / counts.sum()
            offsets = np.array(
                [(total / n - shifted) if n else total for total, n in zip(sums, counts, strict=True)]
            )
            self._means = {training: (counts, offsets, shifted + self.origin.centre.reshape(self.shape))}
        return self._means[training]

    def scatter(self, index: int) -> Array:
        """(channel, frequency, frequency) for the band side; (1, time, time) for the time side."""
        number, places = self.addresses[index]
        counts, _, mean = self.means(index)
        shifted = self.along(index, (mean - self.origin.centre.reshape(self.shape))[None])
        total = np.zeros(self.terms[number][places[0]].shape)
        for place in places:
            total += self.terms[number][place]
        scatter: Array = total / self.origin.gain**2 - counts.sum() * products(shifted)
        return scatter

    def along(self, index: int, cubes: Array) -> Array:
        """Cubes (n, channel, frequency, time) as the vectors that `scatter(index)` is the scatter of."""
        item = self.wanted[index]
        return _arrange(cubes, item.side, item.basis)[:, :, item.mask]


def _arrange(cubes: Array, side: str, basis: Array | None) -> Array:
    """(channel or 1, n, other axis, this axis)."""
    if side == "time":
        return cubes.reshape(1, len(cubes), -1, cubes.shape[-1])
    if basis is not None:
        cubes = (cubes.reshape(-1, len(basis)) @ basis.astype(cubes.dtype)).reshape(*cubes.shape[:3], -1)
    return np.ascontiguousarray(cubes.transpose(1, 0, 3, 2))


def products(vectors: Array) -> Array:
    """(channel, n, m, d) to the sum of outer products (channel, d, d)."""
    flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
    return np.array([matrix.T @ matrix for matrix in flat])


def _summarise(
    origin: Origin,
    group: Array,
    cells: Array,
    cell_count: int,
    plans: list[tuple[str, Array | None, list[Term]]],
    part: Cubes,
) -> tuple[Array, list[list[Array]]]:
    _, channels, bands, times = part.shape
    shapes = {"band": (channels, bands, bands), "time": (1, times, times)}
    sums = np.zeros((cell_count, channels * bands, times))
    totals = [[np.zeros(shapes[side], np.float32) for _ in terms] for side, _, terms in plans]
    for index, block in part.blocks():
        used = group[index] >= 0
        if not used.any():
            continue
        shifted = origin.shift(block if used.all() else block[used])
        groups = group[index[used]]
        for cell, values in zip(cells[index[used]], shifted, strict=True):
            sums[cell] += values
        for (side, basis, terms), results in zip(plans, totals, strict=True):
            vectors = _arrange(part.as_cubes(shifted), side, basis)
            for (positions, member), result in zip(terms, results, strict=True):
                segments = np.flatnonzero(member[groups])
                if len(segments):
                    result += products(vectors[:, segments[:, None], positions])
    return sums, totals


def band_correlations(cubes: Cubes, folding: Folding, trainings: Sequence[Training]) -> list[Array]:
    """For each training set, the correlations (channel, frequency, frequency) between bands."""
    instants = np.ones(cubes.shape[3], bool)
    scatters = Scatters(
        cubes, folding, [ScatterRequest("band", training, instants) for training in trainings]
    )
    correlations = []
    for index in range(len(trainings)):
        scatter = scatters.scatter(index)
        size = np.sqrt(np.maximum(np.diagonal(scatter, axis1=1, axis2=2), 1e-300))
        correlations.append((scatter / size[:, :, None] / size[:, None, :]).astype(np.float32))
    return correlations
