"""What tfpipe is compared with: other packages, each in an environment of its own, and its releases."""

import ctypes
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

REPOSITORY = Path(__file__).resolve().parent.parent
COMMITS = {"0.1": "b5aed7f", "0.2": "8485894"}
"""Of the releases. A side is one of them, or "checkout"."""
SIDES = ("0.2", "checkout")


def peer_python(package: str, *requirements: str) -> Path:
    """The interpreter of .venv-PACKAGE. The first call makes it and installs the requirements."""
    folder = REPOSITORY / f".venv-{package}"
    python = folder / "bin" / "python"
    if not list(folder.glob(f"lib/*/site-packages/{package}")):
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
    return python


def import_fcwt() -> ModuleType | None:
    """fCWT from .venv-fcwt, in this process; None if it cannot be built or loaded."""
    try:
        python = peer_python("fcwt", "fcwt==0.1.18", f"numpy=={np.__version__}")
        packages = next(python.parent.parent.glob("lib/*/site-packages"))
        sys.path.append(str(packages))
        if sys.platform == "linux":  # it brings its own FFTW, under names that the loader does not look for
            for library in ("libfftw3fl.so", "libfftw3f_ompl.so"):
                ctypes.CDLL(str(packages / "fcwt" / library), ctypes.RTLD_GLOBAL)
        return importlib.import_module("fcwt")
    except (subprocess.CalledProcessError, OSError, ImportError) as error:
        print(f"fCWT is left out: {error}")
        return None


def importing(source: Path) -> dict[str, Any]:
    """Options of subprocess.run with which Python, and the workers that it starts, import from `source`."""
    environment = {key: value for key, value in os.environ.items() if key != "PREFECT_API_URL"}
    paths = os.pathsep.join(map(str, (source, source / "flows")))
    return {"cwd": source, "env": environment | {"PYTHONPATH": paths}}


@cache
def source_of(side: str) -> Path:
    """The folder that holds a side's tfpipe. The first call for a release takes it out of git."""
    source = REPOSITORY if side == "checkout" else REPOSITORY / "out" / f"release-{side}"
    if not source.exists():
        source.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
            packed, unpacked = Path(scratch, "release.zip"), Path(scratch, "release")
            subprocess.run(
                ["git", "archive", "-o", packed, COMMITS[side], "tfpipe", "flows"], cwd=REPOSITORY, check=True
            )
            shutil.unpack_archive(packed, unpacked)
            unpacked.rename(source)
    command = [sys.executable, "-c", "import tfpipe; print(tfpipe.__path__[0])"]
    imported = subprocess.check_output(command, text=True, **importing(source)).strip()
    if Path(imported) != source / "tfpipe":
        sys.exit(f"tfpipe {side} is in {source}, but Python imports {imported}.")
    return source
