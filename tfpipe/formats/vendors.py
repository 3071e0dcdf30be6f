"""BrainVision, EEGLAB, FIF, Persyst and Nihon Kohden, through MNE. Voltages are in microvolts.

MNE opens files by their paths, so a recording's files are linked, or copied, into a scratch folder.
"""

import os
import re
import tempfile
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.formats.clocks import Start, start_of
from tfpipe.formats.entries import Entry
from tfpipe.formats.matlab import MatRecording
from tfpipe.formats.recording import FrameRange, Mark, Recording, adjoining_runs
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import File, split_ending
from tfpipe.segments.channels import channel_type

_UNITS = {FIFF.FIFF_UNIT_V: ("uV", 1e6), FIFF.FIFF_UNIT_T: ("fT", 1e15), FIFF.FIFF_UNIT_T_M: ("fT/cm", 1e13)}
_TYPES = {"stim": "trigger", "ecg": "ecg", "eog": "eog", "emg": "emg", "syst": "quality", "chpi": "quality"}
_BRAIN = ("eeg", "ecog", "seeg", "dbs")
_BREAK = re.compile(r"boundary|New Segment/.*|(BAD|EDGE) boundary")
_NOT_SAMPLES = (".vmrk", ".log", ".pnt")


class MneRecording(Recording):
    """A file of epochs is read as trials."""

    title: str

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tfpipe-")))
        try:
            with mne.use_log_level("error"):
                self._source = source = self._open()
        except Exception as error:  # MNE raises every kind for a bad file
            if isinstance(error, InputError) or getattr(error, "errno", None):
                raise
            cause = str(error).replace(f"{self._folder}{os.sep}", "").split("\n")[0][:160].strip(". ")
            raise InputError(
                f"It is damaged, or is no {self.title} recording ({cause or type(error).__name__}). "
                "Export it again, or add it to `exclude`."
            ) from None
        info = source.info
        self.is_trials = isinstance(source, mne.BaseEpochs)
        stated = source.get_channel_types()
        units = [
            ("", 1.0) if mne_type == "stim" else _UNITS.get(channel["unit"], ("", 1.0))
            for channel, mne_type in zip(info["chs"], stated, strict=True)
        ]
        self._gains = np.array([gain for _, gain in units])
        # Most formats call every channel EEG, so a name that says otherwise wins.
        types = [
            _TYPES.get(mne_type) or channel_type(name) or ("eeg" if mne_type in _BRAIN else "other")
            for name, mne_type in zip(source.ch_names, stated, strict=True)
        ]
        frames = len(source.times) * len(source) if self.is_trials else int(source.n_times)
        self.describe(source.ch_names, frames, float(info["sfreq"]), [unit for unit, _ in units], types=types)
        self.channels = [
            channel._replace(is_bad=name in info["bads"])
            for channel, name in zip(self.channels, source.ch_names, strict=True)
        ]
        if info["meas_date"] and not self.is_trials:
            begun = Start.of(info["meas_date"])
            self.start = begun._replace(seconds=begun.seconds + source.first_time)

    @abstractmethod
    def _open(self) -> Any:
        """MNE's Raw or Epochs."""

    def _link(self, file: File, name: str) -> Path:
        file.place(str(self._folder / name))
        return self._folder / name

    def _signal_file(self) -> File:
        signals = [part for part in self.entry.parts if part.suffix not in _NOT_SAMPLES]
        if not signals:
            raise InputError(
                "The file with its samples is not beside it. Add that file, under the same name."
            )
        return signals[0]

    @property
    def first_sample(self) -> int:
        return 0 if self.is_trials else int(self._source.first_samp)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        picks = list(channels)
        try:
            if self.is_trials:
                length = len(self._source.times)
                wanted = slice(first // length, -(-last // length))
                trials = self._source.get_data(picks, item=wanted, verbose="error")
                values = np.hstack(trials)[:, first % length :][:, : last - first]
            else:
                values = self._source.get_data(picks, first, last, verbose="error")
        except (ValueError, RuntimeError, AssertionError):
            raise InputError("Its samples are cut short or damaged. Copy it again.") from None
        return np.asarray(values.real * self._gains[picks, None])

    def content(self) -> str:
        files = [file for file in (self.entry.file, *self.entry.parts) if file.suffix not in _NOT_SAMPLES]
        return digest([file.digest() for file in files], self.runs())

    def annotations(self) -> list[Mark]:
        source = self._source
        if self.is_trials:
            names = {code: name for name, code in source.event_id.items()}
            seconds = self.spans()[0][1]
            return [
                Mark(run.start, seconds, names[code])
                for run, code in zip(self.runs(), source.events[:, 2], strict=True)
            ]
        return [mark for mark in self._marks() if not _BREAK.fullmatch(mark.label)]

    def _marks(self) -> list[Mark]:
        return marks_of(self._source.annotations, self._source.first_time, self._source.info["sfreq"])

    def runs(self) -> list[FrameRange]:
        rate = self._source.info["sfreq"]
        if self.is_trials:
            return adjoining_runs(range(0, self.frames + 1, len(self._source.times)), rate)
        breaks = {round(mark.onset * rate + 0.01) for mark in self._marks() if _BREAK.fullmatch(mark.label)}
        inner = sorted(frame for frame in breaks if 1 < frame < self.frames - 1)
        if inner:
            note(f"It was paused or cut {len(inner)} times. No segment spans such a place.")
        return adjoining_runs([0, *inner, self.frames], rate)


def marks_of(annotations: Any, origin: float, rate: float | None) -> list[Mark]:
    """MNE gives a marker without a length the duration 0, or that of one sample."""
    return [
        Mark(
            round(float(onset) - origin, 9),
            float(length) if length * (rate or 1e3) > 1.01 else None,
            str(text),
        )
        for onset, length, text in zip(
            annotations.onset, annotations.duration, annotations.description, strict=True
        )
    ]


class BrainVisionRecording(MneRecording):
    title = "BrainVision"

    def _open(self) -> Any:
        self._link(self._signal_file(), "recording.eeg")
        raw = self.entry.file.read()
        header = re.sub(rb"(?im)^MarkerFile\s*=.*\n", b"", raw)
        if markers := [part for part in self.entry.parts if part.suffix == ".vmrk"]:
            self._link(markers[0], "recording.vmrk")
        else:
            (self._folder / "recording.vmrk").write_text(
                "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\n[Marker Infos]\n"
            )
            if header != raw:
                warn("The marker file that its header names is not beside it, so it has no events.")
        names = b"DataFile=recording.eeg\nMarkerFile=recording.vmrk"
        (self._folder / "recording.vhdr").write_bytes(re.sub(rb"(?im)^DataFile\s*=[^\r\n]*", names, header))
        return mne.io.read_raw_brainvision(self._folder / "recording.vhdr")


class EeglabRecording(MneRecording):
    title = "EEGLAB"

    def _open(self) -> Any:
        path = self._link(self.entry.file, "recording.set")
        for part in self.entry.parts:
            self._link(part, "recording.fdt")
        try:
            return mne.io.read_raw_eeglab(path)
        except FileNotFoundError:
            stem = split_ending(self.entry.file.name)[0]
            raise InputError(f"Its samples are in a .fdt file, and there is no {stem}.fdt. Add it.") from None
        except TypeError:  # it holds trials
            return mne.read_epochs_eeglab(path)


def open_eeglab(entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> Recording:
    """A struct that a script has saved lacks fields that MNE needs, and is still a MAT file."""
    try:
        return EeglabRecording(entry, archive, cleanup)
    except InputError as error:
        try:
            recording = MatRecording(entry, archive.model_copy(update={"variable": "*data"}), cleanup)
        except InputError:
            raise error from None
    recording.channels = [channel._replace(unit="uV") for channel in recording.channels]
    return recording


class FifRecording(MneRecording):
    title = "FIF"

    def _open(self) -> Any:
        path, *_ = (
            self._link(file, split_ending(file.name)[0] + ".fif")
            for file in (self.entry.file, *self.entry.parts)
        )
        try:
            return mne.io.read_raw_fif(path, allow_maxshield="yes")
        except ValueError as error:
            if "No raw data" not in str(error):
                raise
            return mne.read_epochs(path, proj=False, preload=False)


class PersystRecording(MneRecording):
    title = "Persyst"

    def _open(self) -> Any:
        """MNE is not shown the patient's section, in which it refuses most ways to write a date."""
        self._link(self._signal_file(), "recording.dat")
        text = self.entry.file.read().decode("latin-1").replace("\r\n", "\n")
        date, time = (re.search(rf"(?im)^Test{field}=(.*)", text) for field in ("Date", "Time"))
        day = re.sub(r"^(\d\d?)/(\d\d?)/", r"\2/\1/", date[1]) if date else ""  # Persyst puts the month first
        self.start = start_of(day, time[1]) if time else None
        blank = "[Patient]\nSex=\nHand=\nBirthDate=01/01/70\nTestDate=1970.01.01\nTestTime=00:00:00\n"
        text = re.sub(r"(?im)^File=.*", "File=recording.dat", text)
        text = re.sub(r"(?ims)^\[Patient\].*?(?=^\[|\Z)", "", text)
        (self._folder / "recording.lay").write_text(f"{text}\n{blank}")
        raw = mne.io.read_raw_persyst(self._folder / "recording.lay")
        return raw.set_meas_date(None)


class NihonRecording(MneRecording):
    title = "Nihon Kohden"

    def _open(self) -> Any:
        if not re.match(rb"EEG-|QI-|DAE-", self.entry.file.read(4)):
            raise InputError("It is no Nihon Kohden recording. If it is BrainVision's, add its .vhdr file.")
        path, *_ = (
            self._link(file, f"recording{file.suffix.upper()}")
            for file in (self.entry.file, *self.entry.parts)
        )
        return mne.io.read_raw_nihon(path)


def read_marker_file(file: File, rate: float | None, first_sample: int) -> list[Mark]:
    """BrainVision's markers, or MNE's events or annotations."""
    if file.read(4) == b"\0\0\0d":
        name = "marks-eve.fif"
    else:
        name = "marks.eve" if file.suffix == ".eve" else "marks.vmrk"
    if not rate:
        raise InputError(f"{file.name} counts samples. Set `sample_rate` (Hz) in [archive].")
    with tempfile.TemporaryDirectory(prefix="tfpipe-") as folder, mne.use_log_level("error"):
        path = os.path.join(folder, name)
        file.place(path)
        try:
            if path.endswith(".vmrk"):
                marks = marks_of(mne.read_annotations(path, rate), 0.0, rate)
                return [mark for mark in marks if not _BREAK.fullmatch(mark.label)]
            try:
                events = mne.read_events(path)
            except ValueError:
                notes = mne.read_annotations(path)
                return marks_of(notes, first_sample / rate if notes.orig_time else 0.0, rate)
        except (ValueError, RuntimeError, OSError, LookupError, AttributeError):
            raise InputError(f"{file.name} is damaged, or holds no events. Check `file`.") from None
    return [Mark((int(sample) - first_sample) / rate, None, str(code)) for sample, _, code in events]
