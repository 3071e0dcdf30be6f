"""The default study of this checkout beside that of the last release, on the same segments and folds.

    .venv/bin/python benchmarks/accuracy.py [--tasks mitdb slpdb] [--sides checkout] [--keep DIR] [--data DIR]

Each task is an example without its representations, methods and explanation. Scores are nested, and are
computed here by scikit-learn from the tables that a run writes. Each finished (task, seed, side) is kept in
the --results file and is not run again, unless --again is given. Prints a Markdown table.
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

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
from environments import REPOSITORY, SIDES, source_of
from sklearn.metrics import accuracy_score, balanced_accuracy_score, cohen_kappa_score, f1_score


def per_segment(out: Path) -> pd.DataFrame:
    return read_output(out, "predictions.csv")


def per_record(out: Path) -> pd.DataFrame:
    return read_output(out, "records.csv")


def per_subject(out: Path) -> pd.DataFrame:
    """The subjects with one label."""
    groups = per_segment(out).groupby("subject")["label"]
    labels = groups.first()[groups.nunique() == 1]
    predicted = read_output(out, "subjects.csv").set_index("subject")["predicted"]
    return pd.DataFrame({"label": labels, "predicted": predicted.loc[labels.index]})


@dataclass(frozen=True)
class Measure:
    title: str
    score: Callable[[pd.Series, pd.Series], float]
    rows: Callable[[Path], pd.DataFrame] = per_segment


@dataclass(frozen=True)
class Task:
    """`name` is that of the example and of the data's folder. `evaluation` is added to the example's."""

    name: str
    measures: tuple[Measure, ...]
    seeds: tuple[int, ...] = (0,)
    classes: bool = True
    evaluation: dict[str, str] = field(default_factory=dict)


def _mean_f1(*labels: str) -> Callable[[pd.Series, pd.Series], float]:
    return partial(f1_score, labels=list(labels), average="macro")


FIVE_SEEDS = tuple(range(5))
ACCURACY = Measure("accuracy", accuracy_score)
BALANCED = Measure("balanced accuracy", balanced_accuracy_score)
PER_CHILD = Measure("balanced accuracy per child", balanced_accuracy_score, per_subject)
PER_RECORDING = Measure("balanced accuracy per recording", balanced_accuracy_score, per_record)
TASKS = {
    "cinc2017": Task("cinc2017", (Measure("mean F1 of N, A and O", _mean_f1("N", "A", "O")),)),
    "mitdb": Task("mitdb", (ACCURACY, Measure("macro F1", _mean_f1("N", "S", "V")))),
    "apnea-ecg": Task("apnea-ecg", (ACCURACY,)),
    "slpdb": Task("slpdb", (Measure("kappa", cohen_kappa_score),)),
    "circor": Task("circor", (PER_CHILD, PER_RECORDING), FIVE_SEEDS),
    "cinc2016": Task("cinc2016", (PER_RECORDING,), FIVE_SEEDS),
    "eegmat": Task("eegmat", (BALANCED,), (0, 1, 2), evaluation={"baseline": "record"}),
    "eegmat-subject": Task("eegmat", (BALANCED,), evaluation={"baseline": "subject"}),
    "bonn3": Task("bonn", (ACCURACY,)),
    "bonn5": Task("bonn", (ACCURACY,), classes=False),
    "ssvep": Task("ssvep", (ACCURACY,)),
}


@dataclass(frozen=True)
class Bench:
    """With `reuse`, the runs of one task and side share a store."""

    data: Path
    scratch: Path
    workers: int
    reuse: bool

    def study(self, task: Task, seed: int) -> Study:
        study = example(task.name, task.classes)
        study["evaluation"] |= task.evaluation | {"seed": seed}
        study["archive"]["root"] = str(self.data / task.name)
        return study | {"report": {"explain": 0, "confounds": 0}}

    def measure(self, name: str, seed: int, side: str) -> Cell:
        task, out = TASKS[name], self.scratch / f"{name}-{side}-{seed}"
        store = self.scratch / f"{name}-{side}.zarr" if self.reuse else out / "store.zarr"
        shutil.rmtree(out, ignore_errors=True)
        cell: Cell = {"fresh_store": not store.exists()}
        options = "--store", store, "--workers", self.workers
        cell["seconds"] = run_tfpipe("run", self.study(task, seed), out, *options, source=source_of(side))
        cell["folds"] = checksum(per_segment(out), "label")
        for measure in task.measures:
            rows = measure.rows(out)
            cell[measure.title] = float(measure.score(rows["label"], rows["predicted"]))
        if not self.reuse:
            shutil.rmtree(out)
        return cell


def _row(name: str, measure: Measure, release: pd.DataFrame, checkout: pd.DataFrame) -> list[str]:
    """Each side has a row per seed."""
    sides = release, checkout
    scores = [percent_range(side[measure.title]) if len(side) else "" for side in sides]
    change = 100 * (checkout[measure.title].mean() - release[measure.title].mean()) if all(scores) else None
    return [
        name,
        measure.title,
        *scores,
        "" if change is None else f"{change:+.1f}",
        *map(_seconds_of, sides),
    ]


def _seconds_of(side: pd.DataFrame) -> str:
    if side.empty:
        return ""
    fresh = side[side["fresh_store"]]
    return f"{fresh['seconds'].mean():.0f}" if len(fresh) else f"{side['seconds'].mean():.0f} (store reused)"


def markdown(cells: dict[str, Cell], seeds: dict[str, list[int]]) -> tuple[str, list[str]]:
    """The table, and the tasks whose sides were not tested alike. A side that lacks a seed is left blank."""
    rows, unlike = [], []
    for name, task_seeds in seeds.items():
        keys = [[f"{name} {seed} {side}" for seed in task_seeds] for side in SIDES]
        release, checkout = (
            pd.DataFrame([cells[key] for key in side] if set(side) <= set(cells) else []) for side in keys
        )
        if len(release) and len(checkout) and release["folds"].tolist() != checkout["folds"].tolist():
            unlike.append(name)
        rows += [_row(name, measure, release, checkout) for measure in TASKS[name].measures]
    header = ["task", "measure", "release, %", "checkout, %", "change", "release, s", "checkout, s"]
    return markdown_table(header, rows), unlike


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--sides", nargs="*", choices=SIDES, default=SIDES, help="none: only print the table")
    parser.add_argument("--seeds", nargs="+", type=int, help="of the folds, in place of each task's own")
    add_data_option(parser)
    parser.add_argument("--workers", type=int, default=CPU_COUNT)
    parser.add_argument("--results", type=Path, default=REPOSITORY / "out" / "accuracy.json")
    parser.add_argument("--again", action="store_true", help="replace the results of these tasks and sides")
    parser.add_argument("--keep", type=Path, help="a folder for the outputs; its stores are reused")
    arguments = parser.parse_args()

    results = Results(arguments.results)
    seeds = {name: arguments.seeds or list(TASKS[name].seeds) for name in arguments.tasks}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (arguments.keep or Path(temporary)).resolve()
        bench = Bench(arguments.data.resolve(), scratch, arguments.workers, reuse=bool(arguments.keep))
        for name in arguments.tasks:
            for seed in seeds[name]:
                for side in arguments.sides:
                    results.add(
                        f"{name} {seed} {side}", partial(bench.measure, name, seed, side), arguments.again
                    )
    table, unlike = markdown(results.cells, seeds)
    print(table)
    if unlike:
        sys.exit(f"The two sides had different segments, labels or folds in: {', '.join(unlike)}.")


if __name__ == "__main__":
    main()
