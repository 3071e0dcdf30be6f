"""Simulated nights on a small simulated archive: it changes between runs, and some runs meet a mishap.

    .venv/bin/python -m benchmarks.nights [--nights 300] [--seed 0]

After each night's good run, two things must hold. The results are those of a fresh run with the same layout.
No recording has been cut again whose cubes the store had committed, as the workers' own log shows.
Each run is a process of its own on a real cluster. It does all but draw the report. Prints the counts.
"""

import argparse
import errno
import hashlib
import json
import multiprocessing
import os
import random
import shutil
import signal
import tempfile
import threading
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import WorkerPlugin

import tfpipe
from tests import simulated
from tests.mishaps import failing
from tfpipe.store import layout
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest import computing, workers

LABELS = ("slow", "fast", "mid")
METHODS = """
[[methods]]
reducer = ["spectrum", "pca2d"]
components = 2

[evaluation]
folds = 2
nested = false
"""
STUDY = simulated.ARCHIVE + simulated.STFT + METHODS
FRESH_STUDY = STUDY + "[segments]\nlength = 4\n"
MISHAPS = {"none": 5, "killed client": 2, "killed worker": 1, "I/O errors": 3}
"""With their weights."""
PRELOADED = [
    *(
        "tfpipe.api",
        "tfpipe.workflow.run.results",
        "tfpipe.workflow.run.model",
        "tfpipe.report.comparison",
    ),
    *(
        "distributed",
        "distributed.protocol.numpy",
        "sklearn.model_selection",
        "tests.simulated",
        "tests.mishaps",
    ),
]
"""So that a run's process starts at once."""


class Spy(WorkerPlugin):
    """Logs each recording that a worker cuts for the store. Files in `folder` set off mishaps."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def setup(self, worker) -> None:
        folder, cut, dice = self.folder, workers.cut_records, random.Random(0)

        def logged(permit, *arguments):
            if "fresh" not in permit.store.url:
                with (folder / "cuts").open("a") as log:
                    log.writelines(f"{each.entry.name}\n" for each in arguments[-1])
            return cut(permit, *arguments)

        def should_fail(call: str, path: str) -> bool:
            if not path.startswith((str(folder / "archive"), str(folder / "out"))):
                return False
            if os.access(folder / "kill", os.F_OK) and dice.random() < 0.3:
                os.unlink(folder / "kill")
                os.kill(os.getpid(), signal.SIGKILL)
            return (
                os.access(folder / "errors", os.F_OK)
                and dice.random() < os.path.getsize(folder / "errors") / 100
            )

        workers.cut_records, self.patches = logged, ExitStack()
        self.patches.enter_context(failing(should_fail))


def run(folder: Path, scheduler: str, out: str, mishap: str = "none", seed: int = 0) -> None:
    """In a process of its own. Small chunks and waves give the nightly run several commits."""
    import tfpipe.report.comparison

    if out != "fresh":
        layout.CHUNK_BYTES, computing.WAVE_BYTES = 2048, 3000
    tfpipe.report.comparison.comparison_page = lambda *_, **__: {}
    dice, lock = random.Random(seed), threading.Lock()
    share = (folder / "errors").stat().st_size / 100 if mishap == "I/O errors" else 0
    writes_left = dice.randrange(1, 16) if mishap == "killed client" else -1

    def should_fail(call: str, path: str) -> bool:
        nonlocal writes_left
        with lock:
            writes_left -= call == "replace"
            if writes_left == 0:
                os.kill(os.getpid(), signal.SIGKILL)
            return path.startswith(str(folder)) and dice.random() < share

    with failing(should_fail, dice.choice([errno.EIO, errno.ESTALE])):
        try:
            study = folder / ("fresh.toml" if out == "fresh" else "study.toml")
            tfpipe.run(study, out=folder / out, scheduler=scheduler, settle=0)
        except (OSError, tfpipe.InputError):
            if mishap != "I/O errors":
                raise
            raise SystemExit(3) from None


class Ward:
    """The archive. Subjects 000 to 002 always stay, so that a comparison is possible."""

    def __init__(self, folder: Path, dice: random.Random) -> None:
        self.root, self.away, self.dice, self.made = folder / "archive", folder / "away", dice, 0
        self.away.mkdir()
        self.hidden: dict[Path, Path] = {}
        for label in LABELS:
            for subject in range(5):
                self._write(self.root / label / f"{subject:03d}_0.txt")

    def _write(self, path: Path, seconds: float = 4) -> None:
        self.made += 1
        simulated.write(path, simulated.signal(path.parent.name, self.made, seconds))

    def files(self) -> dict[str, str]:
        """The hash of each record's file."""
        paths = self.root.glob("*/*.txt")
        return {f"{p.parent.name}/{p.stem}": hashlib.sha256(p.read_bytes()).hexdigest()[:32] for p in paths}

    def _hide(self, path: Path) -> None:
        self.made += 1
        self.hidden[path] = path.rename(self.away / str(self.made))

    def change(self) -> str:
        loose = sorted(p for p in self.root.glob("*/*.txt") if p.name[:3] > "002" and p not in self.hidden)
        crowded = len(loose) > 12
        weights = {"add": 2 if crowded else 5, "restore": 4 * bool(self.hidden)}
        weights |= (
            {"change": 2, "remove": 1 + 3 * crowded, "hide": 2, "garble": 1, "rename": 1} if loose else {}
        )
        weights |= {"hide a class": 0.5} if any(self.root.glob("mid/*.txt")) else {}
        (what,) = self.dice.choices(list(weights), list(weights.values()))
        new = self.root / self.dice.choice(LABELS[: 3 - (not any(self.root.glob("mid/000_0.txt")))])
        self.made += 1
        new /= f"{self.dice.randrange(3, 9):03d}_{self.made}.txt"
        path = self.dice.choice(loose) if loose else new
        if what == "add":  # most new recordings are longer, so that the commonest length may drift
            self._write(new, self.dice.choice([4, 6, 6]))
        elif what == "change":
            self._write(path)
        elif what == "remove":
            path.unlink()
        elif what == "rename":
            path.rename(new)
        elif what == "restore":
            for place, kept in self.hidden.items():
                kept.replace(place)
            self.hidden.clear()
        elif what == "hide a class":
            for member in sorted(self.root.glob("mid/*.txt")):
                if member in self.hidden:  # it is garbled
                    member.unlink()
                else:
                    self._hide(member)
        else:
            self._hide(path)
            if what == "garble":
                path.write_bytes(b"\x00\xff" * 99)
        return what


def committed(store: Path) -> set[str]:
    """The hashes of the recordings whose cubes the last commit shows, read without tfpipe."""
    root = store / "zarr.json"
    groups = json.loads(root.read_text())["attributes"]["tfpipe"]["groups"] if root.exists() else {}
    return set(pd.read_parquet(store / groups["stft"]["catalog"])["_content"]) if groups else set()


def play(folder: Path, nights: int, seed: int, mishaps: list[str] | None = None) -> Counter[str]:
    """Raises AssertionError on the first night that breaks a promise. Any `mishaps` are taken in turn."""
    dice, counts, ever = random.Random(seed), Counter[str](), set[str]()
    ward, spawn = Ward(folder, dice), multiprocessing.get_context("forkserver")
    spawn.set_forkserver_preload(PRELOADED)
    (folder / "study.toml").write_text(STUDY)
    (folder / "fresh.toml").write_text(FRESH_STUDY)

    def start(*arguments: object) -> multiprocessing.Process:
        process = spawn.Process(target=run, args=(folder, address, *arguments))
        process.start()
        return process

    def nightly(mishap: str = "none") -> int:
        (folder / "cuts").write_text("")
        process = start("out", mishap, dice.randrange(2**30))
        process.join()
        cut = set((folder / "cuts").read_text().split())
        again = [name for name in cut if files.get(name) in ever]
        assert not again, f"night {night}: {again} had been committed, and were computed again"
        counts["recordings computed"] += len(cut)
        ever.update(committed(folder / "out/store.zarr"))
        return process.exitcode

    with Cluster(workers=2, memory_limit="2GB") as cluster:
        address = cluster.client.scheduler.address
        cluster.client.register_plugin(Spy(folder))
        for night in range(nights):
            counts.update(f"change: {ward.change()}" for _ in range(dice.randrange(4) if night else 0))
            files = ward.files()
            drawn = dice.choices(list(MISHAPS), list(MISHAPS.values()))[0] if night else "none"
            mishap = mishaps[night % len(mishaps)] if mishaps else drawn
            if mishap == "killed worker":
                _restore_workers(cluster.client)
            if mishap != "none":
                trigger = folder / {"killed worker": "kill", "I/O errors": "errors"}.get(mishap, "nothing")
                trigger.write_text("%" * dice.choice([5, 20, 35]))
                status = nightly(mishap)
                assert status in {"killed client": (0, -9), "I/O errors": (0, 3)}.get(mishap, (0,)), night
                missed = (mishap == "killed client" and not status) or (
                    trigger.name == "kill" and trigger.exists()
                )
                counts["mishap that came too late" if missed else f"mishap: {mishap}"] += 1
                counts["runs that I/O errors ended"] += status == 3
                trigger.unlink(missing_ok=True)
            shutil.rmtree(folder / "fresh", ignore_errors=True)
            fresh = start("fresh")
            assert nightly() == 0, f"night {night}: the good run failed"
            fresh.join()
            assert fresh.exitcode == 0
            _compare(folder / "out", folder / "fresh")
            summary = json.loads((folder / "out/summary.json").read_text())
            counts["nights"] += 1
            counts["nights on which the model was held"] += summary["model_id"] != summary["model_in_place"]
            counts["nights with a drifted layout"] += any("drifted" in line for line in summary["warnings"])
    return counts


def _restore_workers(client) -> None:
    """Now and then Dask does not restart a worker that was killed."""
    while len(client.nthreads()) < 2:
        try:
            client.cluster.wait_for_workers(2, timeout=20)
        except TimeoutError:
            client.cluster.scale(len(client.cluster.worker_spec) + 1)


def _compare(out: Path, fresh: Path) -> None:
    for name in ("results.csv", "predictions.csv"):
        tables = (pd.read_csv(folder / name) for folder in (out, fresh))
        pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=1e-6)
    cubes, expected = (tfpipe.open_store(folder / "store.zarr").select("stft") for folder in (out, fresh))
    assert cubes.record.values.tolist() == expected.record.values.tolist()
    np.testing.assert_array_equal(cubes, expected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nights", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    from benchmarks.nights import play  # under this name, so that the workers can import what it sends

    with tempfile.TemporaryDirectory() as folder:
        for name, count in sorted(play(Path(folder).resolve(), arguments.nights, arguments.seed).items()):
            print(f"{count:6,} {name}")


if __name__ == "__main__":
    main()
