"""Order statistics over a few rows of many columns: over the channels, or over a baseline's segments.

NumPy would sort each short column by itself. A sorting network compares whole rows, which vectorises.
It works on the bits of floats as integers: an exchange of floats compiles to masked stores, which are slow.
"""

from collections.abc import Sequence
from functools import cache

import numba
import numpy as np

from tfpipe.core.arrays import Array

TILE = 224
"""Columns that go through the network together."""


def ranked_columns(values: Array, columns: Array, ranks: Sequence[int]) -> Array:
    """(n, rank, feature): for each feature of `values` (n, d), those `ranks` among its `columns`.

    `columns` is (feature, channel). Rank 0 is the lowest.
    """
    bits = _bits(values)
    ranked = np.empty((len(values), len(ranks), len(columns)), bits.dtype)
    by_channel = np.ascontiguousarray(columns.T, np.uint32)
    _rank_columns(bits, by_channel, _network(len(by_channel), tuple(ranks)), np.array(ranks), ranked)
    return ranked.view(values.dtype)


def median(values: Array) -> Array:
    """Of floats, along the first axis."""
    bits = _bits(values.reshape(len(values), -1))
    ranks = (len(values) - 1) // 2, len(values) // 2
    ranked = np.empty((2, bits.shape[1]), bits.dtype)
    _rank_rows(bits, _network(len(values), ranks), np.array(ranks), ranked)
    lower, upper = ranked.view(values.dtype)
    return np.asarray((lower + upper) / 2).reshape(values.shape[1:])


def _bits(values: Array) -> Array:
    bits = np.ascontiguousarray(values).view(f"i{values.itemsize}")
    bits.flags.writeable = False  # one type of array, and so one compilation
    return bits


@cache
def _network(count: int, ranks: tuple[int, ...]) -> Array:
    """The pairs (n, 2) of Batcher's odd-even merge sort of `count` rows that bear on the `ranks`."""
    pairs = []
    for merged in (2**power for power in range((count - 1).bit_length())):
        for gap in (merged >> shift for shift in range(merged.bit_length())):
            for first in range(gap % merged, count - gap, 2 * gap):
                pairs += [
                    (low, low + gap)
                    for low in range(first, min(first + gap, count - gap))
                    if low // (2 * merged) == (low + gap) // (2 * merged)
                ]
    needed = set(ranks)
    kept = []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.intp).reshape(-1, 2)


@numba.njit(cache=True, nogil=True)
def _flip(bits: Array, magnitude: int) -> None:
    """Invert the `magnitude` bits of negative floats, so that they sort as integers. It undoes itself."""
    for column in range(len(bits)):
        bits[column] ^= magnitude & -(bits[column] < 0)


@numba.njit(cache=True, nogil=True)
def _rank_tile(tile: Array, pairs: Array, ranks: Array, ranked: Array, first: int) -> None:
    """Put the `ranks` of each column of `tile` into `ranked` (rank, column), from the column `first` on."""
    magnitude = np.iinfo(tile.dtype).max
    _flip(tile.reshape(-1), magnitude)
    for pair in range(len(pairs)):
        lower = np.uintp(pairs[pair, 0])
        upper = np.uintp(pairs[pair, 1])
        for column in range(tile.shape[1]):
            one = tile[lower, column]
            other = tile[upper, column]
            tile[lower, column] = min(one, other)
            tile[upper, column] = max(one, other)
    width = min(tile.shape[1], ranked.shape[1] - first)
    for number in range(len(ranks)):
        target = ranked[number, first : first + width]
        for column in range(width):
            target[column] = tile[ranks[number], column]
        _flip(target, magnitude)


@numba.njit(cache=True, nogil=True)
def _rank_columns(bits: Array, by_channel: Array, pairs: Array, ranks: Array, ranked: Array) -> None:
    channels, features = by_channel.shape
    tile = np.zeros((channels, -(-features // 32) * 32), bits.dtype)
    for row in range(len(bits)):
        for channel in range(channels):
            for feature in range(features):
                tile[channel, feature] = bits[row, by_channel[channel, feature]]
        _rank_tile(tile, pairs, ranks, ranked[row], 0)


@numba.njit(cache=True, nogil=True)
def _rank_rows(bits: Array, pairs: Array, ranks: Array, ranked: Array) -> None:
    tile = np.zeros((len(bits), TILE), bits.dtype)
    for first in range(0, bits.shape[1], TILE):
        for row in range(len(bits)):
            source = bits[row, first : first + TILE]
            for column in range(len(source)):
                tile[row, column] = source[column]
        _rank_tile(tile, pairs, ranks, ranked, first)
