"""The channels of a study: which to take, and where each record has them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.formats.channels import Channel, channel_index, conversion, select
from tfpipe.formats.recording import NO_RATE
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import name_key, some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import (
    BIPOLAR,
    EARS,
    Weights,
    Wiring,
    channel_type,
    derivation_of,
    is_electrode,
    standard_name,
)
from tfpipe.segments.conditioning import same_rate

MOST_UPSAMPLING = 1000
Value = TypeVar("Value", bound=Any)
ChannelSet = tuple[Channel, ...]


class StudyChannels(NamedTuple):
    """The channels of a study, and their rate in Hz. The `averaged` ones have their mean for a reference."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    sample_rate: float
    averaged: tuple[str, ...] = ()


class Mixing(NamedTuple):
    """The wanted channels are `weights` (wanted, source) @ a record's channels `sources`, times their gains.

    Without `weights` they are those channels themselves.
    """

    sources: list[int]
    gains: list[float]
    weights: Array | None


def _commonest(counts: Iterable[tuple[Value, int]]) -> Value:
    """The value with the most weight; of several, the first in order."""
    total: Counter[Value] = Counter()
    for value, count in counts:
        total[value] += count
    return min(total, key=lambda value: (-total[value], value))


def _wiring(channels: Sequence[Channel]) -> Wiring:
    return Wiring([channel.name for channel in channels])


def _offered(
    channel_set: ChannelSet, archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[list[Channel], list[str]]:
    """What a record would give by itself, and the patterns or derivations that it lacks."""
    patterns = [
        "!" + archive.alias(text[1:]) if text.startswith("!") else archive.alias(text)
        for text in archive.channels
    ]
    montage = segments.montage
    wiring = _wiring(channel_set)
    listed = montage if isinstance(montage, tuple) else ()
    if montage == "bipolar":
        listed = BIPOLAR
    paths = {name: path for name in listed if (path := wiring.derivation(name))}
    derived = {
        name: channel_set[min(path)]._replace(name=name, other_name="") for name, path in paths.items()
    }
    if isinstance(montage, tuple):
        return list(derived.values()), [name for name in montage if name not in derived]
    added = [channel for channel in derived.values() if channel_index(channel.name, channel_set) is None]
    names, lacking = select([*channel_set, *added], patterns)
    by_name = derived | {channel.name: channel for channel in channel_set}
    picked = [by_name[name] for name in names]
    if not montage:
        return picked, lacking
    electrodes = _electrodes(picked)
    is_asked = any(not pattern.startswith("!") for pattern in patterns)
    others = [
        channel
        for channel in picked
        if is_asked and channel.type not in ("eeg", "") and channel not in electrodes
    ]
    if montage == "average":
        renamed = {_electrode(channel.name): channel for channel in reversed(electrodes)}
        averaged = [channel._replace(name=name, type="eeg") for name, channel in reversed(renamed.items())]
        return averaged + others if len(averaged) > 1 else [], lacking
    from_picked = _wiring([channel for channel in picked if channel in channel_set])
    spelt_out = {standard_name(text.removeprefix("!")): not text.startswith("!") for text in patterns}
    chosen = [
        channel for name, channel in derived.items() if spelt_out.get(name, from_picked.derivation(name))
    ]
    return chosen + others if chosen else [], lacking


def _electrodes(channels: list[Channel]) -> list[Channel]:
    """Those on the scalp; where no channel is known to be EEG, those of no known type."""
    known = [channel for channel in channels if channel.type == "eeg"] or [
        channel for channel in channels if not channel.type
    ]
    standard = [channel for channel in known if is_electrode(derivation_of(channel.name).active)]
    return [
        channel
        for channel in (standard if 2 * len(standard) > len(known) else known)
        if derivation_of(channel.name).active not in EARS
    ]


def _electrode(name: str) -> str:
    active, _, is_common = derivation_of(name)
    return active if is_electrode(active) or not is_common else name


def choose_channels(
    counts: Mapping[ChannelSet, int], archive: ArchiveSettings, segments: SegmentSettings
) -> StudyChannels:
    """The commonest channels. `counts` has the number of records with each set of channels."""
    offers = {channel_set: _offered(channel_set, archive, segments) for channel_set in counts}
    complete = {
        channel_set: channels
        for channel_set, (channels, lacking) in offers.items()
        if channels and not lacking
    }
    if not complete:
        raise _none_fits(offers, segments)
    keys = {channel_set: _keys(channels) for channel_set, channels in complete.items()}
    unordered = {channel_set: tuple(sorted(map(str.lower, keys[channel_set]))) for channel_set in complete}
    # Of sets that are equally common the smaller is taken, as more records are likely to have it.
    _, chosen = _commonest(
        ((len(keys[channel_set]), unordered[channel_set]), counts[channel_set]) for channel_set in complete
    )
    # The records with these channels vote on their order, spelling, units and rates.
    voters = [channel_set for channel_set in complete if unordered[channel_set] == chosen]
    spelt = {channel_set: tuple(channel.name for channel in complete[channel_set]) for channel_set in voters}
    spelling = _commonest((spelt[channel_set], counts[channel_set]) for channel_set in voters)
    winner = next(channel_set for channel_set in voters if spelt[channel_set] == spelling)
    total = sum(counts[channel_set] for channel_set in voters)
    names = []
    units = []
    rates = {}
    for name, key in zip(spelling, keys[winner], strict=True):
        votes = [
            (complete[channel_set][keys[channel_set].index(key)], counts[channel_set])
            for channel_set in voters
        ]
        agreeing = sum(count for channel, count in votes if name_key(channel.name) == name_key(name))
        names.append(name if 2 * agreeing > total or key.islower() else key)
        units.append(
            _commonest([(channel.unit, count) for channel, count in votes if channel.unit] or [("", 1)])
        )
        # Negated, so that the higher rate wins a tie.
        rates[names[-1]] = -_commonest((-(channel.sample_rate or 0.0), count) for channel, count in votes)
    rate = segments.resample or max(rates.values())
    if not segments.resample and not all(same_rate(rate, other) for other in rates.values()):
        groups = {other: [name for name in rates if rates[name] == other] for other in rates.values()}
        described = "; ".join(f"{some(group, 3)} at {other:g} Hz" for other, group in groups.items())
        raise InputError(
            f"The channels have different sample rates: {described}. "
            "Set `resample` in [segments], or pick `channels` of one rate in [archive]."
        )
    eeg = [name for name, channel in zip(names, complete[winner], strict=True) if channel.type == "eeg"]
    return StudyChannels(
        tuple(names), tuple(units), rate, tuple(eeg) if segments.montage == "average" else ()
    )


def _keys(channels: list[Channel]) -> list[str]:
    """The standard names. Two channels of one record that share one keep their own."""
    standard = [standard_name(channel.name) for channel in channels]
    counts = Counter(standard)
    return [
        key if counts[key] == 1 else name_key(channel.name)
        for key, channel in zip(standard, channels, strict=True)
    ]


def _none_fits(
    offers: Mapping[ChannelSet, tuple[list[Channel], list[str]]], segments: SegmentSettings
) -> InputError:
    known = list(dict.fromkeys(channel.name for channel_set in offers for channel in channel_set))
    lacking = [names for _, names in offers.values()]
    if absent := [name for name in lacking[0] if all(name in names for names in lacking)]:
        if isinstance(segments.montage, tuple):
            return InputError(
                f"No recording has '{absent[0]}', or its electrodes. They have: {some(known, 40)}."
            )
        if not segments.montage and any(_wiring(channel_set).derivation(absent[0]) for channel_set in offers):
            return InputError(
                f"No recording has a channel '{absent[0]}'. "
                "To compute it, list it as a `montage` in [segments]."
            )
        return InputError(f"No recording has a channel '{absent[0]}'. {suggestion(absent[0], known[:80])}")
    if isinstance(segments.montage, str):
        return InputError(
            f"No recording has the electrodes of the {segments.montage} montage, only: {some(known, 40)}. "
            "Give them their standard names in [archive.aliases]."
        )
    return InputError(
        f"No recording has all that `channels` or `montage` asks for. Choose from: {some(known, 40)}."
    )


def match(
    channels: Sequence[Channel],
    wanted: StudyChannels,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    adapt: bool = False,
) -> Mixing:
    """Where a record's `channels` have the `wanted` ones. `adapt` is for a fitted model: it allows any
    sample rate, and a lone channel under another name."""
    rows = _weights(channels, wanted, archive, bool(segments.montage))
    if adapt and len(rows) == 1 and not segments.montage:
        lone = _lone_channel(channels, wanted.names[0], archive)
        is_named = len(archive.channels) == 1 and not set(archive.channels[0]) & set("*?[!:")
        if lone is not None and rows != [{lone: 1.0}] and (rows == [None] or is_named):
            say = warn if channels[lone].type and channel_type(wanted.names[0]) else note
            say(f"Its channel {channels[lone].name} is taken for the model's {wanted.names[0]}.")
            rows = [{lone: 1.0}]
    if lacking := [name for name, row in zip(wanted.names, rows, strict=True) if row is None]:
        electrodes = ", or the electrodes for it" if segments.montage else ""
        raise InputError(
            f"It lacks the channel {some(lacking)}{electrodes}; it has "
            f"{some(channel.name for channel in channels)}. If that is another name for one, add it to "
            "[archive.aliases]. Or set `channels` in [archive] to those that all recordings share."
        )
    units = {index: unit for row, unit in zip(rows, wanted.units, strict=True) for index in row or ()}
    gains = [
        _gain(channels[index], unit, wanted.sample_rate, adapt or bool(segments.resample))
        for index, unit in units.items()
    ]
    if not segments.montage:
        return Mixing(list(units), gains, None)
    weights = np.array([[(row or {}).get(index, 0.0) for index in units] for row in rows])
    factors = [[conversion(source, target) or 1.0 for source in units.values()] for target in wanted.units]
    return Mixing(list(units), gains, weights * factors)


def _lone_channel(channels: Sequence[Channel], wanted: str, archive: ArchiveSettings) -> int | None:
    """The one channel that `channels` in [archive] picks, or that there is; unless it is of another type."""
    picked = (
        select(channels, [archive.alias(name) for name in archive.channels])[0] or select(channels, ())[0]
    )
    if len(picked) != 1:
        return None
    index = [channel.name for channel in channels].index(picked[0])
    types = {channels[index].type, channel_type(wanted)} - {""}
    return index if len(types) < 2 else None


def _weights(
    channels: Sequence[Channel], wanted: StudyChannels, archive: ArchiveSettings, derives: bool
) -> list[Weights | None]:
    if derives:
        wiring = _wiring(channels)
        bad = {index for index, channel in enumerate(channels) if channel.is_bad}
        averages = dict(zip(wanted.averaged, wiring.average(wanted.averaged, bad), strict=True))
        return [averages[name] if name in averages else wiring.derivation(name) for name in wanted.names]
    indices = [channel_index(name, channels) for name in wanted.names]
    indices = [
        channel_index(archive.alias(name), channels) if index is None else index
        for name, index in zip(wanted.names, indices, strict=True)
    ]
    counts = Counter(indices)
    return [
        None
        if index is None or (counts[index] > 1 and name_key(channels[index].name) != name_key(name))
        else {index: 1.0}
        for name, index in zip(wanted.names, indices, strict=True)
    ]


def _gain(channel: Channel, unit: str, rate: float, resample: bool) -> float:
    if not channel.sample_rate:
        raise InputError(NO_RATE)
    if not resample and not same_rate(channel.sample_rate, rate):
        raise InputError(
            f"Its channel {channel.name} is sampled at {channel.sample_rate:g} Hz, the others at "
            f"{rate:g} Hz. Set `resample` in [segments] to bring them to one rate."
        )
    if not 1 / (10 * MOST_UPSAMPLING) <= rate / channel.sample_rate <= MOST_UPSAMPLING:
        raise InputError(
            f"Its channel {channel.name} at {channel.sample_rate:g} Hz is too far from {rate:g} Hz. "
            "Change `resample`, or leave it out of `channels`."
        )
    if (gain := conversion(channel.unit, unit)) is None:
        raise InputError(
            f"Its channel {channel.name} is in '{channel.unit}', the others in '{unit}'. "
            "Correct its header, or leave it out of `channels`."
        )
    return gain
