"""Band and time scatter matrices of many training sets and selections, gathered in one pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.learn.reduce.request import Origin, share_out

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
        total: Array = self.terms[number][places[0]].copy()
        for place in places[1:]:
            total += self.terms[number][place]
        scatter: Array = total.astype(float)
        scatter /= self.origin.gain**2
        scatter -= products(np.sqrt(counts.sum()) * shifted)
        return scatter

    def along(self, index: int, cubes: Array) -> Array:
        """Cubes (n, channel, frequency, time) as the vectors that `scatter(index)` is the scatter of."""
        item = self.wanted[index]
        return _arrange(cubes, item.side, item.basis)[:, :, item.mask]


def _arrange(cubes: Array, side: str, basis: Array | None) -> Array:
    """(channel or 1, n, other axis, this axis)."""
    if side == "time":
        return cubes.reshape(1, len(cubes), -1, cubes.shape[-1])
    return (cubes if basis is None else _coefficients(cubes, basis)).transpose(1, 0, 3, 2)


def _coefficients(cubes: Array, basis: Array) -> Array:
    product: Array = cubes.reshape(-1, len(basis)) @ basis.astype(cubes.dtype)
    return product.reshape(*cubes.shape[:3], -1)


def products(vectors: Array) -> Array:
    """(channel, n, m, d) to the sum of outer products (channel, d, d)."""
    flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
    return np.asarray(flat.transpose(0, 2, 1) @ flat)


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
        used = np.flatnonzero(group[index] >= 0)
        used = used[np.argsort(group[index[used]], kind="stable")]  # so that a group's segments lie together
        if not len(used):
            continue
        shifted, groups = origin.shift(block[used], in_place=True), group[index[used]]
        for cell, values in zip(cells[index[used]], shifted, strict=True):
            sums[cell] += values
        for (side, basis, terms), results in zip(plans, totals, strict=True):
            cubes = part.as_cubes(shifted) if basis is None else _coefficients(part.as_cubes(shifted), basis)
            for (positions, member), result in zip(terms, results, strict=True):
                if len(segments := np.flatnonzero(member[groups])):
                    _add_products(result, cubes, side, segments, positions)
    return sums, totals


def _add_products(total: Array, cubes: Array, side: str, segments: Array, positions: Array) -> None:
    """Values are copied in whole runs along time where that can be done, and never turned about."""
    if side == "time":
        rows = _some(cubes.reshape(len(cubes), -1, cubes.shape[-1]), segments, positions)
        total += products(rows[None])
        return
    for channel, own in enumerate(total):
        by_band = _some(cubes[:, channel].transpose(1, 0, 2), np.arange(cubes.shape[2]), segments)
        columns = by_band[..., _as_run(positions)].reshape(len(own), -1)
        own += columns @ columns.T


def _as_run(places: Array) -> Array | slice:
    """Rising `places` as a slice, if they have no gap."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places


def _some(values: Array, first: Array, second: Array) -> Array:
    one, other = _as_run(first), _as_run(second)
    are_scattered = not isinstance(one, slice) and not isinstance(other, slice)
    return values[first[:, None], second] if are_scattered else values[one, other]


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
