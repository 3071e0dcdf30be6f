"""model.tfpipe: a zip of one JSON document and NumPy arrays. Loading it runs no code from the file."""

import io
import json
import zipfile
import zlib
from dataclasses import fields
from typing import Any

import numpy as np

import tfpipe
from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.arrays import Array
from tfpipe.errors import InputError
from tfpipe.model import Member, Model
from tfpipe.reduce.projections import PROJECTIONS
from tfpipe.segments import SegmentSettings
from tfpipe.study import Method, Representation
from tfpipe.tfr import KINDS

FORMAT = 1
DOCUMENT = "model.json"
OF_THE_TRAINING_ARCHIVE = {"root", "study_folder", "table", "columns", "classes", "events"}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
)


def _arrays(member: Member) -> dict[str, dict[str, Array]]:
    projection = {field.name: getattr(member.projection, field.name) for field in fields(member.projection)}
    return {"weights": dict(member.weights), "projection": projection, "state": member.state}


def encode_model(model: Model) -> bytes:
    kinds = {kind: name for name, kind in PROJECTIONS.items()}
    document = {
        "format": FORMAT,
        "tfpipe": tfpipe.__version__,
        "archive": model.archive.model_dump(mode="json", exclude=OF_THE_TRAINING_ARCHIVE),
        "segments": model.segments.model_dump(mode="json"),
        "layout": model.layout.model_dump(mode="json"),
        "representations": {
            name: {
                "kind": r.kind,
                "version": KINDS[r.kind].version,
                "options": r.settings.model_dump(mode="json"),
            }
            for name, r in model.representations.items()
        },
        "classes": model.classes,
        "members": [
            {
                "method": member.method.used,
                "projection": kinds[type(member.projection)],
                "arrays": {part: list(arrays) for part, arrays in _arrays(member).items()},
            }
            for member in model.members
        ],
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:  # a bare ZipInfo has a fixed date: one model, one file
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1))
        for number, member in enumerate(model.members):
            for part, arrays in _arrays(member).items():
                for name, array in arrays.items():
                    with archive.open(
                        zipfile.ZipInfo(f"{number}/{part}/{name}.npy"), "w", force_zip64=True
                    ) as file:
                        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return content.getvalue()


def decode_model(content: bytes, name: str) -> Model:
    """Raises InputError, which calls the file `name`, unless every part is there and its checksum holds."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = json.loads(archive.read(DOCUMENT))
            if (found := document["format"]) <= FORMAT:
                return _model(document, archive)
    except _DAMAGE as error:
        raise InputError(
            f"{name} is damaged, or is not a tfpipe model ({error}). Copy it again, or rerun the study."
        ) from None
    raise InputError(f"{name} has format {found}, from a later tfpipe. Upgrade tfpipe.")


def _model(document: dict[str, Any], archive: zipfile.ZipFile) -> Model:
    def read(path: str) -> Array:
        return np.lib.format.read_array(io.BytesIO(archive.read(f"{path}.npy")), allow_pickle=False)

    members = []
    for number, member in enumerate(document["members"]):
        parts = {
            part: {n: read(f"{number}/{part}/{n}") for n in names} for part, names in member["arrays"].items()
        }
        projection = PROJECTIONS[member["projection"]](**parts["projection"])
        members.append(Member(Method.parse(member["method"]), parts["weights"], projection, parts["state"]))
    return Model(
        ArchiveSettings.parse(document["archive"]),
        SegmentSettings.parse(document["segments"]),
        Layout.model_validate(document["layout"]),
        {
            n: Representation.of(n, {"kind": r["kind"], **r["options"]})
            for n, r in document["representations"].items()
        },
        document["classes"],
        members,
    )
