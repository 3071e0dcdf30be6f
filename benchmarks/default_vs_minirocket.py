"""The default study beside aeon's MiniRocket, on the same segments, folds and cores.

    .venv/bin/python benchmarks/default_vs_minirocket.py [--tasks bonn3 eegmat] [--seeds 0 1 2] [--data DIR]

The first run installs aeon in .venv-aeon. Each finished (task, seed, side) is kept in the --results file and
is not run again: delete the file to start afresh. Prints a Markdown table; docs/default-study.md explains it.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from environments import peer_python

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.evaluate.folds import make_design
from tfpipe.evaluate.metrics import Trials
from tfpipe.study import Evaluation

REPOSITORY = Path(__file__).resolve().parent.parent
TITLES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "record_balanced_accuracy": "balanced accuracy per recording",
}
Cell = dict[str, float]


@dataclass(frozen=True)
class Task:
    """`name` is that of the example and of the data's folder; `without` names more tables to leave out."""

    name: str
    kernels: int
    measures: tuple[str, ...] = ("accuracy",)
    without: tuple[str, ...] = ()

    def study(self) -> str:
        """The example's way of reading and segmenting, and nothing else."""
        text = (REPOSITORY / "examples" / f"{self.name}.toml").read_text(encoding="utf-8")
        tables = re.split(r"(?m)^(?=\[)", text)
        return "".join(
            t for t in tables if t.startswith(("[archive", "[segments")) and not t.startswith(self.without)
        )


TASKS = {
    "bonn3": Task("bonn", 10_000),
    "bonn5": Task("bonn", 10_000, without=("[archive.classes]",)),
    "apnea-ecg": Task("apnea-ecg", 2520),
    "circor": Task("circor", 2520, ("record_balanced_accuracy",)),
    "cinc2016": Task("cinc2016", 2520, ("record_balanced_accuracy",)),
    "eegmat": Task("eegmat", 10_000, ("accuracy", "balanced_accuracy")),
}


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path
    cores: int
    stock: bool

    def tfpipe(self, command: str, task: Task, tables: str) -> tuple[Path, float]:
        """Run a command on a fresh store. Returns its output folder and its wall time in seconds."""
        out = Path(tempfile.mkdtemp(dir=self.scratch))
        (out / "study.toml").write_text(f"{task.study()}\n{tables}\n", encoding="utf-8")
        options = ["--root", str(self.data / task.name), "--out", str(out), "--workers", str(self.cores)]
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "tfpipe", command, out / "study.toml", *options],
            env={key: value for key, value in os.environ.items() if key != "PREFECT_API_URL"},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"tfpipe {command} failed on {task.name}:\n{done.stderr}")
        return out, time.perf_counter() - start

    def default(self, task: Task, seed: int) -> Cell:
        out, seconds = self.tfpipe("run", task, f"[evaluation]\nseed = {seed}")
        nested = json.loads((out / "summary.json").read_text(encoding="utf-8"))["nested"]
        tests = pd.read_csv(out / "predictions.csv", dtype={"record": str})
        return {name: nested[name] for name in task.measures} | {"seconds": seconds, "folds": checksum(tests)}

    def minirocket(self, task: Task, seed: int) -> Cell:
        signals, table, order = segments(self, task)
        design = make_design(table, Evaluation(seed=seed), order, nested=False)
        tested = [design.tested(split) for split in design.splits]
        job, result = self.scratch / "job.npz", self.scratch / "result.npz"
        np.savez(
            job,
            signals=signals,
            labels=design.labels,
            tested=[np.isin(np.arange(len(table)), rows) for rows in tested],
            balanced=design.metric == "balanced_accuracy",
            kernels=task.kernels,
            cores=self.cores,
            seed=seed,
            stock=self.stock,
        )
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(self.cores))
        script = Path(__file__).with_name("minirocket_folds.py")
        python = peer_python("aeon", "aeon==1.6.0")
        subprocess.run([python, script, job, result], check=True, env=os.environ | threads)
        found, trials = dict(np.load(result)), Trials(design, table)
        measured = trials.measure(found["scores"][np.concatenate(tested)])
        cell = {"seconds": float(found["seconds"]), "folds": checksum(trials.index)}
        return {name: measured[name] for name in task.measures} | cell


@cache
def segments(bench: Bench, task: Task) -> tuple[Array, pd.DataFrame, list[str]]:
    """The labelled segments (segment, channel, sample), their table, and the order of the classes."""
    out, _ = bench.tfpipe("ingest", task, "[representations.signal]")
    settings = json.loads((out / "summary.json").read_text(encoding="utf-8"))["settings"]
    cube = tfpipe.open_store(out / "store.zarr").select("signal")
    table = pd.DataFrame({name: cube[name].to_numpy() for name in ("record", "subject", "label", "start")})
    labelled = (table["label"] != "").to_numpy()
    order = list(settings["archive"].get("classes", ()))
    return cube.to_numpy()[labelled, :, 0], table[labelled].reset_index(drop=True), order


def checksum(tests: pd.DataFrame) -> int:
    """Of which segment is tested in which fold, in any order."""
    rows = tests[["record", "start", "fold"]].astype({"start": "float32"}).astype(str)
    return int(pd.util.hash_pandas_object(rows, index=False).to_numpy().sum())


def markdown(cells: dict[str, Cell], tasks: list[str], seeds: list[int], sides: tuple[str, str]) -> str:
    """Means over the seeds, with the lowest and the highest score."""
    lines = ["| task | measure | default, % | MiniRocket, % | default, s | MiniRocket, s |", "|---" * 6 + "|"]
    for task in tasks:
        both = [pd.DataFrame([cells[f"{task} {seed} {side}"] for seed in seeds]) for side in sides]
        if both[0]["folds"].tolist() != both[1]["folds"].tolist():
            sys.exit(f"The two sides of {task} had different segments or folds. Delete the results file.")
        for name in TASKS[task].measures:
            scores = [100 * side[name] for side in both]
            spans = [f"{own.mean():.1f} ({own.min():.1f} to {own.max():.1f})" for own in scores]
            seconds = [f"{side['seconds'].mean():.0f}" for side in both]
            lines.append(f"| {' | '.join([task, TITLES[name], *spans, *seconds])} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="of the folds")
    data = os.environ.get("TFPIPE_DATA") or REPOSITORY.parent / "shared" / "data"
    parser.add_argument("--data", type=Path, default=data, help="holds a folder for each data set")
    parser.add_argument("--cores", type=int, default=CPU_COUNT)
    parser.add_argument("--results", type=Path, default=REPOSITORY / "out" / "default_vs_minirocket.json")
    parser.add_argument(
        "--stock-ridge", action="store_true", help="give MiniRocket scikit-learn's much slower ridge solver"
    )
    arguments = parser.parse_args()

    results: Path = arguments.results
    results.parent.mkdir(parents=True, exist_ok=True)
    cells: dict[str, Cell] = json.loads(results.read_text(encoding="utf-8")) if results.exists() else {}
    sides = "default", "minirocket-stock" if arguments.stock_ridge else "minirocket"
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.data.resolve(), Path(scratch), arguments.cores, arguments.stock_ridge)
        for seed in arguments.seeds:
            for task in arguments.tasks:
                for side, run in zip(sides, (bench.default, bench.minirocket), strict=True):
                    if (key := f"{task} {seed} {side}") not in cells:
                        cells[key] = run(TASKS[task], seed)
                        results.with_suffix(".part").write_text(json.dumps(cells, indent=1), encoding="utf-8")
                        results.with_suffix(".part").replace(results)
                        print(key, cells[key], file=sys.stderr)
    print(markdown(cells, arguments.tasks, arguments.seeds, sides))


if __name__ == "__main__":
    main()
