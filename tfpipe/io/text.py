"""Bytes to text, as editors and spreadsheets save it; and names compared as people mean them."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase

from tfpipe.core.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def encoding_of(raw: bytes, name: str, code_page: str | None = None) -> str:
    """The encoding of a file that starts with `raw`. `code_page` is for files that are not Unicode."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096].rstrip(b"\0")
    if b"\0" in head:
        for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high.count(0) > 0.6 * len(high) and not re.search(
                r"[\0-\x08]", head[: len(head) // 2 * 2].decode(encoding, "replace")
            ):
                return encoding
        raise InputError(f"{name} is not a text file. Save it as plain text, in UTF-8.")
    try:
        # A long file is judged by its start, which may end inside a character.
        codecs.getincrementaldecoder("utf-8")().decode(raw, final=len(raw) < 4096)
    except UnicodeDecodeError:
        text = raw.decode(errors="replace")
        stray = text.count("\ufffd")
        if code_page or sum(not letter.isascii() for letter in text) < 3 * stray:
            return code_page or _code_page(raw)
    return "utf-8"


def _code_page(raw: bytes) -> str:
    # Western text has its accents one or two at a time, which is too little for a detector to go by.
    if re.search(rb"[\x80-\xff]{3}", raw):
        from charset_normalizer import from_bytes

        if best := from_bytes(raw, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"


def decode(raw: bytes, name: str, code_page: str | None = None) -> str:
    """The text of the file `name`, without a byte-order mark and with plain line ends."""
    encoding = encoding_of(raw, name, code_page)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"Line {line} of {name} is not valid {encoding}. Retype it, and save.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def name_key(name: str) -> str:
    """`name` without its letter case, its spare spaces and its choice of Unicode form."""
    return " ".join((name if name.isascii() else unicodedata.normalize("NFKC", name)).casefold().split())


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The `names` that equal `pattern` in any letter case, else those that match it as a glob."""
    wanted = name_key(pattern)
    keys = {name: name_key(name) for name in names}
    same = [name for name, key in keys.items() if key == wanted]
    return same or [name for name, key in keys.items() if fnmatchcase(key, wanted)]


def some(names: Iterable[str], most: int = 5) -> str:
    """The first few of `names`, for a message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def header_text(raw: bytes) -> str:
    """A field of a header. It is meant to be ASCII, and is found in UTF-8 and in Latin-1."""
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("latin-1")


def usual_spelling(values: Iterable[str]) -> dict[str, str]:
    """For each of `values`, the commonest spelling among those with the same `name_key`."""
    counts = Counter(values)
    commonest = {name_key(value): value for value in sorted(counts, key=lambda value: (counts[value], value))}
    return {value: commonest[name_key(value)] for value in counts}
