"""The sorting networks, against NumPy's sort."""

import numpy as np
import pytest

from tfpipe.features.ranks import TILE, median, ranked_columns


def values_with_ties(*shape):
    values = np.random.default_rng(0).normal(size=shape).round(1).astype(np.float32)
    values.flat[::17] = np.inf
    return values


@pytest.mark.parametrize("channels", [1, 2, 3, 8, 19, 33, 64, 130])
def test_the_ranks_among_each_features_columns(channels):
    values = values_with_ties(5, 40 * channels + 3)
    columns = np.random.default_rng(1).permutation(40 * channels).reshape(40, channels)
    expected = np.sort(values[:, columns]).swapaxes(1, 2)
    for ranks in (range(channels), [channels // 2], [channels - 1, 0]):
        np.testing.assert_array_equal(ranked_columns(values, columns, ranks), expected[:, ranks])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 2, 15, 64, 254, 255])
def test_the_median(count, dtype):
    values = values_with_ties(count, 2, TILE + 5).astype(dtype)
    np.testing.assert_array_equal(median(values), np.median(values, axis=0), strict=True)
