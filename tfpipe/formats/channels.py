"""Channels by name, and their units."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tfpipe.formats.remarks import revise
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import matching, name_key
from tfpipe.segments.channels import NON_SIGNALS, channel_type, find_channel, standard_name

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SPELT_OUT = {"micro": "u", "milli": "m", "nano": "n", "volts": "v", "volt": "v", "μ": "u", "\x83ê": "u"}
_BASES = {"v": "V", "t": "T", "s": "s", "pa": "Pa"}


class Channel(NamedTuple):
    """`sample_rate` is in Hz, and None where neither the file nor the study gives it.

    `type` is "eeg", "trigger" and so on, or "" if unknown. `other_name` is one by which a store or a study
    may know the channel. `is_bad` is what the file, or the one beside it, says.
    """

    name: str
    sample_rate: float | None
    unit: str
    type: str = ""
    other_name: str = ""
    is_bad: bool = False

    @property
    def is_signal(self) -> bool:
        return self.type not in NON_SIGNALS and bool(re.search(r"\w", re.sub(r"#\d+$", "", self.name)))


def channel_index(name: str, channels: Sequence[Channel]) -> int | None:
    """The index of the channel with this name, or else with this `other_name`."""
    index = find_channel(name, [channel.name for channel in channels])
    return find_channel(name, [channel.other_name for channel in channels]) if index is None else index


def distinct_names(names: Iterable[str | None]) -> list[str]:
    """Names that differ in more than letter case: a blank one is ch1, ch2, ..., and a repeat ends in #2."""
    counts: Counter[str] = Counter()
    distinct = []
    for number, raw_name in enumerate(names, 1):
        name = " ".join((raw_name or "").split()) or f"ch{number}"
        key = name_key(name)
        counts[key] += 1
        distinct.append(name if counts[key] == 1 else f"{name}#{counts[key]}")
    return distinct


def with_numbers(channels: list[Channel]) -> list[Channel]:
    """`channels` with the other names ch1, ch2, ..., by which a store or a model may know them."""
    return [channel._replace(other_name=f"ch{number}") for number, channel in enumerate(channels, 1)]


def with_aliases(channels: list[Channel], archive: ArchiveSettings) -> list[Channel]:
    """Under the names of [archive.aliases], unless a channel has that name already."""
    renamed = list(channels)
    for index, channel in enumerate(channels if archive.aliases else ()):
        name = archive.alias(channel.name)
        if name != channel.name and find_channel(name, [other.name for other in renamed]) in (None, index):
            new_type = channel_type(name) or ("" if channel.type in NON_SIGNALS else channel.type)
            renamed[index] = channel._replace(name=name, type=new_type, other_name=channel.name)
            revise(f"{channel.name} is {name}")
    return renamed


def select(channels: Sequence[Channel], patterns: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names that `patterns` pick, in the patterns' order, and the patterns that found nothing.

    A pattern that starts with ! takes names out. Placeholders such as '-', triggers and the like are picked
    only by a pattern that fits no signal.
    """
    signals = [channel for channel in channels if channel.is_signal] or list(channels)
    wanted = [pattern for pattern in patterns if not pattern.startswith("!")]
    by_pattern = {pattern: _picked(pattern, signals) or _picked(pattern, channels) for pattern in wanted}
    picked = (
        [name for group in by_pattern.values() for name in group]
        if wanted
        else [signal.name for signal in signals]
    )
    unwanted = {name for pattern in patterns if pattern[:1] == "!" for name in _picked(pattern[1:], channels)}
    kept = [name for name in dict.fromkeys(picked) if name not in unwanted]
    return kept, [pattern for pattern in wanted if not by_pattern[pattern]]


def _picked(pattern: str, channels: Sequence[Channel]) -> list[str]:
    """By type, by name or glob, or else by another name of the same channel."""
    if name_key(pattern).startswith("type:"):
        return [channel.name for channel in channels if channel.type == name_key(pattern)[5:].strip()]
    if names := matching(pattern, [channel.name for channel in channels]):
        return names
    if (index := channel_index(pattern, channels)) is not None:
        return [channels[index].name]
    return [
        channel.name
        for channel in channels
        if matching(pattern, filter(None, (standard_name(channel.name), channel.other_name)))
    ]


def _prefix_and_base(unit: str) -> tuple[str, str] | None:
    key = name_key(unit)
    for word, short in _SPELT_OUT.items():
        key = key.replace(word, short)
    for base, symbol in _BASES.items():
        if key.endswith(base) and key.removesuffix(base) in _PREFIXES:
            return key.removesuffix(base), symbol
    return None


def tidy_unit(unit: str | None) -> str:
    """One spelling for each unit: 'microvolt', 'UV' and the forms with a Greek letter are 'uV'."""
    unit = (unit or "").strip()
    parts = None if unit.endswith("S") else _prefix_and_base(unit)  # siemens and seconds differ only in case
    return "".join(parts) if parts else unit


def conversion(unit: str, target: str) -> float | None:
    """The factor from `unit` to `target`: 1 if either is unknown, None if they measure different things."""
    if not unit or not target or name_key(unit) == name_key(target):
        return 1.0
    old = _prefix_and_base(unit)
    new = _prefix_and_base(target)
    return _PREFIXES[old[0]] / _PREFIXES[new[0]] if old and new and old[1] == new[1] else None
