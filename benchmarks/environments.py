"""Environments for the packages that tfpipe is compared with, whose requirements differ from its own."""

import subprocess
import venv
from pathlib import Path


def peer_python(package: str, *requirements: str) -> Path:
    """The interpreter of .venv-PACKAGE. The first call makes it and installs the requirements."""
    folder = Path(__file__).resolve().parent.parent / f".venv-{package}"
    python = folder / "bin" / "python"
    if not list(folder.glob(f"lib/*/site-packages/{package}")):
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
    return python
