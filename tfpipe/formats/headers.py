"""The files that belong to a header. Listing needs them, and cannot wait for a full parse of each header."""

import posixpath
import re

from tfpipe.core.errors import InputError
from tfpipe.io.files import split_ending
from tfpipe.io.text import header_text
from tfpipe.io.tree import Tree

HEADER_OF = {".eeg": (".vhdr",), ".vmrk": (".vhdr",), ".dat": (".vhdr", ".lay"), ".fdt": (".set",)}
"""The headers that a file of each type may belong to, beside WFDB's."""
SEGMENTED = re.compile(r".*/(\d+)")
"""The name of a WFDB record that has segments."""


def base_name(path: str) -> str:
    """Headers name their files with the folders of the machine that wrote them."""
    return re.split(r"[/\\]", path.strip())[-1]


def _text(tree: Tree, path: str) -> str:
    try:
        return header_text(tree.file(path).read(2**20)).lstrip("\ufeff")
    except (OSError, InputError):
        return ""  # the reader meets the same error, and reports it for this record


def _near(tree: Tree, path: str, name: str) -> str | None:
    return tree.locate(posixpath.join(posixpath.dirname(path), name))


def _twins(tree: Tree, path: str, *suffixes: str) -> list[str]:
    return [found for suffix in suffixes if (found := tree.locate(split_ending(path)[0] + suffix))]


def wfdb_parts(tree: Tree, path: str, *, is_segment: bool = False) -> list[str]:
    """The signal files and segment headers of the header at `path`, as far as they exist."""
    firsts = [
        words[0] for line in _text(tree, path).splitlines() if (words := line.split()) and words[0][0] != "#"
    ]
    segmented = bool(firsts and SEGMENTED.fullmatch(firsts[0])) and not is_segment
    parts = []
    for name in dict.fromkeys(firsts[1:]):
        name += ".hea" * segmented
        if found := _near(tree, path, name) or _near(tree, path, base_name(name)):
            parts += [found, *(wfdb_parts(tree, found, is_segment=True) if segmented else ())]
    return list(dict.fromkeys(parts))


def _named(tree: Tree, path: str, text: str, key: str, *suffixes: str) -> list[str]:
    """The file that the header names as `key`. One with the header's own name wins: files that were copied
    and renamed together still name the originals."""
    named = re.search(rf"^{key}\s*=(.+)", text, re.IGNORECASE | re.MULTILINE)
    name = base_name(named[1]) if named else ""
    own = _twins(tree, path, *filter(None, [posixpath.splitext(name)[1]]))
    found = (
        own
        or [other for other in [name and _near(tree, path, name)] if other]
        or _twins(tree, path, *suffixes)
    )
    return found[:1]


def brainvision_parts(tree: Tree, path: str) -> list[str]:
    text = _text(tree, path)
    return _named(tree, path, text, "DataFile", ".eeg", ".dat") + _named(
        tree, path, text, "MarkerFile", ".vmrk"
    )


def persyst_parts(tree: Tree, path: str) -> list[str]:
    return _named(tree, path, _text(tree, path), "File", ".dat")


def eeglab_parts(tree: Tree, path: str) -> list[str]:
    return _twins(tree, path, ".fdt")


def nihon_parts(tree: Tree, path: str) -> list[str]:
    return _twins(tree, path, ".21E", ".PNT", ".LOG")


def fif_parts(tree: Tree, path: str) -> list[str]:
    """The files in which a recording of over 2 GB goes on."""
    stem, ending = split_ending(path)
    parts: list[str] = []
    while True:
        number = len(parts) + 1
        following = (
            stem.replace("_split-01", f"_split-{number + 1:02}")
            if "_split-01" in stem
            else f"{stem}-{number}"
        )
        if not (found := tree.locate(following + ending)):
            return parts
        parts.append(found)
