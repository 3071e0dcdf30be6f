"""2D and functional PCA and PLS: one basis for the bands of each channel, and one for time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy.fft
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Shape
from tfpipe.core.errors import InputError
from tfpipe.learn.reduce.directions import count, leading, leading_of_rows, most_pls, pls, signs
from tfpipe.learn.reduce.projections import MatrixProjection
from tfpipe.learn.reduce.request import ComponentOptions, Components, Fit, Request
from tfpipe.learn.reduce.scatter import ScatterRequest, Scatters


class Pca2d(ComponentOptions):
    """The base of the reducers with one basis for the bands and one for time."""

    time_components: Components | None = None

    @property
    def by_means(self) -> bool:
        """Whether PLS sees only the class means, averaged over the other axis."""
        return False


class Pls2d(Pca2d):
    supervised = True
    pls_target: Literal["matrices", "means"] = "matrices"

    @property
    def by_means(self) -> bool:
        return self.pls_target == "means"


class Functional(Pca2d):
    """Functional PCA: the time basis is a fixed one, cut short."""

    basis: Literal["cosine", "polynomial"] = "cosine"
    truncation: float = Field(default=0.005, gt=0, lt=1)


class FunctionalPls(Functional, Pls2d):
    supervised = True


@lru_cache(maxsize=8)
def time_basis(name: str, size: int) -> Array:
    """Orthonormal columns (size, size), from slow to fast: cosines (DCT-II) or discrete polynomials."""
    if name == "cosine":
        cosines: Array = scipy.fft.idct(np.eye(size), norm="ortho", axis=0)
        return cosines
    grid = np.linspace(-1, 1, size)
    basis = np.zeros((size, size))
    basis[:, 0] = size**-0.5
    for degree in range(1, size):
        column = grid * basis[:, degree - 1]
        for _ in range(2):  # once leaves rounding errors that grow with the degree
            column -= basis[:, :degree] @ (basis[:, :degree].T @ column)
        basis[:, degree] = column / np.linalg.norm(column)
    return basis


def request_bytes(shape: Shape, request: Request[Pca2d]) -> int:
    _, channels, bands, times = shape
    return 4 * (times**2 + (channels * bands**2 if request.mask.shape[2] > 1 else 0))


def working_bytes(shape: Shape, reduction: Pca2d, groups: int, classes: int) -> int:
    """Each group's scatter matrices and class sums, from two parts of the segments while they are merged."""
    _, channels, bands, times = shape
    return 8 * groups * (times**2 + channels * bands**2 + classes * channels * bands * times)


@dataclass
class _Draft:
    """A fit whose time basis is known, and whose band bases are not yet."""

    request: int
    reductions: list[Any]
    times: Array
    """(time, p)"""
    time_counts: list[int]
    """The columns of `times` that each reduction takes."""


def fit_matrices(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Pca2d]], portable: bool
) -> list[list[Fit]]:
    _, channels, bands, times = cubes.shape
    kept = [np.broadcast_to(request.mask, (channels, bands, times)) for request in requests]
    if not all(_is_grid(request.mask) for request in requests):
        raise InputError(
            "2D and functional reducers need whole bands or instants. Set `select` to one of them."
        )
    kept_bands = [np.asarray(mask.any(axis=2)) for mask in kept]
    instants = [np.asarray(mask.any(axis=(0, 1))) for mask in kept]
    scatter_requests = [
        ScatterRequest("time", r.training, mask.ravel(), r.family)
        for r, mask in zip(requests, kept_bands, strict=True)
    ]
    if any(not isinstance(reduction, Functional) for request in requests for reduction in request.reductions):
        scatter_requests += [
            ScatterRequest("band", r.training, mask, r.family)
            for r, mask in zip(requests, instants, strict=True)
        ]
    first = Scatters(cubes, folding, scatter_requests)

    fits: list[list[Fit]] = [[] for _ in requests]
    functional: list[_Draft] = []
    for index in sorted(range(len(requests)), key=lambda index: requests[index].training):
        scatter = _submatrix(first.scatter(index)[0], instants[index])
        for reductions in _sharing_a_fit(requests[index].reductions):
            basis, time_counts = _time_directions(first, index, scatter, instants[index], reductions)
            draft = _Draft(index, reductions, _padded(basis, instants[index]), time_counts)
            if isinstance(reductions[0], Functional):
                functional.append(draft)
            else:
                fits[index].append(_finish(first, len(requests) + index, draft, kept_bands[index]))
    if functional:  # their band scatter depends on the time basis, and so takes a second pass
        del first
        second = Scatters(cubes, folding, _coefficient_scatters(functional, requests, instants))
        for index, draft in enumerate(functional):
            fits[draft.request].append(_finish(second, index, draft, kept_bands[draft.request]))
    return fits


def _submatrix(scatter: Array, kept: Array) -> Array:
    return scatter if kept.all() else scatter[kept][:, kept]


def _is_grid(mask: Array) -> bool:
    """Whether the mask keeps the same instants of each kept band."""
    if mask.shape[1] == 1 or mask.shape[2] == 1:
        return True
    return bool((mask == (mask.any(axis=2, keepdims=True) & mask.any(axis=(0, 1)))).all())


def _sharing_a_fit(reductions: Sequence[Pca2d]) -> list[list[Pca2d]]:
    """Components are nested; but a functional band basis depends on where the time basis is cut."""
    groups: dict[Pca2d, list[Pca2d]] = {}
    for reduction in reductions:
        nested = ["components"] if isinstance(reduction, Functional) else ["components", "time_components"]
        groups.setdefault(reduction.model_copy(update=dict.fromkeys(nested, 1)), []).append(reduction)
    return list(groups.values())


def _padded(basis: Array, kept: Array) -> Array:
    """The `basis` of the `kept` (bool) rows, with zeros in the others."""
    full = np.zeros((len(kept), basis.shape[1]))
    full[kept] = basis
    return full


def _time_directions(
    scatters: Scatters, index: int, scatter: Array, instants: Array, reductions: list[Pca2d]
) -> tuple[Array, list[int]]:
    """The basis (kept instant, p) that the reductions share, and how many of its columns each takes."""
    first = reductions[0]
    if not isinstance(first, Functional):
        counts, offsets, _ = scatters.means(index)
        vectors = scatters.along(index, offsets)[0][..., instants] if first.supervised else None
        asked = [reduction.time_components or reduction.components for reduction in reductions]
        return _directions(scatter, vectors, counts, first.by_means, asked)
    basis = time_basis(first.basis, len(scatter))
    product = scipy.fft.dct(scatter, norm="ortho") if first.basis == "cosine" else scatter @ basis
    power = np.einsum("tp,tp->p", basis, product)
    if first.time_components is not None:
        size = count(first.time_components, power, power.sum())
    else:  # up to the first coefficient after the largest that has next to none of its power
        weak = np.flatnonzero(
            (power < first.truncation * power.max()) & (np.arange(len(power)) > power.argmax())
        )
        size = int(weak[0]) if len(weak) else len(power)
    return basis[:, :size], [size] * len(reductions)


def _coefficient_scatters(
    drafts: list[_Draft], requests: Sequence[Request[Pca2d]], instants: list[Array]
) -> list[ScatterRequest]:
    """Drafts whose bases are prefixes of one another get the same array, and so share their products."""
    keys = [(draft.reductions[0].basis, instants[draft.request].tobytes()) for draft in drafts]
    widest: dict[tuple[str, bytes], Array] = {}
    for key, draft in sorted(zip(keys, drafts, strict=True), key=lambda pair: pair[1].times.shape[1]):
        widest[key] = draft.times
    scatter_requests = []
    for key, draft in zip(keys, drafts, strict=True):
        size = draft.times.shape[1]
        mask = np.arange(widest[key].shape[1]) < size
        family = (requests[draft.request].family, draft.reductions[0].time_components)
        scatter_requests.append(
            ScatterRequest("band", requests[draft.request].training, mask, family, widest[key])
        )
    return scatter_requests


def _directions(
    scatter: Array, offsets: Array | None, counts: Array, by_means: bool, asked: list[float]
) -> tuple[Array, list[int]]:
    """An orthonormal basis, and its size for each of `asked`. PLS takes class `offsets` (class, m, d)."""
    least = 1 if offsets is None else int(np.count_nonzero(counts)) - 1
    if offsets is not None and by_means:
        cross = (counts[:, None] * offsets.sum(axis=1)).T
        basis, _, explained = pls(scatter, cross, most_pls(asked))
        total = explained.sum()
    elif offsets is not None:  # X'Y Y'X, with a response for each class and position on the other axis
        rows = (counts[:, None, None] * offsets).reshape(-1, offsets.shape[-1])
        explained, basis = leading_of_rows(rows, asked, least)
        total = np.vdot(rows, rows)
    else:
        explained, basis = leading(scatter, asked, least)
        total = np.trace(scatter)
    sizes = [count(value, explained, total, least) for value in asked]
    basis = basis[:, : max(sizes)]
    return basis * signs(basis), sizes


def _finish(scatters: Scatters, index: int, draft: _Draft, kept_bands: Array) -> Fit:
    """Fit each channel's band basis to the band scatter `index`. `kept_bands` is (channel, frequency)."""
    first = draft.reductions[0]
    asked = [reduction.components for reduction in draft.reductions]
    counts, offsets, mean = scatters.means(index)
    scatter = scatters.scatter(index)
    vectors = scatters.along(index, offsets) if first.supervised else None
    bases = {}
    sizes = {}
    for channel in np.flatnonzero(kept_bands.any(axis=1)):
        kept = kept_bands[channel]
        kept_scatter = _submatrix(scatter[channel], kept)
        kept_offsets = None if vectors is None else vectors[channel][..., kept]
        basis, sizes[channel] = _directions(kept_scatter, kept_offsets, counts, first.by_means, asked)
        bases[channel] = _padded(basis, kept)
    bands = np.zeros((*kept_bands.shape, max(basis.shape[1] for basis in bases.values())), np.float32)
    for channel, basis in bases.items():
        bands[channel, :, : basis.shape[1]] = basis
    channels, rank = np.nonzero(bands.any(axis=1))
    projection = MatrixProjection(bands, draft.times.astype(np.float32), np.zeros((), np.float32))
    projection = replace(projection, offset=projection(mean[None].astype(np.float32))[0])
    columns = {}
    for number, reduction in enumerate(draft.reductions):
        band_kept = rank < np.array([sizes[channel][number] for channel in channels])
        time_kept = np.arange(draft.times.shape[1]) < draft.time_counts[number]
        columns[reduction] = np.flatnonzero(np.outer(band_kept, time_kept))
    return Fit(projection, columns, len(projection.offset))
