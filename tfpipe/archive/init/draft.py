"""A study file that is being written: its values, and its text with comments."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import some
from tfpipe.segments import SegmentSettings

_ORDER = (
    "archive",
    "archive.columns",
    "archive.classes",
    "archive.beats",
    "archive.events",
    "segments",
    "detection",
)


def counted(values: Iterable[str]) -> str:
    """The distinct `values` with their counts, as in 'rest (12), task (30)'."""
    return some([f"{value} ({count:,})" for value, count in sorted(Counter(values).items())], 12)


def comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


class Draft:
    def __init__(self) -> None:
        self.values: dict[str, dict[str, Any]] = {"archive": {}, "segments": {}}
        self._lines: dict[str, list[str]] = {"segments": []}

    def put(self, table: str, key: str, value: object, why: str = "") -> None:
        """Set a key, unless it has a value."""
        if key not in self.values.setdefault(table, {}):
            self.values[table][key] = value
            self._lines.setdefault(table, []).append(self.line(key, value, why))

    def say(self, table: str, text: str) -> None:
        """Add a comment to a table."""
        self.values.setdefault(table, {})
        self._lines.setdefault(table, []).append(comment(text))

    @staticmethod
    def line(key: str, value: object, why: str = "") -> str:
        name = key if re.fullmatch(r"[A-Za-z0-9_]+", key) else json.dumps(key, ensure_ascii=False)
        line = f"{name} = {json.dumps(value, ensure_ascii=False)}"
        return f"{line:<31} {comment(why)}" if why else line

    @property
    def archive(self) -> ArchiveSettings:
        inner = {name.partition(".")[2]: table for name, table in self.values.items() if "." in name}
        return ArchiveSettings.parse(self.values["archive"] | inner)

    @property
    def segments(self) -> SegmentSettings:
        return SegmentSettings.parse(self.values["segments"])

    def lines(self) -> list[str]:
        return [
            line for name in _ORDER if name in self._lines for line in ("", f"[{name}]", *self._lines[name])
        ]
