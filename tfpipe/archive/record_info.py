"""What a first look at a recording finds: enough to plan the work, and to label it."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
from pydantic import TypeAdapter

from tfpipe.archive.beats import RR_CHANNEL, ecg_channel, open_beats
from tfpipe.archive.marks import TimedLabel, read_events, timebase_of
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.formats.channels import Channel
from tfpipe.formats.clocks import Start
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording, open_recording
from tfpipe.formats.remarks import collecting
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.faults import with_retries
from tfpipe.segments import SegmentSettings

_NO_EVENTS = "It has no events to lock epochs to. Check `file` and `only` in [archive.events]."
READING_VERSION = 1
"""Raise it when ordinary files give other samples than before. Every store and model is then out of date; to
correct the reading of some files, call `revise` for those."""
SURVEY_VERSION = 3
"""Raise it when the same file and settings give other info than before. Stored cubes stay valid."""


@dataclass(frozen=True, slots=True)
class RecordInfo:
    """`content` is a hash of what shapes the samples. `seconds` runs to the end of the record's clock, and
    `unbroken` is its longest part without a break; both are 0 without a sample rate. `events` holds
    (onset, duration, label) in seconds, in order of onset, before classes are applied; `codes` are
    those of its labels that are WFDB codes. `notes` and `warnings` say what was guessed or dropped."""

    content: str
    channels: tuple[Channel, ...]
    seconds: float
    unbroken: float
    events: list[TimedLabel] = field(default_factory=list)
    codes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    trials: int = 0
    identity: str = ""
    """A hash of the recording alone, which is the same in every study."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", _shared(self.channels))

    def encode(self) -> bytes:
        return _JSON.dump_json(self)

    @staticmethod
    def decode(text: str | bytes) -> "RecordInfo":
        return _JSON.validate_json(text)


_JSON = TypeAdapter(RecordInfo)


@lru_cache(maxsize=256)
def _shared(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    """The client holds the info of every record, and most records have the same channels."""
    return channels


def survey(entry: Entry, archive: ArchiveSettings, segments: SegmentSettings) -> RecordInfo:
    """Look at one record. Raises for a file that cannot be used."""
    with collecting() as remarks:
        info = with_retries(partial(_survey, entry, entry.with_its_rate(archive), segments))
    if segments.epochs:
        if info.seconds and not info.events:
            raise InputError(_NO_EVENTS)
        remarks.revisions.append(epoch_onsets(info.events).tobytes().hex())
    if revisions := remarks.revisions + [f"{entry.sample_rate} Hz"] * bool(entry.sample_rate):
        info = replace(info, content=digest(info.content, revisions))
    return replace(info, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))


def epoch_onsets(events: list[TimedLabel]) -> Array:
    return np.unique([onset for onset, _, _ in events])


def read_epoch_onsets(entry: Entry, archive: ArchiveSettings, recording: Recording) -> Array:
    """In seconds, for a recording that is open."""
    spans = recording.spans() if recording.frame_rate else [(0.0, 0.0)]
    events = _info(entry, entry.with_its_rate(archive), recording, "", [], spans).events
    if not events:
        raise InputError(_NO_EVENTS)
    return epoch_onsets(events)


def _survey(entry: Entry, archive: ArchiveSettings, segments: SegmentSettings) -> RecordInfo:
    if not (segments.rr or segments.beats):
        with open_recording(entry, archive) as recording:
            require_samples(recording)
            spans = recording.spans() if recording.frame_rate else [(0.0, 0.0)]
            info = _info(entry, archive, recording, recording.content(), recording.channels, spans)
            return replace(info, identity=info.content)
    with open_beats(entry, archive, segments) as (source, beats):
        total = hashlib.sha256()
        identity = ""
        if beats:
            total.update(beats.times.tobytes() + beats.intervals.tobytes())
        if source and (segments.beats or not beats):
            require_samples(source)
            if not beats:
                ecg_channel(source, archive)
            identity = source.content()
            total.update(identity.encode())
        spans = beats.spans(source) if beats else source.spans() if source else []
        total.update(repr(spans).encode())
        channels = source.channels if source and segments.beats else [RR_CHANNEL]
        info = _info(
            entry,
            archive,
            source,
            total.hexdigest(),
            channels,
            spans,
            per_beat=segments.beats,
            start=beats and beats.start,
        )
        return replace(info, identity=identity[:32] or info.content)


def require_samples(recording: Recording) -> None:
    if not recording.channels:
        raise InputError(
            "It holds annotations only. Add it to `exclude`, or name it as the `file` of [archive.events]."
        )
    if not recording.frames:
        raise InputError("It ends before its first sample. Copy it again, or remove it.")


def _info(
    entry: Entry,
    archive: ArchiveSettings,
    recording: Recording | None,
    content: str,
    channels: list[Channel],
    spans: list[tuple[float, float]],
    per_beat: bool = False,
    start: Start | None = None,
) -> RecordInfo:
    seconds = sum(spans[-1])
    events: list[TimedLabel] = []
    codes: tuple[str, ...] = ()
    if archive.events:
        events, codes = read_events(
            entry, archive, recording, timebase_of(recording, archive, seconds, start), per_beat
        )
    return RecordInfo(
        content=content[:32],
        channels=tuple(channels),
        seconds=seconds,
        unbroken=max(length for _, length in spans),
        events=events,
        codes=codes,
        trials=len(spans) if recording and recording.is_trials else 0,
    )
