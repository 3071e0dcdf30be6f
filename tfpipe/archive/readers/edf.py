"""EDF, EDF+ and BDF, through edfio.

edfio takes a whole file, local or in memory. It is given the header with a few data records at a time,
which keeps memory flat for BDF and for remote files too.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple

import edfio
import numpy as np

from tfpipe.archive.listing import Entry
from tfpipe.archive.recording import FrameRange, Mark, Recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.io.files import BLOCK_BYTES
from tfpipe.io.text import encoding_of

_BAD_HEADER = "Its header is damaged, or it is no EDF or BDF file. Export it again, or add it to `exclude`."
_ANNOTATION_LABELS = (b"EDF Annotations", b"BDF Annotations")
# edfio drops the onset of each data record, which is the only clock of EDF+D, and stops at text that is
# not UTF-8. So the annotation lists are taken from the bytes.
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


class _Scan(NamedTuple):
    content: str
    onsets: Array
    marks: list[Mark]


class EdfRecording(Recording):
    """A frame is a data record. Their number comes from the file's size: headers may say -1, or too many."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._stream = cleanup.enter_context(entry.file.open())
        self._code_page = archive.encoding
        try:
            self._read_header()
            edf = self._parse(b"")
            duration = edf.data_record_duration
            signals = edf.signals
            units = [
                _text(signal.physical_dimension) if _calibrated(signal) else "counts" for signal in signals
            ]
            if signals and not duration > 0:
                raise ValueError
        except (ValueError, IndexError, ArithmeticError, UnboundLocalError):
            raise InputError(_BAD_HEADER) from None
        self._calibrated = [_calibrated(signal) for signal in signals]
        self._identity = repr(
            [(signal.label, signal.physical_range, signal.digital_range) for signal in signals]
        )
        self.describe(
            [_text(signal.label) for signal in signals],
            (entry.file.size - len(self._header)) // self._record_bytes,
            1 / duration if duration else None,
            units,
            [signal.samples_per_data_record for signal in signals],
        )

    def _read_header(self) -> None:
        """Keep a header that edfio accepts, without the fields that name the patient."""
        start = self._stream.read(256).replace(b"\0", b" ")
        count = int(start[252:256])
        rest = self._stream.read(256 * max(count, 0)).replace(b"\0", b" ")
        if count < 1 or len(rest) < 256 * count:
            raise ValueError
        self._is_bdf = start.startswith(b"\xff")
        self._is_broken = start[192:197] in (b"EDF+D", b"BDF+D")
        labels = [rest[16 * index : 16 * index + 16] for index in range(count)]
        self._is_notes = [label.strip() in _ANNOTATION_LABELS for label in labels]
        sizes = [int(rest[216 * count + 8 * index :][:8]) * (2 + self._is_bdf) for index in range(count)]
        self._edges = np.cumsum([0, *sizes]).tolist()
        self._record_bytes = self._edges[-1]
        if min(sizes) < 1:
            raise ValueError
        own_label = _ANNOTATION_LABELS[self._is_bdf].ljust(16)
        self._header = b"".join(
            [
                start[:8] + b" " * 160 + start[168:184] + b"%-8d" % (256 * (count + 1)),
                start[192:].replace(b",", b"."),
                *(own_label if notes else label for label, notes in zip(labels, self._is_notes, strict=True)),
                rest[16 * count : 104 * count],
                rest[104 * count : 136 * count].replace(b",", b"."),
                rest[136 * count :],
            ]
        )

    def _parse(self, records: bytes) -> Any:
        count = b"%-8d" % (len(records) // self._record_bytes)
        whole = self._header[:236] + count + self._header[244:] + records
        read = edfio.read_bdf if self._is_bdf else edfio.read_edf
        return read(whole, header_encoding="latin-1")

    def _blocks(self, first: int, last: int) -> Iterator[bytes]:
        step = max(1, BLOCK_BYTES // self._record_bytes)
        self._stream.seek(len(self._header) + first * self._record_bytes)
        for low in range(first, last, step):
            size = min(step, last - low) * self._record_bytes
            block = self._stream.read(size)
            if len(block) < size:
                raise InputError("It became shorter while it was read. Run again once it is complete.")
            yield block

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        values = np.empty((len(channels), (last - first) * self.per_frame[channels[0]]))
        done = 0
        for block in self._blocks(first, last):
            signals = self._parse(block).signals
            for row, channel in zip(values, channels, strict=True):
                part = signals[channel].data if self._calibrated[channel] else signals[channel].digital
                row[done : done + len(part)] = part
            done += len(part)
        return values

    @cached_property
    def _scan(self) -> _Scan:
        """One pass for the hash of the samples, which leaves annotations out, and for the annotations."""
        total = hashlib.sha256(repr((self._identity, self.channels)).encode())
        is_sample = ~np.repeat(self._is_notes, np.diff(self._edges))
        lists = [self._edges[index : index + 2] for index, notes in enumerate(self._is_notes) if notes]
        onsets: list[float] = []
        marks = []
        for block in self._blocks(0, self.frames):
            records = np.frombuffer(block, np.uint8).reshape(-1, self._record_bytes)
            total.update(records.compress(is_sample, axis=1).data if lists else block)
            for offset in range(0, len(block) if lists else 0, self._record_bytes):
                notes = b"\0".join(block[offset + low : offset + high] for low, high in lists)
                found = _ANNOTATION_LIST.findall(notes)
                onsets.append(float(found[0][0]) if found else np.nan)
                marks += [
                    Mark(
                        float(onset),
                        float(length) if length else None,
                        text.decode(encoding_of(text, "It", self._code_page), "replace").strip(),
                    )
                    for onset, length, texts in found
                    for text in texts.split(b"\x14")
                    if text.strip()
                ]
        origin = onsets[0] if onsets and self.channels and not np.isnan(onsets[0]) else 0.0
        marks = [mark._replace(onset=round(mark.onset - origin, 9)) for mark in marks]
        return _Scan(total.hexdigest(), np.array(onsets) - origin, marks)

    def content(self) -> str:
        return hashlib.sha256(repr((self._scan.content, self.runs())).encode()).hexdigest()

    def annotations(self) -> list[Mark]:
        return self._scan.marks

    def runs(self) -> list[FrameRange]:
        if not (self._is_broken and self.frame_rate and self.frames and any(self._is_notes)):
            return super().runs()
        onsets = self._scan.onsets
        # Onsets are rounded, so a break is a jump of more than half a sample, and more than a millisecond.
        slack = max(0.5 / (self.frame_rate * max(self.per_frame, default=1)), 1.001e-3)
        jumps = np.diff(onsets) - 1 / self.frame_rate
        if not (jumps > -0.5 / self.frame_rate).all():
            raise InputError("Its data records lack their times, or are out of order. Export it again.")
        firsts = [0, *(np.flatnonzero(np.abs(jumps) > slack) + 1).tolist()]
        lasts = [*firsts[1:], self.frames]
        return [
            FrameRange(first, last - first, float(onsets[first]))
            for first, last in zip(firsts, lasts, strict=True)
        ]


def _calibrated(signal: Any) -> bool:
    return bool(signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max)


def _text(field: str) -> str:
    """A header field is meant to be ASCII, and is found in Latin-1 and in UTF-8."""
    try:
        return field.encode("latin-1").decode()
    except UnicodeError:
        return field
