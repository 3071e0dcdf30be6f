"""Missing samples and flat padding."""

import numpy as np

from tfpipe.core.arrays import Array


def long_runs(mask: Array, least: int) -> Array:
    """`mask` (n,) with only its runs of `least` or more true values left."""
    kept = np.zeros(len(mask), bool)
    if np.count_nonzero(mask) >= least:
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges[edges[:, 1] - edges[:, 0] >= least]:
            kept[first:last] = True
    return kept


def bridge(samples: Array, longest: int) -> tuple[Array, Array]:
    """Fill what is not finite in `samples` (channels, n) with straight lines.

    Returns the finite samples, and a mask (n,) of the gaps of more than `longest` samples in any channel.
    """
    missing = np.zeros(samples.shape[1], bool)
    finite = np.isfinite(samples)
    if finite.all():
        return samples, missing
    samples = samples.copy()
    for row, good in zip(samples, finite, strict=True):
        if not good.any():
            row[:] = 0
            missing[:] = True
        elif not good.all():
            row[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), row[good])
            missing |= long_runs(~good, longest + 1)
    return samples, missing


def flat_stretches(samples: Array, least: int) -> Array:
    """A mask (n,) of where every channel of `samples` (channels, n) keeps its value for `least` samples."""
    flat = np.zeros(samples.shape[1], bool)
    probes = samples[0, :: max(1, least // 4)]  # a flat stretch holds three of these in a row
    alike = probes[1:] == probes[:-1]
    if least > 3 and not (alike[1:] & alike[:-1]).any():
        return flat
    repeats = long_runs((samples[:, 1:] == samples[:, :-1]).all(axis=0), least - 1)
    flat[1:] = repeats
    flat[:-1] |= repeats
    return flat


def any_between(mask: Array, firsts: Array, lasts: Array) -> Array:
    """Whether `mask` (n,) is true anywhere in each range [first, last)."""
    if not mask.any():
        return np.zeros(len(firsts), bool)
    counts = np.concatenate([[0], np.cumsum(mask)])
    return np.asarray(counts[np.clip(lasts, 0, len(mask))] > counts[np.clip(firsts, 0, len(mask))])
