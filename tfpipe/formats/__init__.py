"""The registry of formats. A reader's module, and its library, are imported when a file needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from tfpipe.core.registry import Registry
from tfpipe.core.settings import Settings
from tfpipe.formats.headers import (
    brainvision_parts,
    eeglab_parts,
    fif_parts,
    nihon_parts,
    persyst_parts,
    wfdb_parts,
)
from tfpipe.io.files import suffix_of
from tfpipe.io.tree import Tree


@dataclass(frozen=True)
class Format:
    """`open` takes the arguments of a Recording, and gives one. `parts` lists the files that a file names."""

    suffixes: tuple[str, ...]
    open: Callable[..., Any]
    parts: Callable[[Tree, str], list[str]] | None = None
    options: type[Settings] = Settings

    @property
    def summary(self) -> str:
        return " ".join(self.suffixes)


def _reader(module: str, name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(f"{__name__}.{module}"), name)(*arguments)


# Of two files with one name, the format that comes first here is the recording.
FORMATS = Registry(
    "format",
    {
        "wfdb": Format((".hea",), _reader("wfdb", "WfdbRecording"), wfdb_parts),
        "edf": Format((".edf", ".bdf", ".rec"), _reader("edf", "EdfRecording")),
        "brainvision": Format((".vhdr",), _reader("vendors", "BrainVisionRecording"), brainvision_parts),
        "eeglab": Format((".set",), _reader("vendors", "open_eeglab"), eeglab_parts),
        "fif": Format((".fif",), _reader("vendors", "FifRecording"), fif_parts),
        "persyst": Format((".lay",), _reader("vendors", "PersystRecording"), persyst_parts),
        "nihon": Format((".eeg",), _reader("vendors", "NihonRecording"), nihon_parts),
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
    """A user's format takes a suffix of ours only where the study names it as its `format`."""
    suffix = suffix_of(path)
    return _BY_SUFFIX.get(suffix) or next(
        (name for name in FORMATS if suffix in FORMATS[name].suffixes), None
    )
