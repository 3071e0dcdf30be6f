"""The channels of a study: which to take, and where each record has them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.formats.channels import Channel, conversion, place_of, select
from tfpipe.formats.recording import NO_RATE
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import name_key, some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import (
    BIPOLAR,
    EARS,
    Weights,
    Wiring,
    derivation_of,
    is_electrode,
    standard_name,
)
from tfpipe.segments.conditioning import same_rate

MOST_UPSAMPLING = 1000
Value = TypeVar("Value", bound=Any)
ChannelSet = tuple[Channel, ...]


class Wanted(NamedTuple):
    """The channels of a study, in Hz. Those that are `averaged` are taken against their mean."""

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
    shape: ChannelSet, archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[list[Channel], list[str]]:
    """What a record would give by itself, and the patterns or derivations that it lacks."""
    patterns = ["!" * (each[:1] == "!") + archive.alias(each.removeprefix("!")) for each in archive.channels]
    montage, wiring = segments.montage, _wiring(shape)
    listed = () if montage in (None, "average") else BIPOLAR if montage == "bipolar" else montage or ()
    paths = {name: path for name in listed if (path := wiring.derivation(name))}
    derived = {name: shape[min(path)]._replace(name=name, other_name="") for name, path in paths.items()}
    if isinstance(montage, tuple):
        return list(derived.values()), [name for name in montage if name not in derived]
    names, lacking = select(
        [*shape, *(each for each in derived.values() if place_of(each.name, shape) is None)], patterns
    )
    by_name = derived | {channel.name: channel for channel in shape}
    picked = [by_name[name] for name in names]
    if not montage:
        return picked, lacking
    electrodes = _electrodes(picked)
    is_asked = any(each[:1] != "!" for each in patterns)
    others = [each for each in picked if is_asked and each.type not in ("eeg", "") and each not in electrodes]
    if montage == "average":
        renamed = {_electrode(each.name): each for each in reversed(electrodes)}
        found = [each._replace(name=name, type="eeg") for name, each in reversed(renamed.items())]
        return found + others if len(found) > 1 else [], lacking
    from_picked = _wiring([each for each in picked if each in shape])
    spelt_out = {standard_name(each.removeprefix("!")): each[:1] != "!" for each in patterns}
    chosen = [each for name, each in derived.items() if spelt_out.get(name, from_picked.derivation(name))]
    return chosen + others if chosen else [], lacking


def _electrodes(channels: list[Channel]) -> list[Channel]:
    """Those on the scalp; where no channel is known to be EEG, those of no known type."""
    known = [each for each in channels if each.type == "eeg"] or [each for each in channels if not each.type]
    standard = [each for each in known if is_electrode(derivation_of(each.name).active)]
    return [
        each
        for each in (standard if 2 * len(standard) > len(known) else known)
        if derivation_of(each.name).active not in EARS
    ]


def _electrode(name: str) -> str:
    active, _, is_common = derivation_of(name)
    return active if is_electrode(active) or not is_common else name


def choose_channels(
    shapes: Mapping[ChannelSet, int], archive: ArchiveSettings, segments: SegmentSettings
) -> Wanted:
    """For records whose channels are `shapes`, each with its number of records."""
    offers = {shape: _offered(shape, archive, segments) for shape in shapes}
    whole = {shape: channels for shape, (channels, lacking) in offers.items() if channels and not lacking}
    if not whole:
        raise _none_fits(offers, segments)
    keys = {shape: _keys(channels) for shape, channels in whole.items()}
    # Of sets that are equally common the smaller is taken, as more records are likely to have it.
    _, chosen = _commonest(
        ((len(own), tuple(sorted(map(str.lower, own)))), shapes[shape]) for shape, own in keys.items()
    )
    voters = [shape for shape, own in keys.items() if tuple(sorted(map(str.lower, own))) == chosen]
    spelt = {shape: tuple(channel.name for channel in whole[shape]) for shape in voters}
    first = _commonest((spelt[shape], shapes[shape]) for shape in voters)
    names, units, rates = [], [], {}
    for name, key in zip(first, next(keys[shape] for shape in voters if spelt[shape] == first), strict=True):
        seen = [(whole[shape][keys[shape].index(key)], shapes[shape]) for shape in voters]
        is_usual = 2 * sum(n for each, n in seen if name_key(each.name) == name_key(name)) > sum(
            n for _, n in seen
        )
        names.append(name if is_usual or key.islower() else key)
        units.append(
            _commonest([(channel.unit, count) for channel, count in seen if channel.unit] or [("", 1)])
        )
        rates[names[-1]] = -_commonest((-(channel.sample_rate or 0.0), count) for channel, count in seen)
    rate = segments.resample or max(rates.values())
    if not segments.resample and not all(same_rate(rate, other) for other in rates.values()):
        groups = {other: [name for name in rates if rates[name] == other] for other in rates.values()}
        found = "; ".join(f"{some(group, 3)} at {other:g} Hz" for other, group in groups.items())
        raise InputError(
            f"The channels have different sample rates: {found}. "
            "Set `resample` in [segments], or pick `channels` of one rate in [archive]."
        )
    types = next([each.type for each in whole[shape]] for shape in voters if spelt[shape] == first)
    averaged = [
        name for name, own in zip(names, types, strict=True) if own == "eeg" and segments.montage == "average"
    ]
    return Wanted(tuple(names), tuple(units), rate, tuple(averaged))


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
    known = list(dict.fromkeys(channel.name for shape in offers for channel in shape))
    lacking = [own for _, own in offers.values()]
    if absent := [name for name in lacking[0] if all(name in own for own in lacking)]:
        if isinstance(segments.montage, tuple):
            return InputError(
                f"No recording has '{absent[0]}', or its electrodes. They have: {some(known, 40)}."
            )
        if not segments.montage and any(_wiring(shape).derivation(absent[0]) for shape in offers):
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
    wanted: Wanted,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    adapt: bool = False,
) -> Mixing:
    """Where a record's `channels` have the `wanted` ones. `adapt` allows any sample rate."""
    found = _weights(channels, wanted, archive, bool(segments.montage))
    if lacking := [name for name, weights in zip(wanted.names, found, strict=True) if weights is None]:
        raise InputError(
            "It lacks the channel "
            f"{some(lacking)}{', or the electrodes for it' * bool(segments.montage)}; it has "
            f"{some(channel.name for channel in channels)}. If that is another name for one, add it to "
            "[archive.aliases]. Or set `channels` in [archive] to those that all recordings share."
        )
    units = {
        place: unit for weights, unit in zip(found, wanted.units, strict=True) for place in weights or ()
    }
    gains = [
        _gain(channels[place], unit, wanted.sample_rate, adapt or bool(segments.resample))
        for place, unit in units.items()
    ]
    weights = np.array([[(own or {}).get(place, 0.0) for place in units] for own in found])
    if not segments.montage:
        return Mixing(list(units), gains, None)
    factors = [[conversion(source, target) or 1.0 for source in units.values()] for target in wanted.units]
    return Mixing(list(units), gains, weights * factors)


def _weights(
    channels: Sequence[Channel], wanted: Wanted, archive: ArchiveSettings, derives: bool
) -> list[Weights | None]:
    if derives:
        wiring = _wiring(channels)
        bad = {place for place, channel in enumerate(channels) if channel.is_bad}
        averages = dict(zip(wanted.averaged, wiring.average(wanted.averaged, bad), strict=True))
        return [averages[name] if name in averages else wiring.derivation(name) for name in wanted.names]
    places = [place_of(name, channels) for name in wanted.names]
    places = [
        place_of(archive.alias(name), channels) if place is None else place
        for name, place in zip(wanted.names, places, strict=True)
    ]
    counts = Counter(places)
    return [
        None
        if place is None or (counts[place] > 1 and name_key(channels[place].name) != name_key(name))
        else {place: 1.0}
        for name, place in zip(wanted.names, places, strict=True)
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
