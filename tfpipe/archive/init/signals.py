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
    usual = Counter(one.channels for one in probes).most_common(1)[0][0]
    draft.say(
        "archive", f"Channels: {some((f'{c.name} ({c.unit})' if c.unit else c.name for c in usual), 24)}"
    )
    signals = [each for each in usual if each.is_signal] or list(usual)
    types = Counter(each.type for each in signals)
    main = next((own for own in ("pcg", "eeg", "ecg") if own in types), types.most_common(1)[0][0])
    typed = [each for each in signals if each.type == main]
    typed = [each for each in typed if derivation_of(each.name).active not in EARS] or typed
    rates = Counter(each.sample_rate for each in typed)
    typed = [
        each for each in typed if each.sample_rate == max(rates, key=lambda rate: rates[rate] * (rate or 1))
    ]
    held = Counter(key for one in probes for key in {standard_name(each.name) for each in one.channels})
    picked = [each for each in typed if held[standard_name(each.name)] >= 0.9 * len(probes)]
    in_all = [each for each in picked if held[standard_name(each.name)] == len(probes)]
    picked = in_all if 2 * len(in_all) >= len(picked) else picked  # lose a channel sooner than a record
    if main == "eeg" and len(picked) < len(typed) / 2 and all(map(_is_bipolar, probes)):
        draft.put("segments", "montage", "bipolar", "which all the recordings can give")
    elif len(picked := picked or typed) < len(signals):
        draft.put("archive", "channels", _patterns(picked, usual), _why_not(signals, picked))
    elif len(usual) > 1:
        draft.say(
            "archive",
            Draft.line(
                "channels", [each.name for each in picked[:2]], 'names or globs; "!name" takes one out'
            ),
        )
    if (
        len(references := {own for one in probes for own in common_references(one.channels)}) > 1
        and len(picked) > 2
    ):
        draft.put("segments", "montage", "average", f"the references differ: {some(sorted(references))}")
    names = [each.name for each in picked or typed]
    own_rates = [
        max(own)
        for one in probes
        if (
            own := [
                each.sample_rate
                for each in one.channels
                if each.sample_rate and each.name in select(one.channels, names)[0]
            ]
        )
    ]
    if own_rates:
        draft.say("archive", f"Sampled at {some(f'{rate:g}' for rate in sorted(set(own_rates)))} Hz.")
    modality = named_modality(names) or (_from_signals(probes, names) if own_rates else None)
    if modality:
        draft.put("archive", "modality", modality)
    return modality, own_rates


def _is_bipolar(one: Probe) -> bool:
    wiring = Wiring([each.name for each in one.channels])
    return 2 * sum(bool(wiring.derivation(name)) for name in BIPOLAR) > len(BIPOLAR)


def _patterns(picked: list[Channel], every: tuple[Channel, ...]) -> list[str]:
    names = [each.name for each in picked]
    by_type = [f"type:{picked[0].type}"] + [
        f"!{c.name}" for c in every if c.type == picked[0].type and c not in picked
    ]
    return (
        by_type
        if picked[0].type and len(by_type) + 2 < len(names) and select(every, by_type)[0] == names
        else names
    )


def _why_not(signals: list[Channel], picked: list[Channel]) -> str:
    return f"without {some(each.name for each in signals if each not in picked)}"


def _from_signals(probes: list[Probe], names: list[str]) -> str | None:
    votes: Counter[str] = Counter()
    for one in probes[:: -(-len(probes) // 9)]:
        with suppress(InputError, OSError), open_recording(one.entry, ArchiveSettings()) as recording:
            wanted = select(recording.channels, names)[0][:MOST_CHANNELS]
            places = [place for place, each in enumerate(recording.channels) if each.name in wanted]
            if places and recording.frame_rate:
                count = min(recording.frames, math.ceil(30 * recording.frame_rate))
                first, rate = (recording.frames - count) // 2, recording.channels[places[0]].sample_rate
                stretches = [recording.read([place], first, first + count) for place in places]
                votes[find_modality((), stretches, rate or 1)] += 1
    return votes.most_common(1)[0][0] if votes else None


def propose_segments(draft: Draft, probes: list[Probe], modality: str | None, rates: list[float]) -> None:
    """What the events have not settled already."""
    segments = draft.values["segments"]
    if not rates:
        if median(one.frames for one in probes) > LONGEST_WHOLE:
            draft.put("segments", "seconds", 10, "windows")
        return
    seconds, lowest = median(one.seconds or 0 for one in probes), sorted(rates)[len(rates) // 5]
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
    longest = min(LONGEST_WHOLE / rate, seconds / 2, 5 if modality == "pcg" else 30 if seconds > 3600 else 10)
    draft.put("segments", "seconds", max(window_within(longest), round(32 / rate)), "windows")


def _is_on_the_scalp(probes: list[Probe]) -> bool:
    return any(derivation_of(each.name).active in ("Cz", "C3", "O1", "Fp1") for each in probes[0].channels)


def window_within(seconds: float) -> float:
    return next((length for length in WINDOWS if length <= seconds), 0.1)


def _tidy(rate: float) -> float:
    return int(rate) if float(rate).is_integer() else round(rate, 3)
