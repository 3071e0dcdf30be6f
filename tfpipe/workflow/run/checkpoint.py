"""Finished outcomes of a sweep, kept beside the results so that a rerun computes only what is missing."""

import io
import json
import uuid
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np

from tfpipe.core.cubes import ManyFolds, Training
from tfpipe.evaluation.sweep import Outcome
from tfpipe.io.folder import Folder

FIELDS = ("confusion", "loss", "scores", "bands")
Saved = dict[tuple[str, int, Training], Outcome]
"""By a key for the method and its cubes, the folding, and the training set."""


class Checkpoint:
    """`fingerprint` stands for the segments, their labels and their folds. Other ones' files are dropped."""

    def __init__(self, out: Folder, fingerprint: str) -> None:
        self.folder = out / "sweep"
        self.prefix = f"{fingerprint}-"

    def load(self) -> Saved:
        saved: Saved = {}
        useless = []
        for name in self.folder.files():
            try:
                if name.startswith(self.prefix):
                    saved |= _decode(self.folder.read(name))
                elif name.endswith((".outcomes", ".partial")):
                    useless.append(name)
            except (zipfile.BadZipFile, KeyError, ValueError, EOFError):
                useless.append(name)
        with suppress(PermissionError):  # they do no harm
            self.folder.remove(useless)
        return saved

    def save(self, outcomes: Saved) -> None:
        if outcomes:
            self.folder.write(f"{self.prefix}{uuid.uuid4().hex}.outcomes", _encode(outcomes), durable=False)


def _plain(folds: ManyFolds) -> dict[str, Any]:
    return {
        "among": len(folds.among) if isinstance(folds.among, range) else folds.among,
        "without": folds.without,
    }


def _training(saved: list[int] | dict[str, Any]) -> Training:
    if isinstance(saved, list):
        return tuple(saved)
    among = saved["among"]
    return ManyFolds(range(among) if isinstance(among, int) else tuple(among), saved["without"])


def _encode(outcomes: Saved) -> bytes:
    index = []
    values = []
    for key, outcome in outcomes.items():
        arrays = {name: array for name in FIELDS if (array := getattr(outcome, name)) is not None}
        index.append([key, outcome.features, {name: (a.dtype.str, a.shape) for name, a in arrays.items()}])
        values += [array.tobytes() for array in arrays.values()]
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("index.json", json.dumps(index, default=_plain))
        archive.writestr("values", b"".join(values))
    return content.getvalue()


def _decode(content: bytes) -> Saved:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        index = json.loads(archive.read("index.json"))
        values = archive.read("values")
    saved = {}
    offset = 0
    for (key, folding, training), features, layouts in index:
        arrays = {}
        for name, (dtype, shape) in layouts.items():
            arrays[name] = np.frombuffer(values, dtype, int(np.prod(shape)), offset).reshape(shape)
            offset += arrays[name].nbytes
        saved[key, folding, _training(training)] = Outcome(features=features, **arrays)
    return saved
