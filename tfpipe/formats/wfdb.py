"""WFDB records, through the wfdb package. A header is first rewritten in the plain form that it reads.

That package drops letters that are not ASCII, so that µV becomes V. It misreads a gain such as 1E3 and a unit
such as a.u., and it refuses dates and names that PhysioNet has published. It opens files by their paths, so a
record's files are linked, or copied from a zip or a server, into a scratch folder.
"""

import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, reason
from tfpipe.core.settings import digest
from tfpipe.formats import SEGMENTED, base_name
from tfpipe.formats.channels import tidy_unit
from tfpipe.formats.clocks import Start, start_of
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording
from tfpipe.formats.remarks import note
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import File
from tfpipe.io.text import header_text, some

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RECORD = re.compile(rf"(\S+)\s+(\d+)(?:\s+({_NUMBER})(?:/\S*)?(?:\s+(\d+)(?:\s+(.*))?)?)?")
_SIGNAL = re.compile(
    rf"(?P<file>\S+)\s+(?P<format>\d+(?:x\d+)?(?::\d+)?(?:\+\d+)?)"
    rf"(?:\s+(?P<gain>{_NUMBER})(?:\((?P<baseline>{_NUMBER})\))?(?:/(?P<unit>\S*(?:\s+[^\s\d-]+(?=\s+\d+\s+-?\d))?))?"
    r"(?P<integers>(?:\s+-?\d+(?!\S)){0,5})(?:\s+(?P<name>.*))?)?"
)
_CALIBRATION = ("sig_name", "units", "fmt", "adc_gain", "baseline", "byte_offset", "skew", "init_value")
_DIFFERENCES = "8"  # a format that can be read only from its start


@dataclass
class PlainHeader:
    """A header's `text` as the wfdb package can read it, with the true `names` and `units` of its signals.

    `files` maps the plain names of signal files and segments in `text` to their true names.
    """

    text: str = ""
    start: Start | None = None
    files: dict[str, str] = field(default_factory=dict)
    names: list[str | None] = field(default_factory=list)
    units: list[str] = field(default_factory=list)

    def file(self, name: str) -> str:
        plain = name if name == "~" else "f" + name.encode().hex()
        self.files[plain] = name
        return plain


def plain_header(raw: bytes, name: str) -> PlainHeader:
    numbered = enumerate(header_text(raw).lstrip("\ufeff").splitlines(), 1)
    lines = [
        (number, line) for number, text in numbered if (line := text.strip(" \t\0\x1a")) and line[0] != "#"
    ]
    if not lines or not (record := _RECORD.fullmatch(lines[0][1])):
        raise _unreadable(
            name, lines[0][0] if lines else 1, "name, number of signals, sample rate and length"
        )
    segments = SEGMENTED.fullmatch(record[1])
    header = PlainHeader(start=_start(record[5] or ""))
    if not record[3]:
        note(f"{name} gives no sample rate, which in WFDB means 250 Hz.")
    rate = f"{_float(record[3] or '250'):.12f}".rstrip("0").rstrip(".")
    length = record[4] if record[4] and int(record[4]) else ""  # 0 means unknown
    plain = [f"record{f'/{segments[1]}' if segments else ''} {record[2]} {rate} {length}"]
    uncalibrated = []
    for number, line in lines[1:]:
        if segments:
            if not (segment := re.fullmatch(r"(\S+)\s+(\d+)", line)):
                raise _unreadable(name, number, "segment and its length")
            plain.append(f"{header.file(segment[1])} {segment[2]}")
            continue
        if not (signal := _SIGNAL.fullmatch(line)):
            raise _unreadable(name, number, "file, format and gain(baseline)/unit")
        gain = _float(signal["gain"] or "0")
        integers = (signal["integers"] or "").split()
        baseline = f"({round(_float(signal['baseline']))})" if signal["baseline"] else ""
        header.names.append(signal["name"])
        header.units.append(signal["unit"] or "mV")
        if not gain and signal["file"] != "~":
            uncalibrated.append(signal["name"] or f"ch{len(header.names)}")
        described = integers
        if signal["name"]:  # segments are joined by the names of their signals
            described = [*integers, *"0" * (5 - len(integers)), "s" + signal["name"].encode().hex()]
        plain.append(
            f"{header.file(signal['file'])} {signal['format']} {gain!r}{baseline}/mV {' '.join(described)}"
        )
    if uncalibrated:
        note(f"Its header gives some signals no gain, so WFDB's usual 200 is taken ({some(uncalibrated)}).")
    header.text = "".join(line.strip() + "\n" for line in plain)
    return header


def _float(text: str) -> float:
    return float(text.replace(",", "."))


def _start(fields: str) -> Start | None:
    time = re.search(r"(\d\d?):(\d\d?):(\d\d?)(\.\d+)?", fields)
    date = re.search(r"\d+[-/]\w+[-/](\d{4}|\d\d)(?!\d)", fields)
    return time and start_of(date[0] if date else "", f"{time[1]}:{time[2]}:{int(time[3]):02}{time[4] or ''}")


def _unreadable(name: str, line: int, fields: str) -> InputError:
    return InputError(f"Line {line} of the WFDB header {name} should give the {fields}. Correct it.")


class WfdbRecording(Recording):
    """Segments are joined, with NaN where one lacks a channel. Each channel keeps its own rate."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tfpipe-"))
        self._path = os.path.join(self._folder, "tfpipe-record")
        self._whole: list[Array] | None = None
        self._files: dict[str, str] = {}
        header, self.start = self._header(entry.file, self._path)
        self._lengths = getattr(header, "seg_len", [header.sig_len])
        self._headers = [
            self._header(self._part(self._files[name] + ".hea"), os.path.join(self._folder, name))[0]
            for name in getattr(header, "seg_name", [])
            if name != "~"
        ]
        _require_one_unit(self._headers)
        self._headers = self._headers or [header]
        first = self._headers[0]
        if len(first.sig_name or []) != header.n_sig:
            raise InputError(
                f"Its header announces {header.n_sig} signals and lists another number. Correct it."
            )
        frames = header.sig_len or 0
        if header.n_sig and ((not frames and entry.parts) or _DIFFERENCES in first.fmt):
            self._whole = self._signals(list(range(header.n_sig)), 0, None)
            frames = len(self._whole[0]) // first.samps_per_frame[0]
        self.describe(first.sig_name or [], frames, float(header.fs), first.units, first.samps_per_frame)
        self._outline = [channel[:3] for channel in self.channels]

    def _header(self, file: File, path: str) -> tuple[Any, Start | None]:
        """The wfdb package is given a plain form of the header, and its names and units are put back."""
        plain = plain_header(file.read(), file.name)
        self._files |= plain.files
        Path(path + ".hea").write_text(plain.text)
        try:
            header = wfdb.rdheader(path)
        except (ValueError, IndexError, TypeError, KeyError) as error:
            raise InputError(f"{file.name} cannot be parsed ({reason(error)}). Correct it.") from None
        if plain.units:
            header.sig_name = plain.names
            header.units = plain.units
        return header, plain.start

    def _part(self, name: str) -> File:
        """The file that a header calls `name`, whatever its letter case."""
        same = [part for part in self.entry.parts if part.name.lower() == base_name(name).lower()]
        if not same:
            raise InputError(f"Its header names the file {name}, which is not beside it. Add that file.")
        return next((part for part in same if part.name == base_name(name)), same[0])

    def _signal_files(self) -> list[File]:
        names = dict.fromkeys(name for header in self._headers for name in header.file_name or [])
        files = {name: self._part(self._files[name]) for name in names if name != "~"}
        for name, file in files.items():
            target = os.path.join(self._folder, name)
            if not os.path.lexists(target):
                file.place(target)
        return list(files.values())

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
        return digest(self._outline, self._lengths, fields, [file.digest() for file in self._signal_files()])


def _require_one_unit(segments: list[Any]) -> None:
    units: dict[str, str] = {}
    for header in segments if len(segments) > 1 else ():
        for name, unit, file in zip(header.sig_name, header.units, header.file_name, strict=True):
            if file != "~" and name and tidy_unit(units.setdefault(name, unit)) != tidy_unit(unit):
                raise InputError(
                    f"Its segments have {name} in {units[name]} and in {unit}. "
                    "Read them as records of their own."
                )
