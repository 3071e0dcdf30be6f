"""What every reader offers: channels that advance together in frames, read by range."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import NamedTuple

import google_crc32c
import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats import FORMATS
from tfpipe.formats.bids import with_channel_table
from tfpipe.formats.channels import Channel, distinct_names, tidy_unit, with_aliases
from tfpipe.formats.clocks import Start
from tfpipe.formats.entries import Entry, Samples
from tfpipe.formats.remarks import note, revise, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import BLOCK_BYTES
from tfpipe.io.watchdog import watched
from tfpipe.segments.channels import channel_type
from tfpipe.segments.conditioning import SampleReader

NO_RATE = "The file stores no sample rate. Set `sample_rate` (Hz) in [archive], or give it in a table."


class FrameRange(NamedTuple):
    """`frames` frames without a break, from frame `first`, which is at `start` seconds."""

    first: int
    frames: int
    start: float


class Mark(NamedTuple):
    """An annotation. Times are in seconds; `duration` is None where the file gives none.

    `code` is the WFDB annotation code, if the mark has one.
    """

    onset: float
    duration: float | None
    label: str
    code: str = ""


class Timebase(NamedTuple):
    """What it takes to place marks in a recording of `seconds`, which is 0 if unknown. They count samples at
    `rate`, from `first_sample` on."""

    rate: float | None
    seconds: float = 0.0
    start: Start | None = None
    first_sample: int = 0


class Recording(ABC):
    """An open recording. A reader's constructor calls `describe`, and leaves what it opens to `cleanup`."""

    channels: list[Channel]
    per_frame: Sequence[int]
    frames: int
    frame_rate: float | None
    start: Start | None = None
    is_trials = False
    """Whether the runs are trials, which only seem to follow one another."""
    scaling = ""
    """What turns `frame_bytes` into samples, where those are not the samples themselves."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        self.entry = entry

    def describe(
        self,
        names: Sequence[str | None],
        frames: int,
        frame_rate: float | None,
        units: Sequence[str | None] = (),
        per_frame: Sequence[int] = (),
        types: Sequence[str] = (),
    ) -> None:
        """Channel i has `per_frame[i]` samples (default: one) in each frame; `frame_rate` is in Hz.

        `types` are those that the file shows, and "" where the name has to tell.
        """
        self.frames = frames
        self.frame_rate = frame_rate
        self.per_frame = per_frame or [1] * len(names)
        blank = [""] * len(names)
        self.channels = [
            Channel(
                name,
                frame_rate and float(f"{frame_rate * count:.12g}"),
                tidy_unit(unit),
                shown_type or channel_type(name),
            )
            for name, count, unit, shown_type in zip(
                distinct_names(names), self.per_frame, units or blank, types or blank, strict=True
            )
        ]

    @abstractmethod
    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        """Frames [first, last) of channels of one rate: (channels, samples) float64 in their own units."""

    def content(self) -> str:
        """A hash of what shapes the samples."""
        return self.entry.file.digest()

    def fingerprints(self, ends: Sequence[int]) -> Iterator[str]:
        """For each of the rising `ends`, a text that changes with all that shapes the frames before it."""
        checksum = 0
        for first, end in pairwise([0, *ends]):
            for block in self.frame_bytes(first, end):
                checksum = google_crc32c.extend(checksum, block)
            runs = [
                run._replace(frames=min(run.frames, end - run.first))
                for run in self.runs()
                if run.first < end
            ]
            yield repr((self.channels, self.scaling, runs, checksum))

    def frame_bytes(self, first: int, last: int) -> Iterator[bytes]:
        """The samples of the frames [first, last), one frame after the other."""
        by_rate: dict[int, list[int]] = {}
        for channel, count in enumerate(self.per_frame):
            by_rate.setdefault(count, []).append(channel)
        step = max(1, BLOCK_BYTES // (8 * sum(self.per_frame)))
        for run in self.runs():
            end = min(last, run.first + run.frames)
            for low in range(max(first, run.first), end, step):
                high = min(low + step, end)
                parts = (self.read(channels, low, high).T for channels in by_rate.values())
                yield np.hstack([part.reshape(high - low, -1) for part in parts]).tobytes()

    def runs(self) -> list[FrameRange]:
        return [FrameRange(0, self.frames, 0.0)]

    def annotations(self) -> list[Mark] | None:
        """None if the format holds none."""
        return None

    def marker_words(self, heading: str | int | None) -> list[Mark] | None:
        """The marks in a column of words, if the file has that one, or one that is headed like markers."""
        return None

    @property
    def first_sample(self) -> int:
        """The number that the file's event lists give to its first sample."""
        return 0

    def spans(self) -> list[tuple[float, float]]:
        """The start and the length of each run, in seconds."""
        if not self.frame_rate:
            raise InputError(NO_RATE)
        return [(run.start, run.frames / self.frame_rate) for run in self.runs()]

    def seconds_at(self, frames: Array) -> Array:
        """The times of `frames` (n,), which may be fractions, on the record's clock."""
        if not self.frame_rate:
            raise InputError(NO_RATE)
        firsts, _, starts = np.array(self.runs()).T
        run = np.maximum(np.searchsorted(firsts, frames, side="right") - 1, 0)
        return np.asarray(starts[run] + (frames - firsts[run]) / self.frame_rate)

    def source(self, channels: Sequence[int], run: FrameRange, gains: Array | None = None) -> SampleReader:
        """One run of channels of one rate, addressed by sample and multiplied by `gains` (channels,)."""
        count = self.per_frame[channels[0]]
        rate = self.channels[channels[0]].sample_rate
        if not rate:
            raise InputError(NO_RATE)

        bad = np.array([[self.channels[channel].is_bad] for channel in channels])

        def read(first: int, last: int) -> Array:
            frames = self.read(channels, run.first + first // count, run.first - (-last // count))
            samples = frames[:, first % count : first % count + last - first]
            if bad.any():  # its gaps must not cost the other channels their segments
                samples = np.where(bad & ~np.isfinite(samples), 0.0, samples)
            return samples if gains is None else samples * gains[:, None]

        return SampleReader(read, run.frames * count, rate)


class MemoryRecording(Recording):
    def __init__(self, entry: Entry, samples: Samples) -> None:
        self.entry = entry
        self._values = samples.values
        trials, _, self._length = samples.values.shape
        self.is_trials = trials > 1
        self.describe(samples.channels, trials * self._length, samples.sample_rate, samples.units)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        trial, offset = divmod(first, self._length)
        return np.asarray(self._values[trial, list(channels), offset : offset + last - first], float)

    def runs(self) -> list[FrameRange]:
        return adjoining_runs(range(0, self.frames + 1, self._length), self.frame_rate)


def adjoining_runs(edges: Sequence[int], frame_rate: float | None) -> list[FrameRange]:
    """The runs between `edges`, for breaks whose length the file does not say."""
    return [FrameRange(first, last - first, first / (frame_rate or 1)) for first, last in pairwise(edges)]


def signal_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The channels, the frames and the axis of time of an array: time is its longest axis."""
    if not shape or sum(length > 1 for length in shape) > 2:
        raise InputError(f"Its array has the shape {shape}. Save one recording as samples by channels.")
    frames = max(shape)
    if 0 in shape:
        return 1, 0, 0
    return math.prod(shape) // frames, frames, shape.index(frames)


@contextmanager
def open_recording(entry: Entry, archive: ArchiveSettings) -> Iterator[Recording]:
    if not entry.file.size:
        raise InputError("The file is empty. Copy it again, or remove it.")
    archive = entry.with_its_rate(archive)
    with ExitStack() as cleanup:
        if isinstance(entry.file, Samples):
            recording: Recording = MemoryRecording(entry, entry.file)
        else:
            with watched(entry.file.name, entry.size):
                recording = FORMATS[entry.format].open(entry, archive, cleanup)
        _check_rate(recording, archive.sample_rate)
        recording.channels = with_aliases(
            with_channel_table(recording.channels, entry.channel_table), archive
        )
        yield recording


def _check_rate(recording: Recording, stated: float | None) -> None:
    rates = [channel.sample_rate for channel in recording.channels if channel.sample_rate]
    if stated and rates and not any(math.isclose(rate, stated, rel_tol=1e-3) for rate in rates):
        is_timed = recording.entry.format in ("text", "mat")
        (warn if is_timed else note)(
            f"Its own {'times give' if is_timed else 'header gives'} {max(rates):.6g} Hz, which is used, "
            f"and `sample_rate` says {stated:g} Hz."
        )
        if is_timed:
            revise("own rate")
