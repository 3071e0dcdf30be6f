"""Channels by name, and their units."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tfpipe.io.text import matching, name_key

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SPELT_OUT = {"micro": "u", "milli": "m", "nano": "n", "volts": "v", "volt": "v", "μ": "u", "\x83ê": "u"}
_BASES = {"v": "V", "t": "T", "s": "s", "pa": "Pa"}


class Channel(NamedTuple):
    """`sample_rate` is in Hz, and None where neither the file nor the study gives it."""

    name: str
    sample_rate: float | None
    unit: str


def distinct_names(names: Iterable[str | None]) -> list[str]:
    """Names that differ in more than letter case: a blank one is ch1, ch2, ..., and a repeat ends in #2."""
    seen: Counter[str] = Counter()
    distinct = []
    for index, given in enumerate(names, 1):
        name = " ".join((given or "").split()) or f"ch{index}"
        seen[name_key(name)] += 1
        distinct.append(name if seen[name_key(name)] == 1 else f"{name}#{seen[name_key(name)]}")
    return distinct


def select(names: Sequence[str], patterns: Sequence[str]) -> tuple[list[str], list[str]]:
    """The `names` that `patterns` pick, in the patterns' order, and the patterns that found nothing.

    A pattern that starts with ! takes names out. Placeholders such as '-' are picked only by name.
    """
    real = [name for name in names if re.search(r"\w", re.sub(r"#\d+$", "", name))] or list(names)
    wanted = [pattern for pattern in patterns if not pattern.startswith("!")]
    found = {pattern: matching(pattern, real) or matching(pattern, names) for pattern in wanted}
    picked = [name for group in found.values() for name in group] if wanted else real
    unwanted = {name for pattern in patterns if pattern[:1] == "!" for name in matching(pattern[1:], names)}
    kept = [name for name in dict.fromkeys(picked) if name not in unwanted]
    return kept, [pattern for pattern in wanted if not found[pattern]]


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
