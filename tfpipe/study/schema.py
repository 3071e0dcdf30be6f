"""The study file."""

import os
import re
import tomllib
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from tfpipe.archive import ArchiveSettings, decode
from tfpipe.errors import InputError, suggestion
from tfpipe.folder import Folder, absolute
from tfpipe.segments import SegmentSettings
from tfpipe.settings import Settings
from tfpipe.study.methods import Method, expand
from tfpipe.study.stages import StageSettings
from tfpipe.study.stationarity import StationaritySettings
from tfpipe.tfr import KINDS


class Evaluation(Settings):
    scheme: Literal["kfold", "holdout", "leave_one_subject_out", "fixed"] = "kfold"
    folds: int | None = Field(default=None, ge=2)
    repeats: int = Field(default=1, ge=1)
    test_share: float = Field(default=0.5, gt=0, lt=1)
    split_column: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**31)
    nested: bool = True
    inner_folds: int = Field(default=5, ge=3)
    metric: Literal["auto", "accuracy", "balanced_accuracy"] = "auto"
    average: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _keys_fit_the_scheme(self) -> Self:
        belongs = {
            "folds": ["kfold"],
            "repeats": ["kfold", "holdout"],
            "test_share": ["holdout"],
            "split_column": ["fixed"],
        }
        for key, schemes in belongs.items():
            if getattr(self, key) != type(self).model_fields[key].default and self.scheme not in schemes:
                raise ValueError(f'`{key}` needs scheme = "{schemes[-1]}". Set that, or leave the key out.')
        if self.scheme == "fixed" and not self.split_column:
            raise ValueError("name the column that says train or test, as `split_column`.")
        return self


class Representation(Settings):
    kind: str
    options: dict[str, Any] = {}

    @classmethod
    def of(cls, name: str, table: dict[str, Any]) -> Self:
        where = f"representations.{name}"
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
            raise InputError(f"{where}: use letters, digits, '_' and '-' in a name. It becomes a folder.")
        options = {key.lower(): value for key, value in table.items()}
        kind = str(options.pop("kind", name)).lower()
        if kind not in KINDS:
            raise InputError(f"{where}: '{kind}' is no kind of representation. {suggestion(kind, KINDS)}")
        KINDS[kind].options.parse(options, where)
        return cls(kind=kind, options=options)

    @property
    def settings(self) -> Settings:
        return KINDS[self.kind].options.parse(self.options, self.kind)


class Study(Settings):
    archive: ArchiveSettings
    segments: SegmentSettings = SegmentSettings()
    representations: dict[str, dict[str, Any]] = {}
    methods: list[dict[str, Any]] = []
    evaluation: Evaluation = Evaluation()
    stages: StageSettings = StageSettings()
    stationarity: StationaritySettings = StationaritySettings()

    def declared(self) -> dict[str, Representation]:
        """The representations that the file names. A method may name a kind that has no table."""
        tables = dict(self.representations)
        for table in self.methods:
            named: Any = next((value for key, value in table.items() if key.lower() == "representation"), [])
            for name in "+".join(map(str, named if isinstance(named, list) else [named])).split("+"):
                if name.strip() in KINDS:
                    tables.setdefault(name.strip(), {})
        if self.methods and not tables:
            tables["stft"] = {}
        if len({name.lower() for name in tables}) < len(tables):
            raise InputError("two representations differ in letter case only. Rename one.")
        return {name: Representation.of(name, table) for name, table in tables.items()}

    def grid(self) -> list[Method]:
        return expand(self.methods, list(self.declared()))


def load_study(path: str | os.PathLike[str], root: str | os.PathLike[str] | None = None) -> Study:
    """Read and validate a study file. `root` stands in for the file's own."""
    folder, _, name = absolute(path).replace(os.sep, "/").rpartition("/")
    try:
        tables = tomllib.loads(
            decode(Folder(folder).read(name), name).replace("\r\n", "\n").replace("\r", "\n")
        )
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(
            f"{path} is not a study file. `tfpipe init FOLDER > study.toml` writes one."
        ) from None
    except tomllib.TOMLDecodeError as error:
        hint = (
            " Write paths with / or in 'single quotes'." if "\\" in str(error) or "hex" in str(error) else ""
        )
        raise InputError(f"{name} is not valid TOML: {error}.{hint or ' Correct that line.'}") from None
    for key, table in tables.items():
        if key.lower() == "methods" and isinstance(table, dict):
            tables[key] = [table]
    study = Study.parse(tables)
    study.grid()
    place = absolute(root) if root is not None else absolute(study.archive.root, folder)
    archive = study.archive.model_copy(update={"root": place, "study_folder": folder})
    return study.model_copy(update={"archive": archive})
