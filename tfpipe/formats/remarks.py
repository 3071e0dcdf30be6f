"""What a reader guessed, dropped or replaced. Whoever opened the record collects it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from tfpipe.io.text import some

MOST_SPELT_OUT = 3


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    revisions: list[str] = field(default_factory=list)


_open: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def collecting() -> Iterator[Remarks]:
    token = _open.set(remarks := Remarks())
    try:
        yield remarks
    finally:
        _open.reset(token)


def _add(kind: str, text: str) -> None:
    if (remarks := _open.get()) and text not in getattr(remarks, kind):
        getattr(remarks, kind).append(text)


def note(text: str) -> None:
    _add("notes", text)


def warn(text: str) -> None:
    """For what may well change a result."""
    _add("warnings", text)


def revise(how: str) -> None:
    """The samples depend on more than the file's bytes and the study's settings, or differ from those that
    version 0.1 read. `how` becomes part of the record's content, so that other cubes are not reused."""
    _add("revisions", how)


def summed_up(remarks: Mapping[str, Iterable[str]]) -> list[str]:
    """Each of the records' `remarks` once. Of many that differ only in their figures, the first few."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for record, texts in sorted(remarks.items()):
        for text in texts:
            kind = re.sub(r"\(.*?\)|\S*(\d|\.\w)\S*", "", text)
            kinds.setdefault(kind, {}).setdefault(text, []).append(record)
    lines = []
    for alike in kinds.values():
        shown, others = list(alike.items())[:MOST_SPELT_OUT], list(alike.values())[MOST_SPELT_OUT:]
        lines += [f"{some(records, 3)}: {text}" for text, records in shown]
        if others:
            lines[-1] += (
                f" Likewise {some(dict.fromkeys(record for records in others for record in records))}."
            )
    return lines
