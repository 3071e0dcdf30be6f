"""The shape that all segments of a study share, chosen from the surveys of its records."""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from tfpipe.archive.labels import classes_of, unknown_label
from tfpipe.archive.matching import StudyChannels, choose_channels, match
from tfpipe.archive.record_info import RecordInfo
from tfpipe.core.errors import InputError
from tfpipe.formats.recording import NO_RATE
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.cutting import common_length
from tfpipe.segments.heartbeats import DETECTOR_VERSION
from tfpipe.segments.settings import SegmentType

MOST_VALUES = 2**24  # channels times samples of one segment
FEWEST_SAMPLES = 2


class Layout(BaseModel):
    """`seconds` is the labelled span and `context` what is added on each side: `samples` holds both.

    `before` is the time from the start of a beat or an epoch to its mark. `sample_rate` is in Hz.
    `detector` is the version of the R-peak detector, for recordings whose beats are not annotated.
    The channels that are `averaged` have their mean for a reference.
    """

    model_config = ConfigDict(frozen=True)

    channels: tuple[str, ...]
    units: tuple[str, ...]
    sample_rate: float
    samples: int
    kind: SegmentType
    rr: bool
    context: float
    seconds: float
    before: float = 0.0
    detector: int = 1
    averaged: tuple[str, ...] = Field((), exclude_if=operator.not_)
    baseline: tuple[float, float] | None = Field(None, exclude_if=operator.not_)

    @property
    def wanted(self) -> StudyChannels:
        return StudyChannels(self.channels, self.units, self.sample_rate, self.averaged)

    def describe(self) -> str:
        return f"{some(self.channels, 24)} at {self.sample_rate:g} Hz, {self.seconds:.6g} s long"

    def as_stored(self) -> dict[str, Any]:
        """The layout as a store's recipe holds it. Version 1 of the detector is left out."""
        return self.model_dump(mode="json", exclude={"detector"} if self.detector == 1 else None)


def choose_layout(
    infos: Mapping[str, RecordInfo],
    archive: ArchiveSettings,
    segments: SegmentSettings,
    kept: Layout | None = None,
) -> tuple[Layout, list[tuple[str, str]]]:
    """The layout, and (record, reason) for those that do not fit it. Raises InputError if none can.

    It has the commonest channels, rate and length, unless `kept`, a store's earlier layout, gives them.
    """
    if not infos:
        raise InputError("No recording could be read. Check `files` in [archive].")
    usable = dict(sorted(infos.items()))
    skipped = {}

    def keep(check: Callable[[RecordInfo], object]) -> None:
        """Skip the records for which `check` raises."""
        for name, record in list(usable.items()):
            try:
                check(record)
            except InputError as error:
                skipped[name] = str(error)
                del usable[name]
                if not usable:
                    raise InputError(f"No recording can be used. {name}: {error}") from None

    if segments.rr:
        wanted = StudyChannels(("RR",), ("s",), segments.rr_rate)
    else:
        keep(_require_rate)
        counts = Counter(record.channels for record in usable.values())
        wanted = kept.wanted if kept else choose_channels(counts, archive, segments)
        match_once = cache(lambda channels: match(channels, wanted, archive, segments))
        keep(lambda record: match_once(record.channels))
    layout = _layout_for(wanted, usable.values(), archive, segments, kept)
    if not kept:  # or else the classes were there once, and are not misspelt
        _check_event_classes(usable.values(), archive)
    keep(lambda record: require_length(record.unbroken, layout))
    return layout, sorted(skipped.items())


def _require_rate(record: RecordInfo) -> None:
    if not record.channels[0].sample_rate:
        raise InputError(NO_RATE)


def _layout_for(
    wanted: StudyChannels,
    records: Collection[RecordInfo],
    archive: ArchiveSettings,
    segments: SegmentSettings,
    kept: Layout | None,
) -> Layout:
    rate = wanted.sample_rate
    if segments.kind != "record":
        span = round(segments.span * rate)
    elif segments.length:
        span = round(segments.length * rate)
    elif kept:
        span = kept.samples
    else:
        span = common_length([round(record.unbroken * rate) for record in records])
    layout = Layout(
        channels=wanted.names,
        units=wanted.units,
        averaged=wanted.averaged,
        sample_rate=rate,
        samples=span + 2 * round(segments.context * rate),
        kind=segments.kind,
        rr=segments.rr,
        context=segments.context,
        seconds=span / rate if segments.kind == "record" else segments.span,
        before=segments.before,
        baseline=segments.baseline,
        detector=DETECTOR_VERSION if (segments.rr or segments.beats) and archive.beats.may_detect else 1,
    )
    _check_limits(layout, span, segments)
    return layout


def require_length(seconds: float, layout: Layout) -> None:
    """Raise unless an unbroken signal of `seconds` can yield a segment."""
    rate = layout.sample_rate
    if layout.kind == "window" and round(seconds * rate) < round(layout.seconds * rate):
        raise InputError(
            f"It lasts {seconds:.4g} s without a break, less than a window of {layout.seconds:g} s. "
            "Lower `seconds` in [segments]."
        )
    if layout.kind == "record" and 4 * seconds < layout.seconds:
        raise InputError(
            f"It lasts {seconds:.4g} s without a break, under a quarter of the common "
            f"{layout.seconds:.4g} s. Set a shorter `length` in [segments], or `seconds` for windows."
        )


def _check_limits(layout: Layout, span: int, segments: SegmentSettings) -> None:
    rate = layout.sample_rate
    if span < FEWEST_SAMPLES or (segments.step and segments.step * rate < 1 - 1e-9):
        raise InputError(
            f"At {rate:g} Hz a segment has under {FEWEST_SAMPLES} samples, or its step under one. "
            "Check the sample rate, and `seconds` and `step` in [segments]."
        )
    if layout.samples * len(layout.channels) > MOST_VALUES:
        raise InputError(
            f"A segment of {layout.samples / rate:,.0f} s and {len(layout.channels)} channels at {rate:g} Hz "
            f"is over the limit of {MOST_VALUES:,} values. Cut shorter windows with `seconds` in [segments]."
        )
    edges = {"bandpass": segments.bandpass or (), "highpass": (segments.highpass or 0,)}
    for key, frequencies in (edges if segments.resample else edges | {"notch": segments.notch}).items():
        highest = max(frequencies, default=0)
        if highest > rate / 2 or (highest == rate / 2 and key != "bandpass"):
            raise InputError(
                f"`{key}` reaches {highest:g} Hz, and half the sample rate is {rate / 2:g} Hz. Lower it."
            )


def _check_event_classes(records: Collection[RecordInfo], archive: ArchiveSettings) -> None:
    """Each class needs one of its labels among the events; a rare spelling may well be absent."""
    known = {label for record in records for _, _, label in record.events}
    if not (archive.events and known):
        return
    known |= {archive.events.background} if archive.events.background else set()
    codes = {code for record in records for code in record.codes}
    present = set(classes_of(known, archive.classes, codes).values())
    if not present and (archive.table or "{label}" in "".join(archive.files).lower()):
        return  # the classes group whole records
    for name, labels in archive.classes.items():
        if name not in present:
            raise unknown_label(name, labels[0], known)
