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


def place_of(wanted: str, channels: Sequence[Channel]) -> int | None:
    place = find_channel(wanted, [channel.name for channel in channels])
    return find_channel(wanted, [channel.other_name for channel in channels]) if place is None else place


def distinct_names(names: Iterable[str | None]) -> list[str]:
    """Names that differ in more than letter case: a blank one is ch1, ch2, ..., and a repeat ends in #2."""
    seen: Counter[str] = Counter()
    distinct = []
    for index, given in enumerate(names, 1):
        name = " ".join((given or "").split()) or f"ch{index}"
        seen[name_key(name)] += 1
        distinct.append(name if seen[name_key(name)] == 1 else f"{name}#{seen[name_key(name)]}")
    return distinct


def numbered(channels: list[Channel]) -> list[Channel]:
    """Also known as ch1, ch2, ...: for files whose names version 0.1 did not find."""
    return [channel._replace(other_name=f"ch{place}") for place, channel in enumerate(channels, 1)]


def with_aliases(channels: list[Channel], archive: ArchiveSettings) -> list[Channel]:
    """Under the names of [archive.aliases], unless a channel has that name already."""
    renamed = list(channels)
    for place, channel in enumerate(channels if archive.aliases else ()):
        name = archive.alias(channel.name)
        if name != channel.name and find_channel(name, [each.name for each in renamed]) in (None, place):
            own_type = channel_type(name) or ("" if channel.type in NON_SIGNALS else channel.type)
            renamed[place] = channel._replace(name=name, type=own_type, other_name=channel.name)
            revise(f"{channel.name} is {name}")
    return renamed


def select(channels: Sequence[Channel], patterns: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names that `patterns` pick, in the patterns' order, and the patterns that found nothing.

    A pattern that starts with ! takes names out. Placeholders such as '-', triggers and the like are picked
    only by a pattern that fits no signal.
    """
    signals = [channel for channel in channels if channel.is_signal] or list(channels)
    wanted = [pattern for pattern in patterns if not pattern.startswith("!")]
    found = {pattern: _picked(pattern, signals) or _picked(pattern, channels) for pattern in wanted}
    picked = [name for group in found.values() for name in group] if wanted else [c.name for c in signals]
    unwanted = {name for pattern in patterns if pattern[:1] == "!" for name in _picked(pattern[1:], channels)}
    kept = [name for name in dict.fromkeys(picked) if name not in unwanted]
    return kept, [pattern for pattern in wanted if not found[pattern]]


def _picked(pattern: str, channels: Sequence[Channel]) -> list[str]:
    """By type, by name or glob, or else by another name of the same channel."""
    if name_key(pattern).startswith("type:"):
        return [each.name for each in channels if each.type == name_key(pattern)[5:].strip()]
    if found := matching(pattern, [each.name for each in channels]):
        return found
    if (place := place_of(pattern, channels)) is not None:
        return [channels[place].name]
    return [
        c.name for c in channels if matching(pattern, filter(None, (standard_name(c.name), c.other_name)))
    ]


def _parts(unit: str) -> tuple[str, str] | None:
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
    # Siemens and seconds differ only in case.
    return "".join(parts) if unit and unit[-1] != "S" and (parts := _parts(unit)) else unit


def conversion(unit: str, target: str) -> float | None:
    """The factor from `unit` to `target`: 1 if either is unknown, None if they measure different things."""
    if not unit or not target or name_key(unit) == name_key(target):
        return 1.0
    one, other = _parts(unit), _parts(target)
    return _PREFIXES[one[0]] / _PREFIXES[other[0]] if one and other and one[1] == other[1] else None
