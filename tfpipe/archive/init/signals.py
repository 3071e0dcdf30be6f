"""The channels, the modality and the segments to propose."""

import math
from collections import Counter
from contextlib import suppress
from statistics import median

from tfpipe.archive.init.draft import Draft
from tfpipe.archive.init.probe import Probe
from tfpipe.archive.overview import common_references
from tfpipe.core.errors import InputError
from tfpipe.formats.channels import Channel, select
from tfpipe.formats.recording import open_recording
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import some
from tfpipe.segments.channels import BIPOLAR, EARS, Wiring, derivation_of, standard_name
from tfpipe.segments.modality import MOST_CHANNELS, find_modality, named_modality

LONGEST_WHOLE = 2**14  # samples; longer records are cut into windows
WINDOWS = (30, 10, 5, 2, 1, 0.5, 0.25)  # seconds
HEART_SOUNDS = (25, 400)  # Hz


def propose_channels(draft: Draft, probes: list[Probe]) -> tuple[str | None, list[float]]:
    """Channels of one type that nearly all recordings have. Returns the modality, and their rates."""
    commonest = Counter(probe.channels for probe in probes).most_common(1)[0][0]
    described = (
        f"{channel.name} ({channel.unit})" if channel.unit else channel.name for channel in commonest
    )
    draft.say("archive", f"Channels: {some(described, 24)}")
    signals = [channel for channel in commonest if channel.is_signal] or list(commonest)
    types = Counter(channel.type for channel in signals)
    main = next((name for name in ("pcg", "eeg", "ecg") if name in types), types.most_common(1)[0][0])
    typed = [channel for channel in signals if channel.type == main]
    typed = [channel for channel in typed if derivation_of(channel.name).active not in EARS] or typed
    rate_counts = Counter(channel.sample_rate for channel in typed)
    main_rate = max(rate_counts, key=lambda rate: rate_counts[rate] * (rate or 1))
    typed = [channel for channel in typed if channel.sample_rate == main_rate]
    picked = _widely_held(typed, probes)
    if main == "eeg" and len(picked) < len(typed) / 2 and all(map(_is_bipolar, probes)):
        draft.put("segments", "montage", "bipolar", "which all the recordings can give")
    else:
        picked = picked or typed
        if len(picked) < len(signals):
            left_out = some(channel.name for channel in signals if channel not in picked)
            draft.put("archive", "channels", _patterns(picked, commonest), f"without {left_out}")
        elif len(commonest) > 1:
            example = [channel.name for channel in picked[:2]]
            draft.say("archive", Draft.line("channels", example, 'names or globs; "!name" takes one out'))
    references = {reference for probe in probes for reference in common_references(probe.channels)}
    if len(references) > 1 and len(picked) > 2:
        draft.put("segments", "montage", "average", f"the references differ: {some(sorted(references))}")
    names = [channel.name for channel in picked or typed]
    rates = [rate for probe in probes if (rate := _highest_rate(probe.channels, names))]
    if rates:
        draft.say("archive", f"Sampled at {some(f'{rate:g}' for rate in sorted(set(rates)))} Hz.")
    modality = named_modality(names) or (_modality_from_samples(probes, names) if rates else None)
    if modality:
        draft.put("archive", "modality", modality)
    return modality, rates


def _widely_held(channels: list[Channel], probes: list[Probe]) -> list[Channel]:
    """Those that nine in ten recordings have; or that all have, if that leaves at least half of them."""
    held = Counter(key for probe in probes for key in {standard_name(other.name) for other in probe.channels})
    in_most = [channel for channel in channels if held[standard_name(channel.name)] >= 0.9 * len(probes)]
    in_all = [channel for channel in in_most if held[standard_name(channel.name)] == len(probes)]
    return in_all if 2 * len(in_all) >= len(in_most) else in_most


def _highest_rate(channels: tuple[Channel, ...], names: list[str]) -> float:
    """Of the channels that `names` pick, in Hz; 0 if unknown."""
    selected, _ = select(channels, names)
    return max((channel.sample_rate or 0 for channel in channels if channel.name in selected), default=0)


def _is_bipolar(probe: Probe) -> bool:
    wiring = Wiring([channel.name for channel in probe.channels])
    return 2 * sum(bool(wiring.derivation(name)) for name in BIPOLAR) > len(BIPOLAR)


def _patterns(picked: list[Channel], channels: tuple[Channel, ...]) -> list[str]:
    """The names of the `picked` channels, or their type with its exceptions if that is shorter."""
    names = [channel.name for channel in picked]
    kind = picked[0].type
    exceptions = [
        f"!{channel.name}" for channel in channels if channel.type == kind and channel not in picked
    ]
    by_type = [f"type:{kind}", *exceptions]
    is_shorter = len(by_type) + 2 < len(names)
    return by_type if kind and is_shorter and select(channels, by_type)[0] == names else names


def _modality_from_samples(probes: list[Probe], names: list[str]) -> str | None:
    """The commonest modality in the middle 30 s of up to nine recordings."""
    votes: Counter[str] = Counter()
    for probe in probes[:: -(-len(probes) // 9)]:
        with suppress(InputError, OSError), open_recording(probe.entry, ArchiveSettings()) as recording:
            wanted = select(recording.channels, names)[0][:MOST_CHANNELS]
            indices = [index for index, channel in enumerate(recording.channels) if channel.name in wanted]
            if indices and recording.frame_rate:
                count = min(recording.frames, math.ceil(30 * recording.frame_rate))
                first = (recording.frames - count) // 2
                rate = recording.channels[indices[0]].sample_rate
                stretches = [recording.read([index], first, first + count) for index in indices]
                votes[find_modality((), stretches, rate or 1)] += 1
    return votes.most_common(1)[0][0] if votes else None


def propose_segments(draft: Draft, probes: list[Probe], modality: str | None, rates: list[float]) -> None:
    """What the events have not settled already."""
    segments = draft.values["segments"]
    if not rates:
        if median(probe.frames for probe in probes) > LONGEST_WHOLE:
            draft.put("segments", "seconds", 10, "windows")
        return
    seconds = median(probe.seconds or 0 for probe in probes)
    lowest = sorted(rates)[len(rates) // 5]
    draft.say("segments", f"A typical recording lasts {seconds:.4g} s.")
    if modality == "pcg" and min(rates) >= 1000:
        draft.put("segments", "bandpass", HEART_SOUNDS, "Hz: the heart sounds and murmurs")
        draft.put("segments", "resample", 1000)
        draft.put("segments", "normalize", "zscore", "loudness depends on the stethoscope")
    elif modality == "ecg" and segments.get("beats") and min(rates) > 100:
        draft.put("segments", "bandpass", (0.5, 45), "Hz")
        draft.put("segments", "resample", _tidy(lowest / max(1, lowest // 180)))
    elif modality == "eeg" and lowest > 256 and _is_on_the_scalp(probes):
        draft.put(
            "segments", "resample", _tidy(lowest / (lowest // 125)), "Hz: what lies above is mostly muscle"
        )
    if len(set(rates)) > 1:
        draft.put("segments", "resample", _tidy(lowest), "Hz: the recordings differ in rate")
    rate = segments.get("resample", lowest)
    if "seconds" in segments:
        return
    if seconds * lowest <= LONGEST_WHOLE and "archive.events" not in draft.values:
        draft.say("segments", "Each is one segment. For windows:")
        draft.say("segments", Draft.line("seconds", max(1, round(seconds / 4))))
        return
    limit = 30 if seconds > 3600 else 10
    if modality == "pcg":
        limit = 5
    longest = min(LONGEST_WHOLE / rate, seconds / 2, limit)
    draft.put("segments", "seconds", max(window_within(longest), round(32 / rate)), "windows")


def _is_on_the_scalp(probes: list[Probe]) -> bool:
    return any(
        derivation_of(channel.name).active in ("Cz", "C3", "O1", "Fp1") for channel in probes[0].channels
    )


def window_within(seconds: float) -> float:
    return next((length for length in WINDOWS if length <= seconds), 0.1)


def _tidy(rate: float) -> float:
    return int(rate) if float(rate).is_integer() else round(rate, 3)
