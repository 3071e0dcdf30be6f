"""Reading a study file."""

import os
import tomllib

from tfpipe.analysis.protocol.options import StageSettings
from tfpipe.analysis.stationarity.options import StationaritySettings
from tfpipe.errors import InputError
from tfpipe.io.folder import folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.io.text import decode
from tfpipe.study import Study


class StudyFile(Study):
    """Every table that a study file can have."""

    stages: StageSettings = StageSettings()
    stationarity: StationaritySettings = StationaritySettings()


def load_study(path: str | os.PathLike[str], root: str | os.PathLike[str] | None = None) -> StudyFile:
    """Read and validate a study file. `root` stands in for the file's own."""
    folder, name = folder_and_name(path)
    try:
        tables = tomllib.loads(decode(folder.read(name), name).replace("\r\n", "\n").replace("\r", "\n"))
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
    study = StudyFile.parse(tables)
    study.grid()
    place = absolute(root) if root is not None else absolute(study.archive.root, folder.url)
    archive = study.archive.model_copy(update={"root": place, "study_folder": folder.url})
    return study.model_copy(update={"archive": archive})
