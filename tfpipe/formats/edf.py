"""EDF, EDF+ and BDF, through edfio.

edfio takes a whole file, local or in memory. It is given the header with a few data records at a time,
which keeps memory flat for BDF and for remote files too.
"""

import hashlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple

import edfio
import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.clocks import Start, start_of
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import FrameRange, Mark, Recording
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import BLOCK_BYTES
from tfpipe.io.text import encoding_of, header_text, some

_BAD_HEADER = "Its header is damaged, or it is no EDF or BDF file. Export it again, or add it to `exclude`."
_ANNOTATION_LABELS = (b"EDF Annotations", b"BDF Annotations")
# edfio drops the onset of each data record, which is the only clock of EDF+D, and stops at text that is
# not UTF-8. So the annotation lists are taken from the bytes.
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")
# Some recorders leave out the NUL between two lists. An onset is then followed by a text, or by an empty one.
_UNSEPARATED = re.compile(rb"(?<=\x14)(?=[+-]\d+\.?\d*(?:\x15\d+\.?\d*)?\x14[^\0])")
_FIELDS = {"label": 16, "transducer": 80, "unit": 8, "physical minimum": 8, "physical maximum": 8}
_FIELDS |= {"digital minimum": 8, "digital maximum": 8, "filter": 80, "number of samples": 8, "reserved": 32}


class _Scan(NamedTuple):
    content: str
    onsets: Array
    marks: list[Mark]


class EdfRecording(Recording):
    """A frame is a data record."""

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
                raise InputError("Its header gives its data records no duration. Export it again.")
        except InputError:
            raise
        except (ValueError, IndexError, ArithmeticError, UnboundLocalError):
            raise InputError(_BAD_HEADER) from None
        self._calibrated = [_calibrated(signal) for signal in signals]
        if unscaled := [_text(signal.label) for signal in signals if not _calibrated(signal)]:
            note(f"Its header gives no range for some channels, which are read as counts ({some(unscaled)}).")
        self.scaling = repr(
            [(signal.label, signal.physical_range, signal.digital_range) for signal in signals]
        )
        self.describe(
            [_text(signal.label) for signal in signals],
            self._count_records(),
            1 / duration if duration else None,
            units,
            [signal.samples_per_data_record for signal in signals],
        )
        # This exact text goes into the hash by which a store knows a record, so it must not change.
        self._outline = ", ".join(
            "Channel(name={!r}, sample_rate={!r}, unit={!r})".format(*channel) for channel in self.channels
        )

    def _read_header(self) -> None:
        """Keep a header that edfio accepts, without the fields that name the patient, or the date."""
        start = self._stream.read(256).replace(b"\0", b" ")
        count = int(start[252:256])
        rest = self._stream.read(256 * max(count, 0)).replace(b"\0", b" ")
        if count < 1 or len(rest) < 256 * count:
            raise ValueError
        self._origin = 256 * (count + 1)
        self._is_bdf = start.startswith(b"\xff")
        self._is_broken = start[192:197] in (b"EDF+D", b"BDF+D")
        date, time = (re.findall(r"\d+", start[at : at + 8].decode("latin-1")) for at in (168, 176))
        begun = start_of(".".join(date), ":".join(part.zfill(2) for part in time))
        self._header_start = begun and begun._replace(is_dated=begun.is_dated and b"Startdate X" not in start)
        self._counted = int(_number(start[236:244], "its number of data records") or 0)
        duration = _number(start[244:252], "the duration of a data record")
        offsets = np.cumsum([0, *_FIELDS.values()]).tolist()
        signals = []
        for index in range(count):
            # The header has each field of all signals, and then the next field.
            fields = {
                key: rest[count * offset + size * index :][:size]
                for (key, size), offset in zip(_FIELDS.items(), offsets, strict=False)
            }
            signals.append(_tidied(fields))
        empty = [signal for signal in signals if not int(signal["number of samples"])]
        if empty:
            labels = [header_text(signal["label"]).strip() for signal in empty]
            note(f"Channels without samples are passed over ({some(labels)}).")
        signals = [signal for signal in signals if int(signal["number of samples"])]
        if not signals:
            raise ValueError
        self._is_notes = [signal["label"].strip() in _ANNOTATION_LABELS for signal in signals]
        for signal in compress(signals, self._is_notes):
            signal["label"] = _ANNOTATION_LABELS[self._is_bdf].ljust(16)
        sample_bytes = 3 if self._is_bdf else 2
        sizes = [int(signal["number of samples"]) * sample_bytes for signal in signals]
        self._edges = np.cumsum([0, *sizes]).tolist()
        self._record_bytes = self._edges[-1]
        self._header = b"".join(
            [
                start[:8] + b" " * 160 + b"01.01.8500.00.00" + b"%-8d" % (256 * (len(signals) + 1)),
                start[192:244] + (start[244:252].replace(b",", b".") if duration else b"0".ljust(8)),
                b"%-4d" % len(signals),
                *(signal[key] for key in _FIELDS for signal in signals),
            ]
        )

    def _count_records(self) -> int:
        """The data records that the file holds. The header may say -1, or be out of date."""
        held, spare = divmod(self._stream.seek(0, os.SEEK_END) - self._origin, self._record_bytes)
        if self._counted > held:
            warn(
                f"It is cut short: {held:,} of the {self._counted:,} data records that its header counts "
                "are there."
            )
        elif 0 < self._counted < held:
            is_stale = not spare or held > 2 * self._counted
            warn(
                f"It holds {held - self._counted:,} data records more than its header counts. "
                + ("They are read too." if is_stale else "They end unevenly, and are not read.")
            )
            return int(held) if is_stale else self._counted
        return int(held)

    def _parse(self, records: bytes) -> Any:
        count = b"%-8d" % (len(records) // self._record_bytes)
        whole = self._header[:236] + count + self._header[244:] + records
        read = edfio.read_bdf if self._is_bdf else edfio.read_edf
        return read(whole, header_encoding="latin-1")

    def _blocks(self, first: int, last: int) -> Iterator[bytes]:
        step = max(1, BLOCK_BYTES // self._record_bytes)
        self._stream.seek(self._origin + first * self._record_bytes)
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

    def _without_annotations(self, block: bytes) -> bytes:
        if not any(self._is_notes):
            return block
        records = np.frombuffer(block, np.uint8).reshape(-1, self._record_bytes)
        signals = compress(pairwise(self._edges), np.logical_not(self._is_notes))
        return np.hstack([records[:, :0], *(records[:, low:high] for low, high in signals)]).tobytes()

    def frame_bytes(self, first: int, last: int) -> Iterator[bytes]:
        return map(self._without_annotations, self._blocks(first, last))

    @cached_property
    def _scan(self) -> _Scan:
        """One pass for the hash of the samples, which leaves annotations out, and for the annotations."""
        total = hashlib.sha256(f"({self.scaling!r}, [{self._outline}])".encode())
        lists = [self._edges[index : index + 2] for index, notes in enumerate(self._is_notes) if notes]
        onsets: list[float] = []
        marks = []
        for block in self._blocks(0, self.frames):
            total.update(self._without_annotations(block))
            for offset in range(0, len(block) if lists else 0, self._record_bytes):
                notes = b"\0".join(block[offset + low : offset + high] for low, high in lists)
                parsed = _ANNOTATION_LIST.findall(_UNSEPARATED.sub(b"\0", notes))
                onsets.append(float(parsed[0][0]) if parsed else np.nan)
                marks += [
                    Mark(
                        float(onset),
                        float(length) if length else None,
                        text.decode(encoding_of(text, "It", self._code_page), "replace").strip(),
                    )
                    for onset, length, texts in parsed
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

    @cached_property
    def start(self) -> Start | None:  # type: ignore[override]
        begun = self._header_start
        first = next(self._blocks(0, 1), b"") if self.frames and self.channels else b""
        lists = (first[self._edges[index] :] for index, notes in enumerate(self._is_notes) if notes)
        stamp = _ANNOTATION_LIST.match(next(lists, b""))  # of the first sample, within the header's second
        return begun and begun._replace(seconds=begun.seconds + (float(stamp[1]) if stamp else 0))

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
    return header_text(field.encode("latin-1"))


def _number(field: bytes, what: str) -> float | None:
    """None for a blank."""
    try:
        value = float(field.replace(b",", b".")) if field.strip() else None
    except ValueError:
        value = math.nan
    if value is not None and not math.isfinite(value):
        raise InputError(
            f"Its header has '{header_text(field).strip()}' for {what}. Correct it, or export it again."
        )
    return value


def _tidied(signal: dict[str, bytes]) -> dict[str, bytes]:
    """With numbers that edfio reads. A range with a blank becomes an empty one."""
    label = header_text(signal["label"]).strip()
    keys = [key for key in _FIELDS if key.endswith(("minimum", "maximum"))]
    values = {key: _number(signal[key], f"the {key} of {label}") for key in [*keys, "number of samples"]}
    if (samples := values.pop("number of samples") or 0) < 0:
        raise InputError(f"Its header gives {label} a negative number of samples. Export it again.")
    signal["number of samples"] = b"%-8d" % samples
    for key, value in values.items():
        if None in values.values():
            signal[key] = b"0".ljust(8)
        elif "digital" in key:
            signal[key] = b"%-8d" % round(value or 0)
        else:
            signal[key] = signal[key].replace(b",", b".")
    return signal
