"""Annotations from the files beside a recording, or from its marker channel.

`kind_of` tells by a file's content which module reads it, since its extension may be anything.
"""

import re
from typing import Literal

from tfpipe.core.errors import InputError
from tfpipe.formats import format_of
from tfpipe.formats.annotations.wfdb import is_printed
from tfpipe.formats.settings import MarkSettings
from tfpipe.io.files import File
from tfpipe.io.tables import TABLE_SUFFIXES, is_workbook
from tfpipe.io.text import encoding_of

FileKind = Literal["edf", "mne", "recording", "xml", "printed", "table", "wfdb"]
_HEAD_BYTES = 4096


def kind_of(file: File, settings: MarkSettings) -> FileKind:
    head = file.read(_HEAD_BYTES)
    if (
        re.match(rb"(0 {7}|\xffBIOSEMI).{176}[\d \0]{8}.{60}[\d \0]{4}", head, re.DOTALL)
        and b"\n" not in head[:256]
    ):
        return "edf"
    if head.startswith(b"\0\0\0d") or re.match(rb"\W*Brain ?Vision.*Marker", head) or file.suffix == ".eve":
        return "mne"
    if is_workbook(head) or head.startswith(b"\xd0\xcf\x11\xe0"):
        return "table"
    text = _text(head)
    if format_of(file.name) not in (None, "text", "edf", "fif", "nihon"):
        return "recording"
    if text is None:
        return "table" if file.suffix in TABLE_SUFFIXES else "wfdb"
    if re.match(r"\s*<[?!\w]", text):
        return "xml"
    names_columns = file.suffix in TABLE_SUFFIXES and (settings.onset or settings.label)
    return "printed" if is_printed(text) and not names_columns else "table"


def _text(head: bytes) -> str | None:
    """`head` as text; None if it is binary. WFDB's annotations may be printable, but end in two NULs."""
    try:
        encoding = encoding_of(head, "", "latin-1")
    except InputError:
        return None
    text = head.decode(encoding, "replace")
    is_ended = (
        head.endswith(b"\0\0") and "utf-16" not in encoding and "utf-32" not in encoding and "\n" not in text
    )
    if is_ended or re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f]", text.rstrip("\0")):
        return None
    return text.lstrip("\ufeff")
