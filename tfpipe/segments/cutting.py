"""Whole records, windows, epochs and heart beats, cut from conditioned stretches in bounded batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.conditioning import Stretch
from tfpipe.segments.heartbeats import LONGEST_INTERVAL
from tfpipe.segments.quality import any_between, quality_of
from tfpipe.segments.settings import SegmentSettings

PIECE_VALUES = 2**21  # read, or handed on, at a time
PIECE_SECONDS = 900  # of windows, so that little has to be cut again when a recording grows
LEAST_PIECE = 2**16  # values, since each piece has a cost of its own
LEAST_GAP = 2**12  # samples that take as long to read as a further piece does to begin
TRIMMED_SHARE = 0.1  # of a whole record, at each end
# Why a segment is dropped.
MISSING = "missing samples"
FLAT = "flat signal"
BREAK = "break in the recording"
UNFINISHED_BEAT = "unfinished beat"
UNFINISHED_EPOCH = "unfinished epoch"


class Extent(NamedTuple):
    """A record's length, and the time of day at which it starts, if known; in seconds."""

    seconds: float
    time_of_day: float | None


@dataclass(frozen=True)
class Batch:
    """Segments of one record.

    `starts` (n,) are seconds on the record's clock, without context; `signals` (n, channels, samples) are
    float32 and finite; `dropped` counts by reason the segments that were left out. n may be 0.
    `quality` is (n, channels), as `quality_of` gives it.
    """

    starts: Array
    signals: Array
    dropped: dict[str, int]
    quality: Array
    extent: Extent | None = None
    beats: tuple[Array, Array] | None = None
    """The times of all the record's heart beats and the intervals that end there, if the study knows them."""
    site: str = ""
    """For a model that harmonises."""
    unsettled_from: float | None = None
    """Where its windows begin, if they could come out otherwise should the recording go on."""

    def take(self, rows: slice | Array) -> "Batch":
        return replace(self, starts=self.starts[rows], signals=self.signals[rows], quality=self.quality[rows])


def normalize(signals: Array, how: str) -> Array:
    """Centre each channel of `signals` (..., samples) and scale it to unit variance or unit peak."""
    if how == "none":
        return signals
    centred: Array = signals - signals.mean(axis=-1, keepdims=True)
    if how == "center":
        return centred
    size = centred.std(axis=-1) if how == "zscore" else np.abs(centred).max(axis=-1)
    # What a constant channel keeps after centring is rounding error, which must not be blown up.
    varies = size > 1e-12 * np.abs(signals[..., 0])
    return np.asarray(centred / np.where(varies, size, np.inf)[..., None])


def common_length(lengths: Sequence[int]) -> int:
    """The length that most share, else the median rounded down to 4, 5, 6 or 7 times a power of 2."""
    values, counts = np.unique(lengths, return_counts=True)
    if 2 * counts.max() > len(lengths):
        return int(values[counts.argmax()])
    median = max(1, sorted(lengths)[(len(lengths) - 1) // 2])
    rung = 1 << max(0, median.bit_length() - 3)
    return median // rung * rung


def cut_record(stretch: Stretch, samples: int, settings: SegmentSettings) -> Batch:
    """One segment of `samples`: the start of a longer stretch, or a shorter one padded by reflection."""
    piece = stretch.read(0, min(stretch.samples, samples))
    first, last = 0, len(piece.flat)
    bad = piece.flat | piece.missing
    if bad.any():
        lead, trail = int(bad.argmin()), int(bad[::-1].argmin())
        if max(lead, trail) <= TRIMMED_SHARE * last:
            first, last = lead, last - trail
        if bad[first:last].any():
            reason = MISSING if piece.missing[first:last].any() else FLAT
            return _batch(np.empty(0), np.empty((0, len(piece.values), samples)), [], {reason: 1})
    values = normalize(piece.values[:, first:last], settings.normalize)
    if last - first < samples:
        values = np.pad(values, [(0, 0), (0, samples - (last - first))], mode="reflect")
    start = stretch.start + first / stretch.sample_rate
    return _batch(np.array([start]), values[None], [piece.faults(first, last)], {})


def cut_windows(
    stretch: Stretch,
    samples: int,
    context: int,
    settings: SegmentSettings,
    *,
    broken: bool = False,
    only: Callable[[Array], Array] | None = None,
) -> Iterator[Batch]:
    """Windows of `samples`, of which `context` lie on each side, at the multiples of the step.

    Context beyond the ends of the stretch is its mirror image. `broken` says that the recording goes on
    after a break, so that the windows which run into it count as dropped. `only` picks windows by their
    starts.
    """
    rate = stretch.sample_rate
    step = settings.step or settings.span
    origin = stretch.start if stretch.is_trial else 0.0
    begin = stretch.start - origin - 0.49 / rate
    grid = np.arange(math.ceil(begin / step), math.ceil((begin + stretch.samples / rate) / step))
    starts = origin + grid * float(step)
    starts = starts[only(starts)] if only else starts
    firsts = np.rint((starts - stretch.start) * rate).astype(np.int64) - context
    fits = firsts + samples - context <= stretch.samples
    lost = {BREAK: int((~fits).sum())} if broken else {}
    starts = starts[fits]
    firsts = firsts[fits]
    # Windows that were picked may lie far apart, and what is between them need not be read.
    gaps = np.flatnonzero(np.diff(firsts) > 2 * stretch.margin + max(samples, step * rate) + LEAST_GAP) + 1
    longest = max(PIECE_SECONDS * rate, LEAST_PIECE / stretch.cost, 16 * stretch.margin)
    for near in np.split(np.arange(len(starts)), gaps):
        ranges = firsts[near], firsts[near] + samples
        batches = _cut(
            stretch, starts[near], ranges, samples=samples, settings=settings, lost=lost, longest=longest
        )
        yield from (replace(batch, unsettled_from=None) if broken else batch for batch in batches)
        lost = {}


def cut_beats(stretch: Stretch, marks: Array, samples: int, settings: SegmentSettings) -> Iterator[Batch]:
    """Beats from each of `marks` (sorted seconds) to the next, cropped or padded to `samples`."""
    rate = stretch.sample_rate
    marks = marks[(marks >= stretch.start) & (marks <= stretch.start + stretch.samples / rate)]
    edges = np.rint((marks - settings.before - stretch.start) * rate).astype(np.int64)
    complete = (
        (edges[:-1] >= 0) & (np.diff(edges) > 1) & (np.diff(marks) <= max(LONGEST_INTERVAL, settings.span))
    )
    firsts = edges[:-1][complete]
    lasts = np.minimum(edges[1:][complete], firsts + samples)
    lost = {UNFINISHED_BEAT: len(marks) - len(firsts)}
    starts = stretch.start + firsts / rate
    yield from _cut(stretch, starts, (firsts, lasts), samples=samples, settings=settings, lost=lost)


def cut_epochs(stretch: Stretch, onsets: Array, samples: int, settings: SegmentSettings) -> Iterator[Batch]:
    """An epoch of `samples` for each of `onsets` (sorted seconds) that lies in the stretch."""
    rate = stretch.sample_rate
    positions = np.rint((onsets - stretch.start) * rate)
    starts = onsets[(positions >= 0) & (positions < stretch.samples)] - settings.before
    firsts = np.rint((starts - stretch.start) * rate).astype(np.int64)
    complete = (firsts >= 0) & (firsts + samples <= stretch.samples)
    lost = {UNFINISHED_EPOCH: int((~complete).sum())}
    starts = starts[complete]
    firsts = firsts[complete]
    yield from _cut(
        stretch, starts, (firsts, firsts + samples), samples=samples, settings=settings, lost=lost
    )


def _cut(
    stretch: Stretch,
    starts: Array,
    ranges: tuple[Array, Array],
    *,
    samples: int,
    settings: SegmentSettings,
    lost: dict[str, int],
    longest: float = math.inf,
) -> Iterator[Batch]:
    """The sample `ranges` [first, last), each padded with its mean to `samples`.

    `lost` counts the segments that are dropped already. It goes into the first batch. A piece has at most
    the `longest` number of samples, unless one segment has more.
    """
    firsts, lasts = ranges
    most = PIECE_VALUES / stretch.cost
    reach = min(most, longest)
    if not len(firsts) and any(lost.values()):
        yield _batch(starts, np.empty((0, len(stretch.read(0, 1).values), samples)), [], lost)
    done = 0
    while done < len(firsts):
        within_reach = int(np.searchsorted(lasts, firsts[done] + reach))
        group = slice(done, max(done + 1, min(within_reach, done + int(most // samples))))
        low, high = int(firsts[done]), int(lasts[group].max())
        piece = stretch.read(max(low, 0), min(high, stretch.samples))
        inside = firsts[group] - max(low, 0), lasts[group] - max(low, 0)
        missing = any_between(piece.missing, *inside)
        flat = any_between(piece.flat, *inside) & ~missing
        good = ~(missing | flat)
        values = piece.values
        if low < 0 or high > stretch.samples:
            values = np.pad(values, [(0, 0), (max(0, -low), max(0, high - stretch.samples))], mode="reflect")
        signals = np.empty((int(good.sum()), len(values), samples), np.float32)
        with np.errstate(over="ignore"):
            for signal, first, last in zip(signals, firsts[group][good], lasts[group][good], strict=True):
                part = normalize(values[:, first - low : last - low], settings.normalize)
                signal[:, : last - first] = part
                if last - first < samples:
                    signal[:, last - first :] = part.mean(axis=1, keepdims=True)
        faults = [piece.faults(*ends) for ends in zip(inside[0][good], inside[1][good], strict=True)]
        dropped = lost | {MISSING: int(missing.sum()), FLAT: int(flat.sum())}
        batch = _batch(starts[group][good], signals, faults, dropped)
        # Cutting again from the start of a piece gives the same pieces, and so the very same samples.
        is_settled = group.stop < len(firsts) and high + stretch.margin <= stretch.samples
        yield batch if is_settled else replace(batch, unsettled_from=float(starts[done]))
        done = group.stop
        lost = {}


def _batch(starts: Array, signals: Array, faults: list[Array], dropped: dict[str, int]) -> Batch:
    with np.errstate(over="ignore"):
        signals = signals.astype(np.float32, copy=False)
    finite = np.isfinite(signals).all(axis=(1, 2))
    quality = quality_of(signals, np.reshape(faults, signals.shape[:2]))[finite]
    if not finite.all():
        dropped = dropped | {"values too large for float32": int((~finite).sum())}
        starts = starts[finite]
        signals = signals[finite]
    return Batch(starts, signals, {reason: count for reason, count in dropped.items() if count}, quality)
