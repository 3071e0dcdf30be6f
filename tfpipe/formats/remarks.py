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
    remarks = Remarks()
    token = _open.set(remarks)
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
    """Make `how` part of the record's content hash, so that cubes from another reading are not reused.

    Call it when the samples depend on more than the file's bytes and the study's settings, or when a store
    may hold cubes of other samples from the same file. The text must stay the same from release to release.
    """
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
        lines += [f"{some(records, 3)}: {text}" for text, records in list(alike.items())[:MOST_SPELT_OUT]]
        others = [record for records in list(alike.values())[MOST_SPELT_OUT:] for record in records]
        if others:
            lines[-1] += f" Likewise {some(dict.fromkeys(others))}."
    return lines
