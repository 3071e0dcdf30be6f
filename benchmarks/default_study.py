"""What the benchmarks of the default study share: the examples' tables, runs, and a file of results."""

import argparse
import json
import os
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from environments import REPOSITORY, importing

Study = dict[str, dict[str, Any]]
Cell = dict[str, Any]


def example(name: str, classes: bool = True) -> Study:
    """The example's way of reading, segmenting and scoring, without its representations and methods."""
    tables = tomllib.loads((REPOSITORY / "examples" / f"{name}.toml").read_text(encoding="utf-8"))
    if not classes:
        del tables["archive"]["classes"]
    return {key: tables.get(key, {}) for key in ("archive", "segments", "evaluation")}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def write_study(study: Study, out: Path) -> Path:
    lines = []
    for name, table in study.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in table.items()), ""]
    out.mkdir(parents=True, exist_ok=True)
    (out / "study.toml").write_text("\n".join(lines), encoding="utf-8")
    return out / "study.toml"


def run_tfpipe(command: str, study: Study, out: Path, *options: Any, source: Path = REPOSITORY) -> float:
    """Run a command of the tfpipe in the folder `source`. Returns its wall time in seconds."""
    arguments = [command, write_study(study, out), "--out", out, *options]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "tfpipe", *map(str, arguments)],
        capture_output=True,
        text=True,
        **importing(source),
    )
    if done.returncode:
        sys.exit(f"tfpipe {command} failed in {out}:\n{done.stderr}")
    return time.perf_counter() - start


def read_output(out: Path, name: str) -> pd.DataFrame:
    """A table that a run wrote. Names and labels stay text, and a blank one is ""."""
    text = dict.fromkeys(("record", "subject", "label", "predicted"), str)
    return pd.read_csv(out / name, dtype=text, keep_default_na=False)


def checksum(tests: pd.DataFrame, *more_columns: str) -> int:
    """Of which segment is tested in which fold, in any order."""
    rows = tests[["record", "start", "fold", *more_columns]].astype({"start": "float32"}).astype(str)
    return int(pd.util.hash_pandas_object(rows, index=False).to_numpy().sum())


class Results:
    """Finished measurements in a JSON file, so that none is taken twice."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def cells(self) -> dict[str, Cell]:
        return json.loads(self.path.read_text(encoding="utf-8")) if self.path.exists() else {}

    def add(self, key: str, measure: Callable[[], Cell], again: bool = False) -> None:
        if key in self.cells and not again:
            return
        cell = measure()
        part = self.path.with_suffix(f".{os.getpid()}.part")  # another run may be adding to the same file
        part.parent.mkdir(parents=True, exist_ok=True)
        part.write_text(json.dumps(self.cells | {key: cell}, indent=1), encoding="utf-8")
        part.replace(self.path)
        print(key, cell, file=sys.stderr)


def add_data_option(parser: argparse.ArgumentParser) -> None:
    data = os.environ.get("TFPIPE_DATA") or REPOSITORY.parent / "shared" / "data"
    parser.add_argument("--data", type=Path, default=data, help="holds a folder for each data set")


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def percent_range(scores: pd.Series) -> str:
    """The mean in percent, with the lowest and the highest of several."""
    spread = f" ({100 * scores.min():.1f} to {100 * scores.max():.1f})" if len(scores) > 1 else ""
    return f"{100 * scores.mean():.1f}{spread}"
