"""The default study of this checkout beside that of the last release, on the same segments and folds.

    .venv/bin/python benchmarks/accuracy.py [--tasks mitdb slpdb] [--sides checkout] [--keep DIR] [--data DIR]

Each task is an example without its representations and methods. Scores are nested, and are computed here by
scikit-learn from the tables that a run writes. Each finished (task, seed, side) is kept in the --results file
and is not run again, unless --again is given. Prints a Markdown table.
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
import wfdb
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

RELEASED_METRICS = ("accuracy", "balanced_accuracy")


def per_segment(out: Path) -> pd.DataFrame:
    return read_output(out, "predictions.csv")


def per_record(out: Path) -> pd.DataFrame:
    return read_output(out, "records.csv")


def per_subject(out: Path) -> pd.DataFrame:
    """The subjects with one label. The release predicts none if any has two; mean scores then decide."""
    segments, subjects = per_segment(out), read_output(out, "subjects.csv")
    groups = segments.groupby("subject")
    labels = groups["label"].first()[groups["label"].nunique() == 1]
    if "predicted" in subjects:
        predicted = subjects.set_index("subject")["predicted"]
    else:
        scores = groups[[name for name in segments if name.startswith("score_")]].mean()
        predicted = scores.idxmax(axis=1).str.removeprefix("score_")
    return pd.DataFrame({"label": labels, "predicted": predicted.loc[labels.index]})


def mitdb_as_tables(archive: dict, data: Path, root: Path) -> None:
    """The release cannot tell the codes j and J apart, so each beat's class goes into a table."""
    class_of = {code: name for name, codes in archive.pop("classes").items() for code in codes}
    subject_of = {other: ids[0] for ids in archive.pop("same_subject") for other in ids}
    records = sorted(path.stem for path in data.glob("*.hea"))
    for record in records:
        for suffix in ("hea", "dat", "atr"):
            (root / f"{record}.{suffix}").symlink_to(data / f"{record}.{suffix}")
        marks = wfdb.rdann(str(data / record), "atr")
        beats = pd.DataFrame({"onset": marks.sample / marks.fs - 0.01, "duration": 0.17})
        beats["label"] = [class_of.get(code) for code in marks.symbol]
        beats.dropna().to_csv(root / f"{record}.events.csv", index=False)
    subjects = {"record": records, "subject": [subject_of.get(record, record) for record in records]}
    pd.DataFrame(subjects).to_csv(root / "subjects.csv", index=False)
    archive |= {
        "table": "subjects.csv",
        "classes": {name: [name] for name in class_of.values()},
        "beats": {"file": "{record}.atr"},
        "events": {"file": "{record}.events.csv"},
    }


def slpdb_as_tables(archive: dict, data: Path, root: Path) -> None:
    """The release reads neither what rdann and ann2rr print, nor the date in one of the headers."""
    for header in data.glob("*.hea"):
        record, (first, *others) = header.stem, header.read_text(encoding="ascii").splitlines()
        (root / header.name).write_text(
            "\n".join([" ".join(first.split()[:4]), *others, ""]), encoding="ascii"
        )
        if header.with_suffix(".ecg").exists():
            for suffix in (".ecg", ".st"):
                (root / f"{record}{suffix}").symlink_to(header.with_suffix(suffix))
            continue
        ends = pd.read_csv(header.with_suffix(".rr"), sep="\t", header=None)[4]
        beats = pd.DataFrame({"time (s)": ends.map(_seconds)})
        beats.to_csv(root / f"{record}.beats.csv", index=False, float_format="%.3f")
        rows = [
            line.split("\t") for line in header.with_suffix(".an").read_text(encoding="ascii").splitlines()
        ]
        stages = [(_seconds(fields.split()[0]), note) for fields, note in rows[1:]]
        pd.DataFrame(stages, columns=["onset", "label"]).to_csv(root / f"{record}.stages.csv", index=False)
    is_binary = any(root.glob("*.ecg"))
    archive["beats"] = {"file": "{record}.ecg" if is_binary else "{record}.beats.csv"}
    archive["events"]["file"] = "{record}.st" if is_binary else "{record}.stages.csv"


def _seconds(elapsed: str) -> float:
    return sum(float(part) * 60**place for place, part in enumerate(reversed(elapsed.split(":"))))


@dataclass(frozen=True)
class Measure:
    """The target is a score of at least `least`, or one of `gain` over the release; both in percent."""

    title: str
    score: Callable[[pd.Series, pd.Series], float]
    least: float | None = None
    gain: float = 0.0
    rows: Callable[[Path], pd.DataFrame] = per_segment


@dataclass(frozen=True)
class Task:
    """`name` is that of the example and of the data's folder. `evaluation` is added for this checkout only.

    `convert` fills a folder with the same data in a form that the release reads, and adapts [archive].
    With `detected` beats each side has its own R peaks, so only the records' folds are compared.
    """

    name: str
    measures: tuple[Measure, ...]
    seeds: tuple[int, ...] = (0,)
    classes: bool = True
    evaluation: dict[str, str] = field(default_factory=dict)
    convert: Callable[[dict, Path, Path], None] | None = None
    detected: bool = False


def _mean_f1(*labels: str) -> Callable[[pd.Series, pd.Series], float]:
    return partial(f1_score, labels=list(labels), average="macro")


FIVE_SEEDS = tuple(range(5))
TASKS = {
    "cinc2017": Task("cinc2017", (Measure("mean F1 of N, A and O", _mean_f1("N", "A", "O"), least=82),)),
    "mitdb": Task(
        "mitdb",
        (
            Measure("accuracy", accuracy_score, least=97),
            Measure("macro F1", _mean_f1("N", "S", "V"), least=80),
        ),
        convert=mitdb_as_tables,
    ),
    "apnea-ecg": Task("apnea-ecg", (Measure("accuracy", accuracy_score, gain=2),)),
    "slpdb": Task("slpdb", (Measure("kappa", cohen_kappa_score, least=43),), convert=slpdb_as_tables),
    "circor": Task(
        "circor",
        (Measure("balanced accuracy per child", balanced_accuracy_score, gain=3, rows=per_subject),),
        FIVE_SEEDS,
    ),
    "cinc2016": Task(
        "cinc2016",
        (Measure("balanced accuracy per recording", balanced_accuracy_score, gain=3, rows=per_record),),
        FIVE_SEEDS,
        detected=True,
    ),
    "eegmat": Task(
        "eegmat",
        (Measure("balanced accuracy", balanced_accuracy_score, gain=8),),
        evaluation={"baseline": "subject"},
    ),
    "bonn3": Task("bonn", (Measure("accuracy", accuracy_score, gain=-0.5),)),
    "bonn5": Task("bonn", (Measure("accuracy", accuracy_score, gain=-0.5),), classes=False),
}


@dataclass(frozen=True)
class Bench:
    """With `reuse`, the runs of one task and side share a store."""

    data: Path
    scratch: Path
    workers: int
    reuse: bool

    def study(self, task: Task, seed: int, side: str) -> Study:
        study, root = example(task.name, task.classes), self.data / task.name
        study["evaluation"]["seed"] = seed
        if side == "checkout":
            study["evaluation"] |= task.evaluation
        else:
            if study["evaluation"].get("metric") not in RELEASED_METRICS:
                study["evaluation"].pop("metric", None)
            if task.convert:
                root = self.scratch / f"{task.name}-converted"
                shutil.rmtree(root, ignore_errors=True)
                root.mkdir(parents=True)
                task.convert(study["archive"], self.data / task.name, root)
        study["archive"]["root"] = str(root)
        return study

    def measure(self, name: str, seed: int, side: str) -> Cell:
        task, out = TASKS[name], self.scratch / f"{name}-{side}-{seed}"
        store = self.scratch / f"{name}-{side}.zarr" if self.reuse else out / "store.zarr"
        shutil.rmtree(out, ignore_errors=True)
        cell: Cell = {"fresh_store": not store.exists()}
        options = "--store", store, "--workers", self.workers
        cell["seconds"] = run_tfpipe(
            "run", self.study(task, seed, side), out, *options, source=source_of(side)
        )
        tests = per_segment(out)
        cell["folds"] = checksum(
            tests.drop_duplicates("record").assign(start=0) if task.detected else tests, "label"
        )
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
    target = measure.least
    if target is None and len(release):
        target = 100 * release[measure.title].mean() + measure.gain
    words = f"{target:.1f}" if target is not None else ""
    if measure.least is None:
        words = f"{words} (release {measure.gain:+g})".lstrip()
    reached = ""
    if target is not None and len(checkout):
        reached = "yes" if 100 * checkout[measure.title].mean() >= target - 1e-9 else "no"
    return [name, measure.title, *scores, words, reached, *map(_seconds_of, sides)]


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
    header = [
        "task",
        "measure",
        "release, %",
        "checkout, %",
        "at least, %",
        "reached",
        "release, s",
        "checkout, s",
    ]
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
