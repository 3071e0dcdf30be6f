"""model.tfpipe: a zip of one JSON document and NumPy arrays. Loading it runs no code from the file."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

import tfpipe
from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.arrays import Array
from tfpipe.classify import State, score
from tfpipe.errors import InputError
from tfpipe.reduce.projections import PROJECTIONS, Projection
from tfpipe.segments import SegmentSettings
from tfpipe.study import Method, Representation
from tfpipe.tfr import KINDS, Plan, plan
from tfpipe.view import Lens, look

FORMAT = 1
DOCUMENT = "model.json"


def plan_of(representation: Representation, layout: Layout) -> Plan:
    return plan(representation.kind, representation.settings, layout.samples, layout.sample_rate)


@dataclass(frozen=True)
class Member:
    """One fitted method. `weights` has the band weights of a stationary part, by representation."""

    method: Method
    weights: Mapping[str, Array]
    projection: Projection
    state: State


@dataclass(frozen=True)
class Model:
    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout
    representations: dict[str, Representation]
    classes: list[str]
    members: list[Member]

    def scores(self, signals: Array) -> Array:
        """The members' mean scores (n, class) for segments (n, channel, samples)."""
        plans = {name: plan_of(each, self.layout) for name, each in self.representations.items()}
        values = signals.shape[1] * sum(len(each.frequency) * len(each.time) for each in plans.values())
        step, pieces = max(1, 2**23 // values), []
        for start in range(0, len(signals), step):
            cubes = {name: each(signals[start : start + step]) for name, each in plans.items()}
            pieces.append(
                np.mean([self._member_scores(member, plans, cubes) for member in self.members], axis=0)
            )
        return np.concatenate(pieces)

    def _member_scores(self, member: Member, plans: dict[str, Plan], cubes: dict[str, Array]) -> Array:
        quantities = {name: KINDS[each.kind].quantity for name, each in self.representations.items()}
        lenses = {
            name: Lens(member.method, plans[name].frequency, quantities[name], member.weights.get(name))
            for name in member.method.representations
        }
        return score(
            member.method.classifier, member.state, member.projection(look(lenses, cubes)), len(self.classes)
        )

    def to_bytes(self) -> bytes:
        kinds = {kind: name for name, kind in PROJECTIONS.items()}
        private = {"root", "study_folder", "table", "columns", "classes", "events"}
        document = {
            "format": FORMAT,
            "tfpipe": tfpipe.__version__,
            "archive": self.archive.model_dump(mode="json", exclude=private),
            "segments": self.segments.model_dump(mode="json"),
            "layout": self.layout.model_dump(mode="json"),
            "representations": {
                name: {
                    "kind": each.kind,
                    "version": KINDS[each.kind].version,
                    "options": each.settings.model_dump(mode="json"),
                }
                for name, each in self.representations.items()
            },
            "classes": self.classes,
            "members": [
                {"method": m.method.used, "projection": kinds[type(m.projection)]} for m in self.members
            ],
        }
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, indent=1))
            for number, member in enumerate(self.members):
                projection = {
                    field.name: getattr(member.projection, field.name) for field in fields(member.projection)
                }
                for part, arrays in {
                    "weights": member.weights,
                    "projection": projection,
                    "state": member.state,
                }.items():
                    for name, array in arrays.items():
                        with archive.open(
                            zipfile.ZipInfo(f"{number}/{part}/{name}.npy"), "w", force_zip64=True
                        ) as file:
                            np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        return content.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, name: str) -> "Model":
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                document = json.loads(archive.read(DOCUMENT))
                if (found := document["format"]) <= FORMAT:
                    model = cls._build(document, _arrays(archive))
                    probe = np.random.default_rng(0).standard_normal(
                        (1, len(model.layout.channels), model.layout.samples)
                    )
                    model.scores(probe)  # arrays that are missing or do not fit together fail here
                    return model
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(
                f"{name} is damaged, or is not a tfpipe model ({error}). Copy it again, or run the study again."
            ) from None
        raise InputError(f"{name} has format {found}, from a later tfpipe. Upgrade tfpipe.")

    @classmethod
    def _build(cls, document: dict[str, Any], arrays: dict[str, dict[str, Array]]) -> "Model":
        members = [
            Member(
                Method.parse(member["method"]),
                arrays.get(f"{number}/weights", {}),
                PROJECTIONS[member["projection"]](**arrays[f"{number}/projection"]),
                arrays[f"{number}/state"],
            )
            for number, member in enumerate(document["members"])
        ]
        return cls(
            ArchiveSettings.parse(document["archive"]),
            SegmentSettings.parse(document["segments"]),
            Layout.model_validate(document["layout"]),
            {
                name: Representation(kind=r["kind"], options=r["options"])
                for name, r in document["representations"].items()
            },
            document["classes"],
            members,
        )


def _arrays(archive: zipfile.ZipFile) -> dict[str, dict[str, Array]]:
    arrays: dict[str, dict[str, Array]] = {}
    for path in archive.namelist():
        if path != DOCUMENT:
            part, _, name = path.removesuffix(".npy").rpartition("/")
            arrays.setdefault(part, {})[name] = np.lib.format.read_array(
                io.BytesIO(archive.read(path)), allow_pickle=False
            )
    return arrays
