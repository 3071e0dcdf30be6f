"""What every reader offers: channels that advance together in frames, read by range."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from tfpipe.archive.channels import Channel, distinct_names, tidy_unit
from tfpipe.archive.listing import Entry
from tfpipe.archive.readers import FORMATS
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.segments.conditioning import SampleReader

NO_RATE = "The file stores no sample rate. Set `sample_rate` (Hz) in [archive]."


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


class Recording(ABC):
    """An open recording. A reader's constructor calls `describe`, and leaves what it opens to `cleanup`."""

    channels: list[Channel]
    per_frame: Sequence[int]
    frames: int
    frame_rate: float | None

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        self.entry = entry

    def describe(
        self,
        names: Sequence[str | None],
        frames: int,
        frame_rate: float | None,
        units: Sequence[str | None] = (),
        per_frame: Sequence[int] = (),
    ) -> None:
        """Channel i has `per_frame[i]` samples (default: one) in each frame; `frame_rate` is in Hz."""
        self.frames, self.frame_rate = frames, frame_rate
        self.per_frame = per_frame or [1] * len(names)
        self.channels = [
            Channel(name, frame_rate and float(f"{frame_rate * count:.12g}"), tidy_unit(unit))
            for name, count, unit in zip(
                distinct_names(names), self.per_frame, units or [""] * len(names), strict=True
            )
        ]

    @abstractmethod
    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        """Frames [first, last) of channels of one rate: (channels, samples) float64 in their own units."""

    def content(self) -> str:
        """A hash of what shapes the samples."""
        return self.entry.file.digest()

    def runs(self) -> list[FrameRange]:
        return [FrameRange(0, self.frames, 0.0)]

    def annotations(self) -> list[Mark]:
        raise InputError("This format holds no annotations. Name the `file` beside it that has them.")

    def spans(self) -> list[tuple[float, float]]:
        """The start and the length of each run, in seconds."""
        if not self.frame_rate:
            raise InputError(NO_RATE)
        return [(run.start, run.frames / self.frame_rate) for run in self.runs()]

    def source(self, channels: Sequence[int], run: FrameRange, gains: Array | None = None) -> SampleReader:
        """One run of channels of one rate, addressed by sample and multiplied by `gains` (channels,)."""
        count, rate = self.per_frame[channels[0]], self.channels[channels[0]].sample_rate
        if not rate:
            raise InputError(NO_RATE)

        def read(first: int, last: int) -> Array:
            frames = self.read(channels, run.first + first // count, run.first - (-last // count))
            samples = frames[:, first % count : first % count + last - first]
            return samples if gains is None else samples * gains[:, None]

        return SampleReader(read, run.frames * count, rate)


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
    with ExitStack() as cleanup:
        yield FORMATS[entry.format].open(entry, archive, cleanup)
