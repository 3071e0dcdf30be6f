"""Heart beats from a list of their times, of their intervals, or of both."""

import io
import re
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations.tables import seconds_per_value
from tfpipe.formats.clocks import DAY, Start, past_midnight, since_start, unit_since_1970
from tfpipe.formats.numbers import NumberColumns
from tfpipe.formats.recording import Recording, Timebase
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.formats.time_column import is_time
from tfpipe.io.dialect import name_and_unit
from tfpipe.io.tables import Table
from tfpipe.io.text import some
from tfpipe.segments.heartbeats import LONGEST_INTERVAL, SHORTEST_INTERVAL

LONGEST_RECORD = 60 * DAY
LATEST_FIRST_BEAT = 600.0
"""Seconds. A list whose first time stamp is later than this gives times of day."""
ROUNDING = 0.015  # seconds
INTERVAL_NAME = re.compile(r"(r-?ri?|nn|ibi|intervals?)(?![a-z])|rr.?interval", re.IGNORECASE)


class Beats(NamedTuple):
    """`times` (n,) of the beats, and the `intervals` (n,) that end there, NaN if unknown; in seconds."""

    times: Array
    intervals: Array
    start: Start | None = None

    def spans(self, recording: Recording | None) -> list[tuple[float, float]]:
        """The start and length in seconds of the recording's runs; without samples, up to the last beat."""
        if recording and recording.frames and recording.frame_rate:
            return recording.spans()
        return [(0.0, float(self.times[-1]))]


def from_times(times: Array) -> Beats:
    known = times[np.isfinite(times)]
    times = np.unique(known)
    if len(times) < len(known):
        note(f"{len(known) - len(times):,} beats come at the same time as another, and count once.")
    if len(times) < 3:
        raise InputError(f"It has only {len(times)} heart beats. Check the file, and [archive.beats].")
    return Beats(times, np.diff(times, prepend=np.nan))


def read_list(raw: bytes, name: str, archive: ArchiveSettings, beside: Timebase | None = None) -> Beats:
    """The beats in a text file. `beside` is the timebase of its recording, unless the file is the record."""
    if not archive.decimal and re.fullmatch(rb"\s*(?:[012],\d++\s*+)++", raw):
        archive = archive.model_copy(update={"decimal": ","})  # such values make sense only as seconds
    columns = NumberColumns(io.BytesIO(raw), name, archive)
    values = np.vstack(list(columns.blocks()))
    is_named = any(columns.headings) or archive.beats.onset or archive.beats.interval
    if not is_named and _is_one_list(values, columns):
        note(f"Its {values.shape[1]} values a line are read as one list.")
        return beats_from_columns([""], values[np.isfinite(values)][:, None], archive, beside)
    # Keep the file's numbering of columns, although those with words were skipped.
    width = columns.indices[-1] + 1
    table = np.full((len(values), width), np.nan)
    table[:, columns.indices] = values
    headings = [""] * width
    for index, heading in zip(columns.indices, columns.headings, strict=True):
        headings[index] = heading
    beats = beats_from_columns(headings, table, archive, beside, is_stamped=bool(columns.stamps))
    return beats._replace(start=beats.start or columns.preamble.start)


def _is_one_list(values: Array, columns: NumberColumns) -> bool:
    """Whether the values continue from column to column: there is one line, or all columns are alike."""
    if values.shape[1] < 2 or columns.stamps:
        return False
    medians = np.nanmedian(values, axis=0)
    are_alike = bool(len(medians) > 2 and medians.max() < 1.5 * medians.min())
    return len(values) == 1 or columns.is_wrapped or are_alike


def beats_from_columns(
    headings: list[str],
    values: Array,
    archive: ArchiveSettings,
    beside: Timebase | None = None,
    is_stamped: bool = False,
) -> Beats:
    """Beats from `values` (n, columns): a column of times, which may be stamps, one of intervals, or both."""
    settings = archive.beats
    rate = beside.rate if beside else archive.sample_rate
    onset, interval = _columns(headings, values, archive)
    guessed = interval is not None and not (settings.interval or settings.unit or headings[interval])
    if (
        not beside
        and interval is not None
        and ((guessed and rate) or np.mean(values[:, interval] <= 0) > 0.1)
    ):
        raise InputError(
            "It may be a signal, not a list of intervals. In [archive.beats], set `channel` for an ECG "
            '("ch1" if it has no name), or `unit` for intervals.'
        )
    lengths = start = None
    if interval is not None:
        lengths = values[:, interval]
        lengths = lengths * _unit(lengths, headings[interval], settings.unit, rate, may_be_samples=False)
    if onset is not None:
        times = values[:, onset]
        if is_stamped:
            times = past_midnight(times)
        else:
            stated = settings.unit if interval is None or settings.unit == "samples" else None
            unit = None if stated else unit_since_1970(float(np.nanmin(times)))
            if not unit:
                steps = np.diff(times)
                unit = _unit(
                    steps[steps != 0], headings[onset], stated, rate, may_be_samples=interval is None
                )
            times = times * unit
        times, start = _from_the_start(times, lengths, is_stamped, beside)
    else:
        assert lengths is not None
        if not (lengths >= 0).all():
            raise InputError(
                f"Interval {np.argmin(lengths >= 0) + 1} is blank or negative, so the times of later "
                "beats are unknown. Correct it, or add a column of times."
            )
        times = np.concatenate([[0.0], np.cumsum(lengths)])
    if onset is not None and lengths is not None and (blank := int((np.isnan(times) & (lengths > 0)).sum())):
        warn(f"{blank:,} intervals have no time, and are dropped.")
    beats = from_times(times)._replace(start=start)
    if beats.times[-1] > LONGEST_RECORD:
        raise InputError(f"Its last beat comes after {beats.times[-1] / DAY:.0f} days. Correct that value.")
    if onset is None or lengths is None:
        return beats
    order = np.argsort(times)
    return beats._replace(intervals=lengths[order][np.searchsorted(times[order], beats.times)])


def _from_the_start(
    times: Array, lengths: Array | None, is_stamped: bool, beside: Timebase | None
) -> tuple[Array, Start | None]:
    """The beats' times on the record's clock, from those in the file, and when that clock starts."""
    first = float(np.nanmin(times))
    is_dated = first > LONGEST_RECORD
    is_clock = is_dated or (is_stamped and first > LATEST_FIRST_BEAT)
    summed = None if lengths is None else _summed(times, lengths)
    if not is_clock:
        return times if summed is None else summed + max(0.0, first - summed[0]), None
    lead = 0.0 if lengths is None or (is_dated and summed is None) else float(np.nan_to_num(lengths[0]))
    elapsed = times - first + lead if summed is None else summed
    start = Start(first - lead, is_dated)
    if not (beside and beside.start):
        note("Its beats are stamped with dates or times of day. The record is taken to start with the first.")
        return elapsed, start
    delay = start.seconds - beside.start.seconds
    if not (is_dated and beside.start.is_dated):
        delay = float(since_start(np.array([start.seconds % DAY]), beside.start, min(beside.seconds, DAY))[0])
    return elapsed + delay, beside.start


def _summed(stamps: Array, lengths: Array) -> Array | None:
    """Beat times (n,) in seconds as the running sum of the intervals `lengths`, plus any gaps.

    None unless the `stamps` are too coarse to use, or give the times at which packets arrived.
    """
    if not (lengths > 0).all() or not np.isfinite(stamps).all() or (np.diff(stamps) < 0).any():
        return None
    steps = np.diff(stamps)
    # True times may be further apart than their intervals, where beats are missing, but never closer.
    too_close = min(np.mean(steps < intervals - ROUNDING) for intervals in (lengths[1:], lengths[:-1]))
    if too_close < 0.02 and steps.all():
        return None
    note("Its time stamps are coarse, or those of packets. The beats' times are the sums of its intervals.")
    sums = np.cumsum(lengths)
    # Late stamps are made up for by the next. After lost beats, all stamps are later.
    rises = np.diff(np.minimum.accumulate((stamps - sums)[::-1])[::-1])
    least_gap = max(LONGEST_INTERVAL, 1.5 * np.quantile(np.abs(steps - lengths[1:]), 0.9))
    lost = np.where(rises > least_gap, rises, 0)
    return np.asarray(sums + np.r_[0, np.cumsum(lost)])


def _columns(headings: list[str], values: Array, archive: ArchiveSettings) -> tuple[int | None, int | None]:
    """The column of times and that of intervals."""
    settings = archive.beats
    names = [heading or str(index + 1) for index, heading in enumerate(headings)]

    def named(wanted: str | int | None) -> int | None:
        bare = [name_and_unit(name)[0] for name in names]
        return Table("It", bare if wanted in bare else names, [], [], any(headings)).column(wanted)

    onset = named(settings.onset)
    interval = named(settings.interval)
    filled = [index for index in range(len(names)) if np.isfinite(values[:, index]).sum() >= 3]
    if not filled:
        raise InputError("It has fewer than 3 heart beats. Check the file, and [archive.beats].")
    steps = {index: np.diff(values[np.isfinite(values[:, index]), index]) for index in filled}
    rising = [index for index in filled if _rises(steps[index]) and index != interval]
    if interval is None and onset is None:
        called = [index for index in filled if INTERVAL_NAME.match(headings[index]) and index not in rising]
        others = [index for index in filled if index not in rising]
        if called:
            interval = called[0]
        elif len(others) == 1 and all((steps[index] == 1).all() for index in rising):
            interval = others[0]
    if onset is None:
        # A column that counts the beats 1, 2, 3 is not their time.
        clocks = [index for index in rising if is_time(headings[index]) or (steps[index] != 1).any()]
        clocks.sort(key=lambda index: not is_time(headings[index]))
        if clocks:
            onset = clocks[0]
        elif rising and interval is None:
            onset = rising[0]
    if onset is None and interval is None:
        raise InputError(
            f"Set `onset`, `interval` or `channel` in [archive.beats] to one of: {some(names, 12)}."
        )
    return onset, interval


def _rises(steps: Array) -> bool:
    """Whether a column with these `steps` (n,) may hold times. Several beats may share a time stamp."""
    return bool(np.mean(steps > 0) > 0.95 or (np.mean(steps >= 0) > 0.995 and np.mean(steps > 0) > 0.25))


def _unit(
    intervals: Array, heading: str, stated: str | None, rate: float | None, may_be_samples: bool
) -> float:
    """Seconds per unit: as stated, else the only one that makes the `intervals` those of a heart."""
    finite = intervals[np.isfinite(intervals)]
    typical = float(np.median(finite)) if len(finite) else 0.0
    if known := seconds_per_value(stated, heading, rate):
        choices = [known]
    elif may_be_samples and typical > LONGEST_INTERVAL:
        if not rate:
            raise InputError(
                'Its beat times may be milliseconds or sample numbers. Set unit = "ms" in [archive.beats], '
                "or `sample_rate` in [archive]."
            )
        choices = [1 / rate]
    else:
        choices = [1.0, 1e-3]
    for unit in choices:
        if SHORTEST_INTERVAL <= typical * unit <= LONGEST_INTERVAL:
            return unit
    raise InputError(
        f"Its beats would be {typical * choices[0]:.3g} s apart. Set `unit` in [archive.beats] to "
        '"s", "ms" or "samples", or `channel` if the file is an ECG.'
    )
