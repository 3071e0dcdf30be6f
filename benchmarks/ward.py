"""A ward's EEG, simulated: this checkout beside release 0.2, on two workers of 2 GB.

    .venv/bin/python benchmarks/ward.py [PART ...] [--hours 6 60] [--scratch DIR]

speed: the whole default run, the size of its store, and a run with nothing new.
growth: ingesting an hour that was added to a recording of 24. warm_growth: the same without start-up.
memory: the client, in a cheap study of half a million and of five million segments.
days: the default run on recordings of 24 hours, more than are compared.
table: the 84 methods on Bonn, beside release 0.1.

Each command is a process of its own, timed from its start to its end. Prints a Markdown table.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import psutil
from default_study import add_data_option, markdown_table
from environments import REPOSITORY, SIDES, importing, source_of
from simulated_eeg import (
    RECORDING_SECONDS,
    WORKERS,
    append_recording,
    grow_archive,
    simulate_days,
    simulate_slow_days,
)

import tfpipe
from tfpipe.workflow.cluster.client import Cluster

STUDY = """
[archive]
files = "{subject}.edf"
events = {file = "{record}.tsv", background = "background"}
[segments]
seconds = 4
"""
CHEAP = """
[representations.psd]
[[methods]]
reducer = "spectrum"
context = "relative"
classifier = "lda"
"""
LOCAL = ("--workers", WORKERS, "--memory-limit", "2GB")
Row = tuple[str, str, str, str, str]
"""What is measured; the release's figure; the checkout's; their ratio, or another; the target."""


@dataclass
class Measured:
    seconds: float = 0.0
    client_mb: float = 0.0
    worker_mb: float = 0.0


def command(side: str, *arguments: object) -> Measured:
    """Memory is the resident set, sampled ten times a second. The client's includes the scheduler."""
    measured, start = Measured(), time.perf_counter()
    words = [sys.executable, "-m", "tfpipe", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(words, stdout=log, stderr=log, **importing(source_of(side)))
        while process.poll() is None:
            with suppress(psutil.Error):
                measured.client_mb = max(measured.client_mb, process.memory_info().rss / 1e6)
                sizes = (child.memory_info().rss / 1e6 for child in process.children())
                measured.worker_mb = max(measured.worker_mb, *sizes, 0)
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        measured.seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            sys.exit(f"{side}: {' '.join(words)} failed:\n{log.read()}")
    print(side, *arguments[:1], measured, file=sys.stderr)
    return measured


def megabytes(folder: Path, pattern: str = "*") -> float:
    return sum(path.stat().st_size for path in folder.rglob(pattern) if path.is_file()) / 1e6


def count_files(folder: Path) -> int:
    return sum(path.is_file() for path in folder.rglob("*"))


def beside(title: str, release: float, checkout: float, target: str = "") -> Row:
    return title, f"{release:,.1f}", f"{checkout:,.1f}", f"{checkout / release:.2f}", target


@dataclass
class Bench:
    scratch: Path
    data: Path
    hours: list[int]
    segments: list[int]
    whole_days: int

    def run(self, side: str, name: str, study: str, root: Path) -> Measured:
        """The command `name`, into the folder `out`."""
        (self.scratch / "study.toml").write_text(study, encoding="utf-8")
        places = "--root", root, "--out", self.out, "--settle", 0
        return command(side, name, self.scratch / "study.toml", *places, *LOCAL)

    @property
    def out(self) -> Path:
        return self.scratch / "out"

    def fresh(self, side: str, name: str, study: str, root: Path) -> Measured:
        shutil.rmtree(self.out, ignore_errors=True)
        return self.run(side, name, study, root)

    def summary(self) -> dict:
        return json.loads((self.out / "summary.json").read_text(encoding="utf-8"))

    def eeg(self, hours: float) -> Path:
        """Its recordings are links to those of one archive, which only grows."""
        count, root = round(hours * 3600 / RECORDING_SECONDS), self.scratch / f"eeg-{hours}"
        grow_archive(self.scratch / "eeg", count)
        if not root.exists():
            root.mkdir()
            for path in sorted((self.scratch / "eeg").iterdir())[: 2 * count]:
                (root / path.name).hardlink_to(path)
        return root

    def compile(self, side: str) -> None:
        grow_archive(self.scratch / "warm-up", 4, seconds=120)
        self.fresh(side, "run", STUDY, self.scratch / "warm-up")

    def speed(self) -> Iterator[Row]:
        seconds: dict[str, list[float]] = {side: [] for side in SIDES}
        for side in SIDES:
            self.compile(side)
        for hours in self.hours:
            root, found = self.eeg(hours), []
            for side in SIDES:
                first = self.fresh(side, "run", STUDY, root)
                seconds[side].append(first.seconds)
                found.append(
                    {
                        "whole run, s": first.seconds,
                        "nested balanced accuracy, %": 100 * self.summary()["nested"]["balanced_accuracy"],
                        "a worker, MB": first.worker_mb,
                        "the client, MB": first.client_mb,
                        "store, MB": megabytes(self.out / "store.zarr"),
                        "files in the store": count_files(self.out / "store.zarr"),
                        "run with nothing new, s": self.run(side, "run", STUDY, root).seconds,
                    }
                )
            yield from (beside(f"{hours} h: {key}", *(each[key] for each in found)) for key in found[0])
            edf = megabytes(root, "*.edf")
            sizes = (f"{each['store, MB'] / edf:.2f}" for each in found)
            yield f"{hours} h: store over EDF", *sizes, "", "at most 2"
        if len(self.hours) > 1:
            further = ((each[-1] - each[0]) / (self.hours[-1] - self.hours[0]) for each in seconds.values())
            yield beside("each further hour, s", *further, "at most 0.4")
        root = self.eeg(self.hours[0])
        lean = self.fresh("checkout", "run", STUDY + "[store]\nkeep = []\n", root)
        share = megabytes(self.out / "store.zarr") / megabytes(root, "*.edf")
        yield f"{self.hours[0]} h, `keep = []`: whole run, s", "", f"{lean.seconds:.1f}", "", ""
        yield f"{self.hours[0]} h, `keep = []`: store over EDF", "", f"{share:.2f}", "", "at most 0.6"

    def _growing(self, hours: int) -> Iterator[Path]:
        """A folder with one recording: of 24 hours, and then of an hour more, so many times."""
        parts = sorted(self.eeg(24 + hours).glob("*.edf"))
        bed = self.scratch / "growing" / "bed.edf"
        shutil.rmtree(bed.parent, ignore_errors=True)
        shutil.rmtree(self.out, ignore_errors=True)
        for number, part in enumerate(parts, 1):
            append_recording(bed, part)
            if number >= 48 and number % 2 == 0:
                yield bed.parent

    def growth(self) -> Iterator[Row]:
        times = []
        for side in SIDES:
            self.compile(side)
            times.append([self.run(side, "ingest", STUDY, root).seconds for root in self._growing(1)])
        yield beside("ingesting 24 h, s", *(day for day, _ in times))
        yield beside("an hour more, s", *(hour for _, hour in times))
        yield "the hour over the day", *(f"{hour / day:.2f}" for day, hour in times), "", ""

    def warm_growth(self) -> Iterator[Row]:
        """In this process, on workers that have run before. The hour's time is the median of three."""
        grow_archive(self.scratch / "warm-up", 4, seconds=120)
        study = tomllib.loads(STUDY)
        with Cluster(WORKERS, "2GB") as cluster:
            ingest = partial(tfpipe.ingest, study, client=cluster.client, settle=0)
            with tempfile.TemporaryDirectory() as out:
                ingest(root=self.scratch / "warm-up", out=out)
            day, *hours = (ingest(root=root, out=self.out).seconds for root in self._growing(3))
        figures = f"{day}; {', '.join(map(str, hours))}"
        yield (
            "without start-up: 24 h; each hour more, s",
            "",
            figures,
            f"{median(hours) / day:.3f}",
            "at most 0.1",
        )

    def memory(self) -> Iterator[Row]:
        """The release is left out of all but the smallest size. It needs over a kilobyte for each segment."""
        peaks: dict[str, list[float]] = {}
        model, study = self.out / "model.tfpipe", self.scratch / "study.toml"
        simulate_slow_days(self.scratch / "days-to-train", 2)
        for count in self.segments:
            root, release = self.scratch / f"days-{count}", ""
            simulate_slow_days(root, -(-count // 21_600))
            if count == self.segments[0]:
                release = f"{self.fresh('0.2', 'run', STUDY + CHEAP, root).client_mb:,.0f}"
            found = {"run": self.fresh("checkout", "run", STUDY + CHEAP, root)}
            title = f"{self.summary()['segments']:,} labelled segments"
            places = "--root", root, "--settle", 0, *LOCAL
            store = "--store", self.out / "store.zarr"
            found["features"] = command(
                "checkout", "features", study, "--out", self.out / "f.parquet", *store, *places
            )
            self.fresh("checkout", "run", STUDY + CHEAP, self.scratch / "days-to-train")
            found["predict"] = command(
                "checkout", "predict", model, root, "--out", self.out / "p.csv", *LOCAL
            )
            found["evaluate"] = command(
                "checkout", "evaluate", model, study, "--out", self.out / "e", *places
            )
            for name, each in found.items():
                peaks.setdefault(name, []).append(each.client_mb)
                figures = f"{each.client_mb:,.0f} ({each.seconds:,.0f} s)"
                growth = f"{each.client_mb / peaks[name][0]:.2f}"
                target = "under 1,000; under 1.3" if count > self.segments[0] else ""
                yield (
                    f"{title}: the client of `{name}`, MB",
                    release * (name == "run"),
                    figures,
                    growth,
                    target,
                )
            shutil.rmtree(root)

    def days(self) -> Iterator[Row]:
        """The checkout alone. The dry run comes first, and so has no earlier run to go by."""
        root = self.scratch / "days"
        simulate_days(root, self.whole_days)
        self.compile("checkout")
        shutil.rmtree(self.out)
        guess = tfpipe.run(
            self.scratch / "study.toml", root=root, out=self.out, workers=WORKERS, settle=0, dry_run=True
        )
        whole = self.run("checkout", "run", STUDY, root)
        summary = self.summary()
        (log,) = self.out.glob("history/*/run.log")
        steps = re.findall(r"Step finished: (.+), in (\S+) s", log.read_text(encoding="utf-8"))
        found = {
            "whole run, s": whole.seconds,
            **{f"{step}, s": float(seconds) for step, seconds in steps},
            "nested balanced accuracy, %": 100 * summary["nested"]["balanced_accuracy"],
            "a worker, MB": whole.worker_mb,
            "the client, MB": whole.client_mb,
            "store, MB": megabytes(self.out / "store.zarr"),
            "files in the store": count_files(self.out / "store.zarr"),
            "the dry run's time, s": guess.estimate.seconds,
            "the dry run's store, MB": guess.estimate.disk_mb,
            "run with nothing new, s": self.run("checkout", "run", STUDY, root).seconds,
        }
        print(summary["timing"], summary["warnings"], file=sys.stderr)
        yield from (
            (f"{self.whole_days} days: {key}", "", f"{value:,.1f}", "", "") for key, value in found.items()
        )

    def table(self) -> Iterator[Row]:
        """The median of three runs in turn, after one that compiles."""
        study = (REPOSITORY / "examples" / "avendano-valencia-2011.toml").read_text(encoding="utf-8")
        rounds = [
            [self.fresh(side, "run", study, self.data / "bonn").seconds for side in ("0.1", "checkout")]
            for _ in range(4)
        ]
        yield beside(
            "84 methods on Bonn, beside 0.1: whole run, s",
            *map(median, zip(*rounds[1:], strict=True)),
            "at most 1",
        )


def main() -> None:
    names = ["speed", "growth", "warm_growth", "memory", "days", "table"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=[*names, []], help="the default is all")
    parser.add_argument("--hours", nargs="+", type=int, default=[6, 60])
    parser.add_argument("--segments", nargs="+", type=int, default=[500_000, 5_000_000])
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--scratch", type=Path, help="a folder in which the simulated EEG stays")
    add_data_option(parser)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as temporary:
        scratch = (arguments.scratch or Path(temporary)).resolve()
        bench = Bench(
            scratch,
            arguments.data.resolve(),
            sorted(arguments.hours),
            sorted(arguments.segments),
            arguments.days,
        )
        rows = [list(row) for name in arguments.parts or names for row in getattr(bench, name)()]
    print(markdown_table(["", "release", "checkout", "ratio", "target"], rows))


if __name__ == "__main__":
    main()
