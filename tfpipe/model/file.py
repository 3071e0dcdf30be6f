"""model.tfpipe: a zip of a JSON document, NumPy arrays and estimators. It holds no code."""

import hashlib
import io
import json
import math
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import tfpipe
from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.archive.record_info import READING_VERSION
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.registry import REGISTRIES, Extension, installed_plugins
from tfpipe.features.pooling import POOLINGS
from tfpipe.io.folder import folder_and_name
from tfpipe.learn.decide.decision import Blend, Decision
from tfpipe.learn.decide.events import Detector
from tfpipe.learn.reduce.projections import PROJECTIONS
from tfpipe.model.model import Member, Model, TrainingData, Usage
from tfpipe.segments import SegmentSettings
from tfpipe.segments.quality import ChannelNorms
from tfpipe.study import Inputs, Representation
from tfpipe.tfr import KINDS

PLAIN_VALUES = {"numpy.dtype", "collections.OrderedDict", "collections.defaultdict"}
READING = "the reading of recordings"
FORMAT = 3
DOCUMENT = "model.json"
OF_THE_TRAINING_ARCHIVE = {"root", "study_folder", "table", "columns", "same_subject", "classes", "events"}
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
MOST_ADDED = 100 * 10**6
"""Bytes that unpacking may add to a model's file. tfpipe's own are not compressed, and gain nothing."""


class Refused(InputError):
    """The file is intact, but is not to be loaded."""


class Unpacker:
    """One allowance covers a zip and the zips inside it."""

    def __init__(self) -> None:
        self.added = 0

    def open(self, content: bytes) -> zipfile.ZipFile:
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = archive.infolist()
        self.added += max(0, sum(part.file_size for part in parts) - len(content))
        if self.added > MOST_ADDED:
            raise Refused(
                f"it would unpack to {self.added / 1e6:,.0f} MB more than its own size, and the limit is "
                f"{MOST_ADDED / 1e6:.0f} MB. Use the file as tfpipe wrote it."
            )
        if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
            raise Refused("its compression has no limit on size. Use the file as tfpipe wrote it.")
        return archive

    def inner_zip(self, content: bytes) -> bytes:
        """A zip for another library to read, without compression, so that its sizes are true."""
        plain = io.BytesIO()
        with self.open(content) as source, zipfile.ZipFile(plain, "w") as target:
            for name in dict.fromkeys(source.namelist()):
                target.writestr(name, read_part(source, name))
        return plain.getvalue()


def read_part(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the part declares. `ZipFile.read` would first inflate all that it has."""
    with archive.open(name) as part:
        return part.read(archive.getinfo(name).file_size + 1)


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    content = read_part(archive, name)
    stream = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )
    shape, _, kind = read_header(stream)
    if math.prod(shape) * max(kind.itemsize, 1) > len(content):
        raise ValueError(f"{name} has fewer values than it declares")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def encode_estimator(estimator: Any) -> bytes:
    import skops.io

    content: bytes = skops.io.dumps(estimator)
    return content


def decode_estimator(content: bytes) -> Any:
    """Loads only types of scikit-learn, of installed plugins, and of the estimators that are registered."""
    import skops.io

    packages = _trusted_packages()
    named = skops.io.get_untrusted_types(data=content)
    if refused := [name for name in named if name not in PLAIN_VALUES and not _is_from(name, packages)]:
        raise Refused(
            f"it holds the type {refused[0]}, which is from neither scikit-learn nor an installed plugin. "
            "If you trust the model, install the plugin that has that type."
        )
    return skops.io.loads(content, trusted=named)


def _trusted_packages() -> set[str]:
    modules = [plugin.module for plugin in installed_plugins()]
    for registry in REGISTRIES.values():
        modules += [name for entry in registry.values() for name in getattr(entry.options, "modules", ())]
    return {"sklearn", *(module.partition(".")[0] for module in modules)}


def _is_from(name: str, packages: set[str]) -> bool:
    """A trusted module also holds what it has imported, such as `os.system`. That does not count."""
    module, _, attribute = name.rpartition(".")
    if module.partition(".")[0] not in packages or (
        module.endswith("__main__") and module not in sys.modules
    ):
        return False
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError):
        return False
    return str(getattr(found, "__module__", "")).partition(".")[0] in packages


def feature_versions(model: Model) -> dict[str, int | str]:
    """As installed here. A user's function has its number, a dash, and a hash of its source."""
    poolings = [POOLINGS[member.inputs.pooling.name] for member in model.members if member.inputs.pooling]
    return (
        {READING: READING_VERSION}
        | {f"the kind '{each.kind}'": KINDS[each.kind].version for each in model.representations.values()}
        | {f"the pooling '{part.name}'": part.version for pooling in poolings for part in pooling.parts}
        | {
            f"the {each.what} '{each.name}'": each.version
            for each in model.extensions
            if each.what == "format"
        }
    )


def check_versions(model: Model, document: dict[str, Any]) -> tuple[str, ...]:
    """Raises Refused, or returns warnings. A file that states no version was written when it was 1."""
    kinds = {f"the kind '{each['kind']}'": each["version"] for each in document["representations"].values()}
    trained = document.get("versions", {}) | kinds
    warnings = []
    for what, version in feature_versions(model).items():
        then = trained.get(what, 1 if isinstance(version, int) else version)
        before, now = (str(each).partition("-")[0] for each in (then, version))
        if before != now:
            raise Refused(
                f"it was trained with version {before} of {what}, and this is version {now}, which gives "
                f"other features. Use tfpipe {document['tfpipe']} and its plugins, or train it again."
            )
        if then != version:
            warnings.append(
                f"The source of {what} has changed since the model was trained. "
                "If its results have changed too, these scores are wrong."
            )
    return tuple(warnings)


def file_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def model_id(hash_of_file: str) -> str:
    """The hash's first digits, after a letter that keeps spreadsheets from seeing a number."""
    return "m" + hash_of_file[:12]


def load_model(path: str | os.PathLike[str]) -> Model:
    folder, name = folder_and_name(path)
    try:
        content = folder.read(name)
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{path} is not a model file. Give the model.tfpipe that a run wrote.") from None
    return decode_model(content, name)


def _arrays(member: Member) -> dict[str, dict[str, Any]]:
    projection = {field.name: getattr(member.projection, field.name) for field in fields(member.projection)}
    return {
        "weights": dict(member.weights),
        "projection": projection,
        "state": member.fitted,
        "reference": member.reference,
    }


def encode_model(model: Model) -> bytes:
    kinds = {kind: name for name, kind in PROJECTIONS.items()}
    needed = {"events"} if model.segments.epochs else set()
    document = {
        "format": FORMAT,
        "tfpipe": tfpipe.__version__,
        "archive": model.archive.model_dump(mode="json", exclude=OF_THE_TRAINING_ARCHIVE - needed),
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
        "versions": feature_versions(model),
        "channels": [field.name for field in fields(model.norms)] if model.norms else [],
        "training": TrainingData._fields if model.training_data else [],
        "classes": model.classes,
        "usage": model.usage.model_dump(mode="json"),
        "decision": {
            "blends": {
                step: {"weights": b.weights.tolist(), "bias": b.bias.tolist()}
                for step, b in model.decision.blends.items()
            },
            "usual": model.decision.usual,
            "detector": model.decision.detector and asdict(model.decision.detector),
            "offsets": {level: offsets.tolist() for level, offsets in model.decision.offsets.items()},
        },
        "extensions": [{"what": e.what, "name": e.name, "plugin": e.plugin} for e in model.extensions],
        "members": [
            {
                "method": member.keys,
                "pooling": member.inputs.pooling and member.inputs.pooling.name,
                "projection": kinds[type(member.projection)],
                "arrays": {part: list(arrays) for part, arrays in _arrays(member).items()},
            }
            for member in model.members
        ],
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:  # a bare ZipInfo has a fixed date: one model, one file
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1))
        for name, value in vars(model.norms).items() if model.norms else ():
            _write(archive, f"channels/{name}", value)
        for name, value in model.training_data._asdict().items() if model.training_data else ():
            _write(archive, f"training/{name}", value)
        for number, member in enumerate(model.members):
            for part, arrays in _arrays(member).items():
                for name, value in arrays.items():
                    _write(archive, f"{number}/{part}/{name}", value)
    return content.getvalue()


def decode_model(content: bytes, name: str) -> Model:
    """Raises InputError, which calls the file `name`, unless every part is there and its checksum holds."""
    try:
        with (unpacker := Unpacker()).open(content) as archive:
            document = json.loads(read_part(archive, DOCUMENT))
            if (found := document["format"]) <= FORMAT:
                model = _model(document, partial(_read, unpacker, archive))
                return replace(model, warnings=check_versions(model, document), file_hash=file_hash(content))
    except Refused as error:
        raise InputError(f"{name} cannot be loaded: {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{name} is damaged, or is not a tfpipe model ({error}). Copy it again, or rerun the study."
        ) from None
    raise InputError(f"{name} has format {found}, from a later tfpipe. Upgrade tfpipe.")


def _write(archive: zipfile.ZipFile, path: str, value: Any) -> None:
    if hasattr(value, "get_params"):
        archive.writestr(zipfile.ZipInfo(f"{path}.skops"), encode_estimator(value))
        return
    with archive.open(zipfile.ZipInfo(f"{path}.npy"), "w", force_zip64=True) as file:
        np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)


def _read(unpacker: Unpacker, archive: zipfile.ZipFile, path: str) -> Any:
    if f"{path}.skops" in archive.NameToInfo:
        return decode_estimator(unpacker.inner_zip(read_part(archive, f"{path}.skops")))
    return read_array(archive, f"{path}.npy")


def _registered(what: str, name: str, plugin: str | None) -> Extension:
    if found := REGISTRIES[what].extensions_among(name):
        return found[0]
    remedy = (
        f"Install the plugin {plugin}." if plugin else "Register it first, as the program that trained did."
    )
    raise Refused(f"it needs the {what} '{name}'. {remedy}")


def _member(document: dict[str, Any], read: Callable[[str], Any], number: int) -> Member:
    parts = {
        part: {name: read(f"{number}/{part}/{name}") for name in names}
        for part, names in document["arrays"].items()
    }
    keys = document["method"]
    first = keys["reducer"].split("+")[0]
    pooling = document.get("pooling", first if first in POOLINGS else None)
    projection = PROJECTIONS[document["projection"]](**parts["projection"])
    return Member(
        keys,
        Inputs.of(pooling, **keys),
        parts["weights"],
        projection,
        parts["state"],
        parts.get("reference", {}),
    )


def _decision(blends: dict[str, Any], offsets: dict[str, Any], usual: int, detector: Any = None) -> Decision:
    return Decision(
        {step: Blend(np.array(blend["weights"]), np.array(blend["bias"])) for step, blend in blends.items()},
        {level: np.array(values) for level, values in offsets.items()},
        usual,
        detector and Detector(**detector),
    )


def _model(document: dict[str, Any], read: Callable[[str], Any]) -> Model:
    extensions = [_registered(**needed) for needed in document.get("extensions", ())]
    members = [_member(member, read, number) for number, member in enumerate(document["members"])]
    norms = {name: read(f"channels/{name}") for name in document.get("channels", ())}
    training = {name: read(f"training/{name}") for name in document.get("training", ())}
    return Model(
        archive=ArchiveSettings.parse(document["archive"]),
        segments=SegmentSettings.parse(document["segments"]),
        layout=Layout.model_validate(document["layout"]),
        representations={
            name: Representation.of(name, {"kind": saved["kind"], **saved["options"]})
            for name, saved in document["representations"].items()
        },
        classes=document["classes"],
        members=members,
        extensions=extensions,
        decision=_decision(**document.get("decision", {"blends": {}, "offsets": {}, "usual": 0})),
        usage=Usage.parse(document.get("usage", {})),
        norms=ChannelNorms(**norms) if norms else None,
        training_data=TrainingData(**training) if training else None,
    )
