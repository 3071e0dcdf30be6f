"""WFDB records and annotations, through the wfdb package.

That package opens files by their paths, so a record's files are linked, or copied from a zip or a server,
into a scratch folder.
"""

import os
import re
import tempfile
from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from tfpipe.archive.listing import Entry
from tfpipe.archive.recording import Mark, Recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.errors import InputError, reason
from tfpipe.io.files import File

_CALIBRATION = ("sig_name", "units", "fmt", "adc_gain", "baseline", "byte_offset", "skew", "init_value")
_DIFFERENCES = "8"  # a format that can be read only from its start


class WfdbRecording(Recording):
    """Segments are joined, with NaN where one lacks a channel. Each channel keeps its own rate."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tfpipe-"))
        self._path = os.path.join(self._folder, "tfpipe-record")
        self._whole: list[Array] | None = None
        Path(self._path + ".hea").write_bytes(_without_start(entry.file.read()))
        try:
            header = wfdb.rdheader(self._path)
            self._lengths = getattr(header, "seg_len", [header.sig_len])
            self._headers = [self._segment(name) for name in getattr(header, "seg_name", []) if name != "~"]
        except InputError:
            raise
        except (ValueError, IndexError, TypeError, KeyError):
            raise InputError(
                "Its WFDB header cannot be parsed. Correct it, or add it to `exclude`."
            ) from None
        self._headers = self._headers or [header]
        first = self._headers[0]
        if len(first.sig_name or []) != header.n_sig:
            raise InputError(
                f"Its header announces {header.n_sig} signals and lists another number. Correct it."
            )
        frames = header.sig_len or 0
        if header.n_sig and (not frames and entry.parts or _DIFFERENCES in first.fmt):  # noqa: RUF021
            self._whole = self._signals(list(range(header.n_sig)), 0, None)
            frames = len(self._whole[0]) // first.samps_per_frame[0]
        self.describe(first.sig_name or [], frames, float(header.fs), first.units, first.samps_per_frame)

    def _place(self, name: str) -> File:
        """Bring in the file that a header calls `name`, whatever its letter case."""
        same = [part for part in self.entry.parts if part.name.lower() == name.lower()]
        if not same:
            raise InputError(f"Its header names the file {name}, which is not beside it. Add that file.")
        file = next((part for part in same if part.name == name), same[0])
        if not os.path.lexists(target := os.path.join(self._folder, name)):
            file.place(target)
        return file

    def _segment(self, name: str) -> Any:
        self._place(name + ".hea")
        return wfdb.rdheader(os.path.join(self._folder, name))

    def _signal_files(self) -> list[File]:
        names = dict.fromkeys(name for header in self._headers for name in header.file_name or [])
        return [self._place(name) for name in names if name != "~"]

    def _signals(self, channels: list[int], first: int, last: int | None) -> list[Array]:
        self._signal_files()
        try:
            record = wfdb.rdrecord(self._path, first, last, channels, smooth_frames=False)
        except (ValueError, IndexError, RuntimeError) as error:
            raise InputError(
                f"Its signal file is cut short or damaged ({reason(error)}). Copy it again."
            ) from None
        return list(record.e_p_signal)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        if self._whole:
            count = self.per_frame[channels[0]]
            return np.array([self._whole[channel][first * count : last * count] for channel in channels])
        ordered = sorted(channels)
        signals = self._signals(ordered, first, last)
        return np.array([signals[ordered.index(channel)] for channel in channels], float)

    def content(self) -> str:
        """Leaves out the header's names of files and its comments, which often hold the label."""
        fields = [[getattr(header, field) for field in _CALIBRATION] for header in self._headers]
        return digest(self.channels, self._lengths, fields, [file.digest() for file in self._signal_files()])


def _without_start(header: bytes) -> bytes:
    """The header without its time and date, of which wfdb refuses some published forms, such as 20/7/89."""
    record_line = re.compile(rb"^[ \t]*[^#\s][^\r\n]*", re.MULTILINE)
    return record_line.sub(
        lambda line: b" ".join(line[0].split()[:4]), header.removeprefix(BOM_UTF8), count=1
    )


def read_annotations(file: File, sample_rate: float | None) -> list[Mark]:
    """The marks of a WFDB annotation file. A mark's label is its note, or else its code."""
    with tempfile.TemporaryDirectory(prefix="tfpipe-") as folder:
        file.place(os.path.join(folder, "record.marks"))
        try:
            found = wfdb.rdann(os.path.join(folder, "record"), "marks")
        except (ValueError, IndexError):
            raise InputError(
                f"{file.name} is damaged, or is no WFDB annotation file. Check `file`."
            ) from None
    rate = found.fs or sample_rate
    if not rate:
        raise InputError(f"{file.name} counts samples. Set `sample_rate` (Hz) in [archive].")
    return [
        Mark(sample / rate, None, note.strip("\0 ") or str(code), str(code))
        for sample, code, note in zip(found.sample.tolist(), found.symbol, found.aux_note, strict=True)
    ]
