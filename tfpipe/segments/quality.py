"""The quality of a signal: missing samples, padding, and channels that are flat, clipped or far out."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tfpipe.core.arrays import Array

VERDICTS = ("good", "flat", "clipped", "out of range", "marked bad")
GOOD, FLAT, CLIPPED, OUT_OF_RANGE, MARKED = range(len(VERDICTS))
QUALITY = np.dtype([("fault", "u1"), ("level", "<f2")])
"""A channel's fault in one segment, and log2 of its standard deviation. A level of NaN is unknown."""
PARTS = 8
PART_SAMPLES = 32
"""A channel is flat if a quarter of the segment's parts are constant. Slow channels have fewer parts."""
CLIPPED_SHARE = 0.02
FEWEST_CLIPPED = 4
RANGE_FACTOR = 30
"""A seizure can have 20 times the amplitude of its background."""
RANGE_DEVIATIONS = 5
"""Median absolute deviations of the level. They widen the range where gains differ from record to record."""
SHORTEST_PART = 0.2
"""Of a segment. A record under a quarter of it is skipped, and gaps may take a fifth of the rest."""
FEWEST_MIRRORED = 8  # samples; fewer may agree by chance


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


def faults(samples: Array) -> Array:
    """GOOD, FLAT or CLIPPED for each channel of one segment (channels, n), as it was recorded."""
    codes = np.zeros(len(samples), np.uint8)
    count = samples.shape[1]
    least = max(FEWEST_CLIPPED, CLIPPED_SHARE * count)
    repeats = samples[:, 1:] == samples[:, :-1]
    if count < PART_SAMPLES or max(map(np.count_nonzero, repeats), default=0) < least:  # both faults repeat
        return codes
    parts = min(PARTS, count // PART_SAMPLES)
    edges = np.arange(parts) * count // parts
    tops, bottoms = np.maximum.reduceat(samples, edges, axis=1), np.minimum.reduceat(samples, edges, axis=1)
    codes[4 * (tops == bottoms).sum(axis=1) >= parts] = FLAT
    at_limit = (samples == tops.max(axis=1, keepdims=True)) | (samples == bottoms.min(axis=1, keepdims=True))
    for channel in np.flatnonzero((at_limit.sum(axis=1) > least) & (codes == GOOD)):
        codes[channel] = CLIPPED if _is_clipped(samples[channel], at_limit[channel], least) else GOOD
    return codes


def _is_clipped(samples: Array, at_limit: Array, least: float) -> bool:
    """A square wave, a held value and a coarsely rounded slow wave also stay at their extremes."""
    steps = np.abs(np.diff(samples))
    held = at_limit[1:] & at_limit[:-1]
    arriving = steps[at_limit[1:] != at_limit[:-1]]
    between = steps[~(at_limit[1:] | at_limit[:-1])]
    if np.count_nonzero(held & (steps == 0)) < least or 2 * np.count_nonzero(between) <= len(between):
        return False
    levels = np.unique(samples)
    if len(levels) <= 16:
        return False
    resolution = np.median(np.diff(levels)) if len(levels) < len(between) / 2 else 0
    return bool(np.median(arriving) > 1.5 * resolution)


def quality_of(signals: Array, fault_codes: Array | None = None) -> Array:
    """QUALITY (n, channel) of `signals` (n, channel, samples), whose `fault_codes` may be known already."""
    quality = np.zeros(signals.shape[:2], QUALITY)
    quality["fault"] = (
        np.reshape([faults(segment) for segment in signals], quality.shape)
        if fault_codes is None
        else fault_codes
    )
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        quality["level"] = np.nan_to_num(np.log2(signals.std(axis=2)), nan=128, posinf=128, neginf=-128)
    return quality


def unpacked(packed: Iterable[bytes], channels: int) -> Array:
    """QUALITY (n, channel) from the bytes of each segment. Those of an older store are empty."""
    unknown = np.array([(GOOD, np.nan)] * channels, QUALITY).tobytes()
    return np.frombuffer(b"".join(segment or unknown for segment in packed), QUALITY).reshape(-1, channels)


@dataclass(frozen=True)
class ChannelNorms:
    """Each channel's `lowest` and `highest` usual level; it is `reliable` if it is mostly good."""

    lowest: Array
    highest: Array
    reliable: Array

    @classmethod
    def of(cls, quality: Array) -> "ChannelNorms":
        good = quality["fault"] == GOOD
        levels = np.where(good, quality["level"].astype(np.float32), np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a channel that is never good has no level
            median = np.nanmedian(levels, axis=0)
            deviation = np.nanmedian(np.abs(levels - median), axis=0)
        reach = np.maximum(np.float32(np.log2(RANGE_FACTOR)), RANGE_DEVIATIONS * deviation)
        return cls(median - reach, median + reach, 2 * good.sum(axis=0) > len(good))

    def verdicts(self, quality: Array) -> Array:
        """Indices (n, channel) into VERDICTS."""
        far = (quality["level"] < self.lowest) | (quality["level"] > self.highest)
        return np.where(far & (quality["fault"] == GOOD), np.uint8(OUT_OF_RANGE), quality["fault"])

    def replaceable(self, quality: Array) -> Array:
        """Which channels (n, channel) are bad, while others can stand in for them.

        What most channels share, short of being flat, may be the event itself. A channel that is mostly bad
        is so by nature, as an oximeter's is flat.
        """
        verdicts = self.verdicts(quality)
        dead = np.isin(verdicts, (FLAT, MARKED))
        shared = 2 * ((verdicts != GOOD) & ~dead).sum(axis=1, keepdims=True) > verdicts.shape[1]
        bad = self.reliable & np.where(shared, dead, verdicts != GOOD)
        return np.asarray(bad & ~bad.all(axis=1, keepdims=True))


def without_mirror(signal: Array) -> Array:
    """The start of `signal` (samples,) of which the rest is the exact reflection; all of it if none is."""
    count = len(signal)
    first = max(int(SHORTEST_PART * count) - 1, FEWEST_MIRRORED)
    ends = 1 + np.flatnonzero(signal[:-2] == signal[2:])
    ends = ends[(ends >= first) & (ends < count - FEWEST_MIRRORED)]
    distance = 2
    while len(ends) and distance < count:
        reach = np.minimum(distance, np.minimum(ends, count - 1 - ends))
        ends = ends[signal[ends - reach] == signal[ends + reach]]
        distance += 1 + distance // 2
    # Only a signal that is flat nearly everywhere leaves more than a few.
    for end in ends[:8]:
        if np.array_equal(np.pad(signal[: end + 1], (0, count - end - 1), mode="reflect"), signal):
            return signal[: end + 1]
    return signal
