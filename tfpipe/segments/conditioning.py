"""Filtering and resampling of any part of a long signal, with the result that the whole would give.

Each part is computed from a slightly longer one: the margin is the time in which the filters' state decays.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.quality import MARKED, any_between, bridge, faults, flat_stretches
from tfpipe.segments.settings import SegmentSettings

BUTTERWORTH_ORDER = 4
NOTCH_QUALITY = 30
DECAY = 1e-9  # what is left of a filter's state at the end of the margin
LOBES = 10  # of the resampling sinc, on each side
LEAST_FLAT_SAMPLES = 32  # slow channels repeat their values in the ordinary way
HIGHEST = 0.45
"""The highest band edge, as a fraction of the sample rate."""
_PADDING = 15  # samples at each end; SciPy's choice for two sections


class SampleReader(NamedTuple):
    """Channels of one rate without a break. `read(first, last)` gives (channels, last - first)."""

    read: Callable[[int, int], Array]
    samples: int
    sample_rate: float


def array_reader(samples: Array, sample_rate: float) -> SampleReader:
    """A source for `samples` (channels, n) that are in memory."""
    return SampleReader(lambda first, last: samples[:, first:last], samples.shape[1], sample_rate)


class Piece(NamedTuple):
    """Finite `values` (channels, n), and masks (n,) of long gaps and of flat padding.

    `faults(first, last)` gives each channel's fault over those samples, as they were before any filter.
    """

    values: Array
    missing: Array
    flat: Array
    faults: Callable[[int, int], Array]


@dataclass(frozen=True)
class Stretch:
    """Conditioned channels without a break, from `start` seconds on the record's clock.

    `cost` is the number of values that are read for one sample of all channels.
    """

    read: Callable[[int, int], Piece]
    samples: int
    sample_rate: float
    start: float
    cost: float
    is_trial: bool = False
    """A trial has a clock of its own, on which windows start."""
    margin: int = 0
    """A sample follows from so many on each side of it, through the filters."""


def same_rate(one: float, other: float) -> bool:
    """Whether two rates differ by no more than the rounding of a header."""
    return math.isclose(one, other, rel_tol=1e-5)


@lru_cache(maxsize=32)
def _filters(settings: SegmentSettings, sample_rate: float) -> tuple[Array | None, int]:
    """Second-order sections, and their memory in samples. What lies above half the rate needs no filter."""
    low, high = settings.bandpass or (settings.highpass or 0.0, math.inf)
    if not (settings.bandpass or low or settings.notch):
        return None, 0
    from scipy import signal

    nyquist = sample_rate / 2
    edges = {kind: edge for kind, edge in (("highpass", low), ("lowpass", high)) if 0 < edge < nyquist}
    sections = [
        signal.tf2sos(*signal.iirnotch(line, NOTCH_QUALITY, fs=sample_rate))
        for line in settings.notch
        if line < nyquist
    ]
    if edges:
        kind, cutoff = ("bandpass", [low, high]) if len(edges) == 2 else edges.popitem()
        sections.append(signal.butter(BUTTERWORTH_ORDER, cutoff, kind, fs=sample_rate, output="sos"))
    if not sections:
        return None, 0
    sos = np.vstack(sections)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sos)
    return sos, math.ceil(math.log(DECAY) / math.log(min(slowest, 1 - 1e-9)))


@lru_cache(maxsize=8)
def _resampling_taps(up: int, down: int) -> Array:
    from scipy import signal

    taps = signal.firwin(2 * LOBES * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    # Give every phase the same gain, or an electrode's offset would come out as a tone.
    phase = np.arange(len(taps)) % up
    return np.asarray(taps / (up * np.bincount(phase, taps)[phase]))


class _Conditioner:
    """One source, brought to the target rate."""

    def __init__(
        self, source: SampleReader, target: float, settings: SegmentSettings, find_flat: bool
    ) -> None:
        rate = source.sample_rate
        self.source = source
        self.is_rr = settings.rr
        self.up = self.down = 1
        if not same_rate(rate, target):
            self.up, self.down = Fraction(target / rate).limit_denominator(50_000).as_integer_ratio()
        self.samples = -(-source.samples * self.up // self.down)
        self.sos, memory = _filters(settings, rate)
        # An RR series arrives with its short gaps filled, and a paced heart makes it flat.
        self.bridged = 0 if settings.rr else math.ceil(settings.bridged * rate)
        self.flat = 0
        if find_flat and settings.max_flat and not settings.rr:
            self.flat = max(math.ceil(settings.max_flat * rate), LEAST_FLAT_SAMPLES)
        self.margin = memory + math.ceil(LOBES * max(1, self.down / self.up)) + self.bridged + self.flat + 1

    def read(self, first: int, last: int) -> Piece:
        up, down = self.up, self.down
        # Source and output share a sample at every multiple of `down`.
        low = max(0, first * down // up - self.margin) // down * down
        high = min(self.source.samples, -(-last * down // up) + self.margin)
        raw = self.source.read(low, high)
        values, missing = bridge(raw, self.bridged)
        flat = flat_stretches(raw, self.flat) if self.flat else np.zeros_like(missing)
        first -= low * up // down
        last -= low * up // down
        recorded = values

        def find_faults(start: int, end: int) -> Array:
            start, end = ((first + max(sample, 0)) * down // up for sample in (start, end))
            return faults(recorded[:, start : start if self.is_rr else end])

        if self.sos is not None:
            from scipy.signal import sosfiltfilt

            short = values.shape[1] <= 3 * (2 * len(self.sos) + 1)
            values = sosfiltfilt(self.sos, values, padlen=values.shape[1] - 1 if short else None)
        if up == down:
            return Piece(values[:, first:last], missing[first:last], flat[first:last], find_faults)
        from scipy.signal import resample_poly

        values = resample_poly(values, up, down, axis=1, window=_resampling_taps(up, down), padtype="edge")
        edges = np.arange(first, last + 1) * down
        covered = edges[:-1] // up, -(-edges[1:] // up)
        return Piece(
            values[:, first:last], any_between(missing, *covered), any_between(flat, *covered), find_faults
        )


def condition(
    sources: Sequence[SampleReader],
    rows: Sequence[Sequence[int]],
    sample_rate: float,
    settings: SegmentSettings,
    start: float = 0.0,
) -> Stretch:
    """Filter `sources` at their own rates and bring them to `sample_rate` (Hz), as they are read.

    `rows` holds, for each source, the indices of its channels in the result.
    """
    fastest = max(sources, key=lambda source: source.sample_rate)
    parts = [_Conditioner(source, sample_rate, settings, source is fastest) for source in sources]
    order = np.argsort([row for group in rows for row in group])

    def read(first: int, last: int) -> Piece:
        pieces = [part.read(first, last) for part in parts]
        if len(pieces) == 1:
            return pieces[0]
        values, missing, flat, fault_finders = zip(*pieces, strict=True)
        return Piece(
            np.vstack(values)[order],
            np.any(missing, axis=0),
            np.any(flat, axis=0),
            lambda start, end: np.concatenate([find_faults(start, end) for find_faults in fault_finders])[
                order
            ],
        )

    fastest_part = parts[sources.index(fastest)]
    return Stretch(
        read,
        samples=min(part.samples for part in parts),
        sample_rate=fastest.sample_rate * fastest_part.up / fastest_part.down,
        start=start,
        cost=len(order) * max(1.0, fastest_part.down / fastest_part.up),
        margin=max(-(-(part.margin + 1) * part.up // part.down) for part in parts),
    )


def remixed(stretch: Stretch, weights: Array | None, marked: Array) -> Stretch:
    """The channels `weights` (new, old) @ `stretch`, or the same ones. `marked` (old,) are known to be bad.

    A new channel has the faults of the old ones that weigh most in it: a derivation from a dead electrode
    does not look flat.
    """
    magnitudes = np.eye(len(marked)) if weights is None else np.abs(weights)
    dominant = magnitudes > 0.5 * magnitudes.max(axis=1, keepdims=True)

    def read(first: int, last: int) -> Piece:
        piece = stretch.read(first, last)

        def find_faults(start: int, end: int) -> Array:
            old_faults = np.where(marked, np.uint8(MARKED), piece.faults(start, end))
            return np.asarray((dominant * old_faults).max(axis=1))

        values = piece.values if weights is None else weights @ piece.values
        return piece._replace(values=values, faults=find_faults)

    return replace(stretch, read=read)


@lru_cache(maxsize=64)
def _band_pass_design(sample_rate: float, low: float, high: float) -> tuple[Array, Array]:
    from scipy import signal

    edges = low, min(high, HIGHEST * sample_rate)
    sections = signal.butter(2, edges, "bandpass", fs=sample_rate, output="sos")
    return sections, signal.sosfilt_zi(sections)


def band_pass(values: Array, sample_rate: float, low: float, high: float) -> Array:
    """`values` (n,) from `low` to `high` Hz, through a second-order Butterworth filter in both directions.

    It is `scipy.signal.sosfiltfilt` with a cached design: designing takes longer than filtering 30 s of ECG.
    """
    from scipy.signal import sosfilt

    sections, steady_state = _band_pass_design(sample_rate, low, high)
    pad = min(_PADDING, len(values) - 1)
    before, after = 2 * values[0] - values[pad:0:-1], 2 * values[-1] - values[-2 : -pad - 2 : -1]
    padded = np.concatenate([before, values, after])
    for _ in range(2):
        padded = sosfilt(sections, padded, zi=steady_state * padded[0])[0][::-1]
    return padded[pad : pad + len(values)]
