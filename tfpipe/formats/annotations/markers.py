"""Events from a marker column or a trigger channel of the recording itself."""

import re
from collections.abc import Mapping

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.formats.channels import channel_index
from tfpipe.formats.recording import Mark, Recording
from tfpipe.formats.remarks import note

LONGEST_PULSE = 0.1  # seconds
MOST_CODES = 32
"""A channel with more values is taken for markers only where the study names it."""
BLOCK_SAMPLES = 2**20
_LABELS = re.compile(r"label|class|target|stage|hypnogram|condition", re.IGNORECASE)


def read_markers(recording: Recording, heading: str | int | None) -> list[Mark] | None:
    """From the channel or column `heading`, or else from the first that is named like markers."""
    channels = recording.channels
    if heading is None:
        index = next((number for number, channel in enumerate(channels) if channel.type == "trigger"), None)
    else:
        index = channel_index(heading if isinstance(heading, str) else f"ch{heading}", channels)
    if index is None:
        marks = recording.marker_words(heading)
        if marks is None and heading is not None and recording.annotations() is None:
            names = [channel.name for channel in channels]
            raise InputError(f"It has no marker column '{heading}'. {suggestion(str(heading), names)}")
        return marks
    channel = channels[index]
    count = recording.per_frame[index]
    step = max(1, BLOCK_SAMPLES // (count * len(channels)))
    blocks = (
        recording.read([index], first, min(first + step, recording.frames))[0]
        for first in range(0, recording.frames, step)
    )
    values = np.concatenate([np.round(block, 3) for block in blocks])
    if channel.name.lower() == "status" and recording.entry.format == "edf":
        # Biosemi keeps the amplifier's state in the upper bits.
        values = np.rint(values).astype(np.int64) & 0xFFFF
    codes = np.unique(values[np.isfinite(values)])
    if heading is None and len(codes) > MOST_CODES:
        return None
    if len(codes) > max(256, len(values) / 20):
        raise InputError(
            f"Its channel {channel.name} has {len(codes):,} values, and so holds no markers. Check `label`."
        )
    note(f"Its events are the values of its channel {channel.name}.")
    words = {value: f"{value:g}" for value in codes.tolist() if value or _LABELS.search(channel.name)}
    return marker_marks(recording, values, count, words)


def marker_marks(
    recording: Recording, values: Array, per_frame: int, words: Mapping[float, str]
) -> list[Mark]:
    """Marks from `values` (samples,), labelled by `words`. Each lasts while its value is held.

    Short pulses between blanks mark onsets, and have no duration.
    """
    codes = np.where(np.isin(values, list(words)), values, np.inf)
    firsts = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1]
    samples = np.diff(firsts, append=len(codes))
    is_event = np.isfinite(codes[firsts])
    if not is_event.any():
        return []
    firsts = firsts[is_event]
    samples = samples[is_event]
    onsets = recording.seconds_at(firsts / per_frame)
    step = 1 / (per_frame * (recording.frame_rate or 1))
    are_pulses = not is_event.all() and np.median(samples) <= max(1, LONGEST_PULSE / step)
    return [
        Mark(onset, None if are_pulses else count * step, words[code])
        for onset, count, code in zip(onsets.tolist(), samples.tolist(), codes[firsts].tolist(), strict=True)
    ]
