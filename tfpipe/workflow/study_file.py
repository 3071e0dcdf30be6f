"""Reading a study file."""

import os
import tomllib
from collections.abc import Mapping
from typing import Any

from tfpipe.core.errors import InputError
from tfpipe.io.folder import folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.io.text import decode
from tfpipe.study import Study
from tfpipe.workflow.stages.protocol import StageSettings
from tfpipe.workflow.stationarity.options import StationaritySettings


class StudyFile(Study):
    """Every table that a study file can have."""

    stages: StageSettings = StageSettings()
    stationarity: StationaritySettings = StationaritySettings()


GivenStudy = str | os.PathLike[str] | Mapping[str, Any]
"""A study file, or its tables."""


def path_of(study: GivenStudy) -> str:
    """Tables count as a file called study.toml in the current folder."""
    return "study.toml" if isinstance(study, Mapping) else os.fspath(study)


def load_study(given: GivenStudy, root: str | os.PathLike[str] | None = None) -> StudyFile:
    """Read and validate a study. `root` stands in for its own."""
    folder, _ = folder_and_name(path_of(given))
    tables = _as_toml_has_it(given) if isinstance(given, Mapping) else _read(given)
    for key, table in tables.items():
        if str(key).lower() == "methods" and isinstance(table, dict):
            tables[key] = [table]
    study = StudyFile.parse(tables)
    study.grid()
    location = absolute(root) if root is not None else absolute(study.archive.root, folder.url)
    archive = study.archive.model_copy(update={"root": location, "study_folder": folder.url})
    return study.model_copy(update={"archive": archive})


def _as_toml_has_it(value: Any) -> Any:
    """A copy with lists, strings and plain numbers. A program has tuples, paths and NumPy's types too."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml_has_it(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml_has_it(each) for each in value]
    return (
        os.fspath(value)
        if isinstance(value, os.PathLike)
        else value.tolist()
        if hasattr(value, "tolist")
        else value
    )


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    folder, name = folder_and_name(path)
    try:
        return tomllib.loads(decode(folder.read(name), name).replace("\r\n", "\n").replace("\r", "\n"))
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise InputError(
            f"{path} is not a study file. `tfpipe init FOLDER > study.toml` writes one."
        ) from None
    except tomllib.TOMLDecodeError as error:
        hint = (
            " Write paths with / or in 'single quotes'." if "\\" in str(error) or "hex" in str(error) else ""
        )
        raise InputError(f"{name} is not valid TOML: {error}.{hint or ' Correct that line.'}") from None
