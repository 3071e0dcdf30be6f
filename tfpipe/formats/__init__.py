"""Reading the files of an archive.

This folder holds:

- a module for each format of signals, and in `annotations/` for the formats of events;
- `recording.Recording`, the interface that every reader of signals offers;
- `settings`, the [archive] table of a study, which says how files are read;
- what the readers share, such as `channels`, `clocks`, and the `remarks` on what they guessed.

This module is the registry of formats. A reader and its library are imported when a file needs them. The
files that belong to a header are found here, because a listing cannot wait for a full parse of each header.
"""

import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from tfpipe.core.errors import InputError
from tfpipe.core.registry import Registry
from tfpipe.core.settings import Settings
from tfpipe.io.files import split_ending, suffix_of
from tfpipe.io.text import header_text
from tfpipe.io.tree import Tree

HEADER_OF = {".eeg": (".vhdr",), ".vmrk": (".vhdr",), ".dat": (".vhdr", ".lay"), ".fdt": (".set",)}
"""The headers that a file of each type may belong to, other than WFDB's."""
SEGMENTED = re.compile(r".*/(\d+)")
"""The name of a WFDB record that has segments."""


@dataclass(frozen=True)
class Format:
    """`open` takes the arguments of a Recording, and returns one. `parts` lists the files a header names."""

    suffixes: tuple[str, ...]
    open: Callable[..., Any]
    parts: Callable[[Tree, str], list[str]] | None = None
    options: type[Settings] = Settings

    @property
    def summary(self) -> str:
        return " ".join(self.suffixes)


def base_name(path: str) -> str:
    """Headers name their files with the folders of the machine that wrote them."""
    return re.split(r"[/\\]", path.strip())[-1]


def _read_header(tree: Tree, path: str) -> str:
    try:
        return header_text(tree.file(path).read(2**20)).lstrip("\ufeff")
    except (OSError, InputError):
        return ""  # the reader meets the same error, and reports it for this record


def _in_same_folder(tree: Tree, path: str, name: str) -> str | None:
    return tree.locate(posixpath.join(posixpath.dirname(path), name))


def _with_same_stem(tree: Tree, path: str, *suffixes: str) -> list[str]:
    return [other for suffix in suffixes if (other := tree.locate(split_ending(path)[0] + suffix))]


def _file_named_by(key: str, tree: Tree, path: str, header: str, *usual_suffixes: str) -> list[str]:
    """The file that the `header` at `path` names under `key`, or an empty list.

    A file with the header's stem wins: files that were copied and renamed together still name the originals.
    """
    line = re.search(rf"^{key}\s*=(.+)", header, re.IGNORECASE | re.MULTILINE)
    name = base_name(line[1]) if line else ""
    suffix = posixpath.splitext(name)[1]
    if suffix and (renamed := _with_same_stem(tree, path, suffix)):
        return renamed
    if name and (named := _in_same_folder(tree, path, name)):
        return [named]
    return _with_same_stem(tree, path, *usual_suffixes)[:1]


def _wfdb_parts(tree: Tree, path: str, *, is_segment: bool = False) -> list[str]:
    """The signal files and segment headers of the header at `path`, as far as they exist."""
    lines = [line.split() for line in _read_header(tree, path).splitlines()]
    names = [words[0] for words in lines if words and not words[0].startswith("#")]
    has_segments = bool(names and SEGMENTED.fullmatch(names[0])) and not is_segment
    parts = []
    for name in dict.fromkeys(names[1:]):
        if has_segments:
            name += ".hea"
        if part := _in_same_folder(tree, path, name) or _in_same_folder(tree, path, base_name(name)):
            parts.append(part)
            if has_segments:
                parts += _wfdb_parts(tree, part, is_segment=True)
    return list(dict.fromkeys(parts))


def _brainvision_parts(tree: Tree, path: str) -> list[str]:
    header = _read_header(tree, path)
    samples = _file_named_by("DataFile", tree, path, header, ".eeg", ".dat")
    return samples + _file_named_by("MarkerFile", tree, path, header, ".vmrk")


def _persyst_parts(tree: Tree, path: str) -> list[str]:
    return _file_named_by("File", tree, path, _read_header(tree, path), ".dat")


def _eeglab_parts(tree: Tree, path: str) -> list[str]:
    return _with_same_stem(tree, path, ".fdt")


def _nihon_parts(tree: Tree, path: str) -> list[str]:
    return _with_same_stem(tree, path, ".21E", ".PNT", ".LOG")


def _fif_parts(tree: Tree, path: str) -> list[str]:
    """The files in which a recording of over 2 GB continues."""
    stem, ending = split_ending(path)
    parts: list[str] = []
    while True:
        number = len(parts) + 1
        if "_split-01" in stem:
            following = stem.replace("_split-01", f"_split-{number + 1:02}")
        else:
            following = f"{stem}-{number}"
        if not (part := tree.locate(following + ending)):
            return parts
        parts.append(part)


def _reader(module: str, name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(f"{__name__}.{module}"), name)(*arguments)


# Of two files with one name, the format that comes first here is the recording.
FORMATS = Registry(
    "format",
    {
        "wfdb": Format((".hea",), _reader("wfdb", "WfdbRecording"), _wfdb_parts),
        "edf": Format((".edf", ".bdf", ".rec"), _reader("edf", "EdfRecording")),
        "brainvision": Format((".vhdr",), _reader("vendors", "BrainVisionRecording"), _brainvision_parts),
        "eeglab": Format((".set",), _reader("vendors", "open_eeglab"), _eeglab_parts),
        "fif": Format((".fif",), _reader("vendors", "FifRecording"), _fif_parts),
        "persyst": Format((".lay",), _reader("vendors", "PersystRecording"), _persyst_parts),
        "nihon": Format((".eeg",), _reader("vendors", "NihonRecording"), _nihon_parts),
        "audio": Format((".wav", ".flac"), _reader("audio", "AudioRecording")),
        "mat": Format((".mat",), _reader("matlab", "MatRecording")),
        "npy": Format((".npy",), _reader("npy", "NpyRecording")),
        "text": Format(
            (".txt", ".csv", ".tsv", ".asc", ".rr", ".ibi", ".hrm"), _reader("delimited", "TextRecording")
        ),
    },
)
_BY_SUFFIX = {suffix: name for name, format in FORMATS.built_in.items() for suffix in format.suffixes}


def format_of(path: str) -> str | None:
    """The format for a file's suffix. A registered format overrides a built-in one only through `format`."""
    suffix = suffix_of(path)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    return next((name for name in FORMATS if suffix in FORMATS[name].suffixes), None)
