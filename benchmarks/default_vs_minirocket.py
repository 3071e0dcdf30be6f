"""The default study beside aeon's MiniRocket, on the same segments, folds and cores.

    .venv/bin/python benchmarks/default_vs_minirocket.py [--tasks bonn3 eegmat] [--seeds 0 1 2] [--data DIR]

The first run installs aeon in .venv-aeon. Each finished (task, seed, side) is kept in the --results file and
is not run again: delete the file to start afresh. Prints a Markdown table; docs/background/validation.md
explains it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from default_study import (
    Cell,
    Results,
    Study,
    add_data_option,
    checksum,
    example,
    markdown_table,
    percent_range,
    read_output,
    run_tfpipe,
)
from environments import REPOSITORY, peer_python

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.evaluation.folds import make_design
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.learn.decide.decision import Decision
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.study import Evaluation

TITLES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "record_balanced_accuracy": "balanced accuracy per recording",
}


@dataclass(frozen=True)
class Task:
    """`name` is that of the example and of the data's folder; without `classes`, each label is one."""

    name: str
    kernels: int
    measures: tuple[str, ...] = ("accuracy",)
    classes: bool = True


TASKS = {
    "bonn3": Task("bonn", 10_000),
    "bonn5": Task("bonn", 10_000, classes=False),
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

    def tfpipe(self, command: str, task: Task, tables: Study) -> tuple[Path, float]:
        """Run a command on a fresh store. Returns its output folder and its wall time in seconds."""
        out = Path(tempfile.mkdtemp(dir=self.scratch))
        options = "--root", self.data / task.name, "--workers", self.cores
        return out, run_tfpipe(command, example(task.name, task.classes) | tables, out, *options)

    def default(self, task: Task, seed: int) -> Cell:
        out, seconds = self.tfpipe("run", task, {"evaluation": {"seed": seed}})
        nested = json.loads((out / "summary.json").read_text(encoding="utf-8"))["nested"]
        tests = read_output(out, "predictions.csv")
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
        found, trials = dict(np.load(result)), OutOfFoldIndex(design, table)
        timeline = Timeline.of(table, 1.0)
        calls = [Decision()(found["scores"][None, rows], timeline.take(rows)) for rows in tested]
        measured = trials.measure(trials.join(calls))
        cell = {"seconds": float(found["seconds"]), "folds": checksum(trials.index)}
        return {name: measured[name] for name in task.measures} | cell


@cache
def segments(bench: Bench, task: Task) -> tuple[Array, pd.DataFrame, list[str]]:
    """The labelled segments (segment, channel, sample), their table, and the order of the classes."""
    out, _ = bench.tfpipe("ingest", task, {"representations": {"signal": {}}})
    settings = json.loads((out / "summary.json").read_text(encoding="utf-8"))["settings"]
    cube = tfpipe.open_store(out / "store.zarr").select("signal")
    table = pd.DataFrame({name: cube[name].to_numpy() for name in ("record", "subject", "label", "start")})
    labelled = (table["label"] != "").to_numpy()
    order = list(settings["archive"].get("classes", ()))
    return cube.to_numpy()[labelled, :, 0], table[labelled].reset_index(drop=True), order


def markdown(cells: dict[str, Cell], tasks: list[str], seeds: list[int], sides: tuple[str, str]) -> str:
    """Means over the seeds, with the lowest and the highest score."""
    rows = []
    for task in tasks:
        both = [pd.DataFrame([cells[f"{task} {seed} {side}"] for seed in seeds]) for side in sides]
        if both[0]["folds"].tolist() != both[1]["folds"].tolist():
            sys.exit(f"The two sides of {task} had different segments or folds. Delete the results file.")
        for name in TASKS[task].measures:
            scores = [percent_range(side[name]) for side in both]
            seconds = [f"{side['seconds'].mean():.0f}" for side in both]
            rows.append([task, TITLES[name], *scores, *seconds])
    return markdown_table(
        ["task", "measure", "default, %", "MiniRocket, %", "default, s", "MiniRocket, s"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="of the folds")
    add_data_option(parser)
    parser.add_argument("--cores", type=int, default=CPU_COUNT)
    parser.add_argument("--results", type=Path, default=REPOSITORY / "out" / "default_vs_minirocket.json")
    parser.add_argument(
        "--stock-ridge", action="store_true", help="give MiniRocket scikit-learn's much slower ridge solver"
    )
    arguments = parser.parse_args()

    results = Results(arguments.results)
    sides = "default", "minirocket-stock" if arguments.stock_ridge else "minirocket"
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.data.resolve(), Path(scratch), arguments.cores, arguments.stock_ridge)
        for seed in arguments.seeds:
            for task in arguments.tasks:
                for side, run in zip(sides, (bench.default, bench.minirocket), strict=True):
                    results.add(f"{task} {seed} {side}", partial(run, TASKS[task], seed))
    print(markdown(results.cells, arguments.tasks, arguments.seeds, sides))


if __name__ == "__main__":
    main()
