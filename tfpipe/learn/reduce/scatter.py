"""Band and time scatter matrices of many training sets and selections, gathered in one pass."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.learn.reduce.request import Origin, split_masks

Side = Literal["band", "time"]
Term = tuple[Array, Array]
"""One partial sum: positions on the other axis, and the groups (bool) of the segments to sum over."""
Plan = tuple[Side, Array | None, list[Term]]
"""The terms of all requests that have one side and one basis."""


@dataclass(frozen=True)
class ScatterRequest:
    """The scatter along one axis, of one training set, summed over what `mask` keeps of the other axis."""

    side: Side
    training: Training
    mask: Array
    """Flat: over the instants (or the columns of `basis`) for the band side, over the bands for time."""
    family: Hashable = None
    basis: Array | None = None
    """(time, p). The band scatter is then that of the coefficients on this basis."""


class Scatters:
    """For each request, the scatter about its training set's mean matrix, and the class means."""

    def __init__(self, cubes: Cubes, folding: Folding, requests: Sequence[ScatterRequest]) -> None:
        self.requests = requests
        self.shape = cubes.shape[1:]
        self.origin = Origin.near(cubes)
        group, self.member = folding.groups([request.training for request in requests])
        cells = folding.cells(group)
        self.counts = np.bincount(cells[cells >= 0], minlength=self.member.shape[1] * folding.classes)
        self.counts = self.counts.reshape(-1, folding.classes)

        alike: dict[tuple[str, int], list[int]] = {}
        for index, request in enumerate(requests):
            alike.setdefault((request.side, id(request.basis)), []).append(index)
        self.terms_of: dict[int, tuple[int, list[int]]] = {}
        """By request: the number of its plan, and those of the terms that add up to its scatter."""
        plans = [self._plan(number, indices) for number, indices in enumerate(alike.values())]
        summarise = partial(_summarise, self.origin, group, cells, self.counts.size, plans)
        self.sums, self.terms = cubes.total(summarise)
        self._means: dict[Training, tuple[Array, Array, Array]] = {}

    def _plan(self, number: int, indices: list[int]) -> Plan:
        """Shared pieces are summed per group of folds; what one request keeps alone, over its whole set."""
        requests = [self.requests[index] for index in indices]
        pieces, held, rests = split_masks([r.mask for r in requests], [r.family for r in requests])
        groups = self.member.shape[1]
        terms = [(piece, one_group) for piece in pieces for one_group in np.eye(groups, dtype=bool)]
        for index, shared, rest in zip(indices, held, rests, strict=True):
            numbers = [
                piece * groups + int(g) for piece in shared for g in np.flatnonzero(self.member[index])
            ]
            if len(rest):
                numbers.append(len(terms))
                terms.append((rest, self.member[index]))
            self.terms_of[index] = (number, numbers)
        return requests[0].side, requests[0].basis, terms

    def means(self, index: int) -> tuple[Array, Array, Array]:
        """Class counts, class means less the mean (class, channel, frequency, time), and the mean."""
        training = self.requests[index].training
        member = self.member[index]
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
        plan, numbers = self.terms_of[index]
        total: Array = self.terms[plan][numbers[0]].copy()
        for number in numbers[1:]:
            total += self.terms[plan][number]
        scatter: Array = total.astype(float)
        scatter /= self.origin.gain**2
        counts, _, mean = self.means(index)
        shifted = mean - self.origin.centre.reshape(self.shape)
        vectors = np.sqrt(counts.sum()) * self.along(index, shifted[None])[:, 0]
        scatter -= vectors.transpose(0, 2, 1) @ vectors  # from about the origin to about the mean
        return scatter

    def along(self, index: int, cubes: Array) -> Array:
        """Cubes (n, channel, frequency, time) as the vectors that `scatter(index)` is the scatter of.

        Returns (channel or 1, n, kept position on the other axis, this axis).
        """
        request = self.requests[index]
        cubes = _coefficients(cubes, request.basis)
        matrices = _columns(cubes, request.side, np.arange(len(cubes)), np.flatnonzero(request.mask))
        return np.array([columns.T.reshape(len(cubes), -1, len(columns)) for columns in matrices])


def _columns(cubes: Array, side: Side, segments: Array, positions: Array) -> Iterator[Array]:
    """Matrices (this axis, segment × position): one per channel for the band side, one in all for time.

    `segments` and `positions` rise. Time stays the innermost axis in memory, because transposing is slow.
    """
    rows = _as_slice(segments)
    kept = _as_slice(positions)
    if side == "band":
        for bands in cubes.transpose(1, 2, 0, 3):
            yield bands[:, rows][..., kept].reshape(len(bands), -1)
    else:
        bands = cubes.reshape(len(cubes), -1, cubes.shape[-1])
        chosen = bands[rows, kept] if isinstance(kept, slice) else bands[segments[:, None], kept]
        yield chosen.reshape(-1, cubes.shape[-1]).T


def _as_slice(indices: Array) -> Array | slice:
    """Rising `indices` as a slice if they have no gap, which spares a copy."""
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] == len(indices) - 1 else indices


def _coefficients(cubes: Array, basis: Array | None) -> Array:
    """Cubes (n, channel, frequency, time) on a `basis` (time, p) of their last axis, if there is one."""
    if basis is None:
        return cubes
    product: Array = cubes.reshape(-1, len(basis)) @ basis.astype(cubes.dtype)
    return product.reshape(*cubes.shape[:3], -1)


def _summarise(
    origin: Origin, group: Array, cells: Array, cell_count: int, plans: list[Plan], part: Cubes
) -> tuple[Array, list[list[Array]]]:
    """The sums (cell, band, time) of the shifted values, and the float32 products of each plan's terms."""
    _, channels, bands, times = part.shape
    shapes = {"band": (channels, bands, bands), "time": (1, times, times)}
    sums = np.zeros((cell_count, channels * bands, times))
    totals = [[np.zeros(shapes[side], np.float32) for _ in terms] for side, _, terms in plans]
    for index, block in part.blocks():
        used = np.flatnonzero(group[index] >= 0)
        used = used[np.argsort(group[index[used]], kind="stable")]  # so that a group's segments lie together
        if not len(used):
            continue
        shifted = origin.shift(block[used], in_place=True)
        groups = group[index[used]]
        for cell, values in zip(cells[index[used]], shifted, strict=True):
            sums[cell] += values
        for (side, basis, terms), results in zip(plans, totals, strict=True):
            cubes = _coefficients(part.as_cubes(shifted), basis)
            for (positions, member), result in zip(terms, results, strict=True):
                if len(segments := np.flatnonzero(member[groups])):
                    for channel, columns in enumerate(_columns(cubes, side, segments, positions)):
                        result[channel] += columns @ columns.T
    return sums, totals


def band_correlations(cubes: Cubes, folding: Folding, trainings: Sequence[Training]) -> list[Array]:
    """For each training set, the correlations (channel, frequency, frequency) between bands."""
    instants = np.ones(cubes.shape[3], bool)
    requests = [ScatterRequest("band", training, instants) for training in trainings]
    scatters = Scatters(cubes, folding, requests)
    correlations = []
    for index in range(len(trainings)):
        scatter = scatters.scatter(index)
        size = np.sqrt(np.maximum(np.diagonal(scatter, axis1=1, axis2=2), 1e-300))
        correlations.append((scatter / size[:, :, None] / size[:, None, :]).astype(np.float32))
    return correlations
