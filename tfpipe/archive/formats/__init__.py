"""The registry of formats. A reader's module, and its library, are imported when a file needs them."""

import posixpath
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from tfpipe.archive.files import Tree
from tfpipe.archive.formats.headers import wfdb_parts


class Format(NamedTuple):
    """`reader` is a Recording class in this package; `parts` lists the other files that a file names."""

    suffixes: tuple[str, ...]
    reader: str
    parts: Callable[[Tree, str], list[str]] | None = None

    def load(self) -> type:
        module, _, name = self.reader.partition(".")
        reader: type = getattr(import_module(f"{__name__}.{module}"), name)
        return reader


# Of two files with one name, the format that comes first here is the recording.
FORMATS = {
    "wfdb": Format((".hea",), "wfdb.WfdbRecording", wfdb_parts),
    "edf": Format((".edf", ".bdf", ".rec"), "edf.EdfRecording"),
    "audio": Format((".wav", ".flac"), "audio.AudioRecording"),
    "mat": Format((".mat",), "matlab.MatRecording"),
    "npy": Format((".npy",), "npy.NpyRecording"),
    "text": Format((".txt", ".csv", ".tsv", ".asc", ".rr", ".ibi"), "delimited.TextRecording"),
}
_BY_SUFFIX = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes}


def format_of(path: str) -> str | None:
    return _BY_SUFFIX.get(posixpath.splitext(path)[1].lower())
