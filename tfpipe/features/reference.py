"""Typical features of the training segments, to replace a bad channel's and to detect novel segments."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.context import Context
from tfpipe.features.ranks import median, ranked_columns

Reference = dict[str, Array]
"""The "typical" value and the "spread" of each feature, and the "limit" of a segment's distance from them.
The "centre" is the typical cube in its context, and "levels" are the typical power by band and time. An
explanation compares a segment with those two."""
FEWEST_GOOD_CHANNELS = 3
"""With fewer, their median says too little about a bad channel."""
LARGEST_SCORE = 10
"""Standard deviations. No one feature counts for more."""
MARGIN = 1.5
"""The limit is this times the 99th percentile of the training distances, and at least LEAST_LIMIT."""
LEAST_LIMIT = 2.0


def typical_of(values: Array, matrices: bool) -> Array:
    """The median of `values` (n, ...). Matrices take the mean, which is positive definite."""
    return np.asarray(values.mean(axis=0) if matrices else median(values))


def reference_of(features: Array, matrices: bool) -> Reference:
    """From some training segments (n, d)."""
    reference = {
        "typical": typical_of(features, matrices),
        "spread": features.std(axis=0, dtype=float).astype(np.float32),
    }
    limit = max(LEAST_LIMIT, MARGIN * float(np.quantile(_distances(features, reference), 0.99)))
    return reference | {"limit": np.array(limit)}


def _distances(features: Array, reference: Reference) -> Array:
    varies = reference["spread"] > 1e-6 * np.abs(reference["typical"])
    with np.errstate(over="ignore"):
        scores = (features - reference["typical"])[:, varies] / reference["spread"][varies]
    return np.asarray(
        np.sqrt(np.square(scores.clip(-LARGEST_SCORE, LARGEST_SCORE)).sum(axis=1) / max(varies.sum(), 1))
    )


def unfamiliar(features: Array, reference: Reference) -> Array:
    """Which segments (n,) lie well beyond the training segments, in root mean square standard scores."""
    return np.asarray(_distances(features, reference) > reference["limit"])


def without_channels(features: Array, bad: Array, typical: Array, context: Context) -> Array:
    """`features` (n, d), in which nothing comes from the `bad` channels (n, channel) any more.

    A bad channel gets its typical features, moved by the good channels' median difference from theirs.
    Features that mix the channels become typical, except for covariances, which can be completed.
    """
    features = features.copy() if bad.any() else features
    columns = context.by_channel
    by_pattern: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(bad.any(axis=1)).tolist():
        by_pattern.setdefault(bad[row].tobytes(), []).append(row)
    for rows in by_pattern.values():
        pattern = bad[rows[0]]
        if context.matrices:
            shape = (-1, len(pattern), len(pattern))
            matrices = _completed(features[rows].reshape(len(rows), *shape), pattern, typical.reshape(shape))
            features[rows] = matrices.reshape(len(rows), -1)
            continue
        good = columns[:, ~pattern]
        values = features[rows]
        others = np.delete(np.arange(context.width), good.ravel())
        values[:, others] = typical[others]
        if (count := good.shape[1]) >= FEWEST_GOOD_CHANNELS:
            expected = typical[columns[:, pattern].T]
            middles = ranked_columns(values - typical, good, ((count - 1) // 2, count // 2))
            moved = expected + middles.mean(axis=1, keepdims=True)
            lowest = np.minimum(
                expected, ranked_columns(values, good, [0])
            )  # a power must not become negative
            values[:, columns[:, pattern].T] = np.maximum(moved, lowest)
        features[rows] = values
    return features


def _completed(matrices: Array, bad: Array, typical: Array) -> Array:
    """Covariances (n, octave, channel, channel), in which a bad channel follows the others as usual."""
    typical = typical.astype(float)
    good = ~bad
    among = typical[:, good][:, :, good]
    mixing = np.linalg.solve(among, typical[:, good]).mT  # (octave, channel, good channel)
    observed = matrices[:, :, good][..., good]
    level = np.median(observed.diagonal(0, 2, 3) / among.diagonal(0, 1, 2), axis=-1)[..., None, None]
    unexplained = (typical - mixing @ typical[:, good]) * np.outer(bad, bad)
    return np.asarray(mixing @ observed @ mixing.mT + level * unexplained)
