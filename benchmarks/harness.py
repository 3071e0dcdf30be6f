"""What the rows of scale.py share: warm clusters, timed steps, peak memory, and simulated archives."""

import shutil
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import edfio
import numpy as np
import psutil
import scipy.signal

from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.executor import execute
from tfpipe.workflow.options import Options

RATE, SAMPLES, FOLDERS = 173.61, 4097, 10
STFT = {"window": "gaussian", "window_samples": 512, "freqs": 256, "times": 512}
ARCHIVE = f'[archive]\nfiles = "{{label}}/*.txt"\nsample_rate = {RATE}\n'
REPRESENTATION = "[representations.stft]\n" + "".join(f"{key} = {value!r}\n" for key, value in STFT.items())


def simulated_archive(scratch: Path, records: int) -> Path:
    """Text files shaped like Bonn's, in ten folders: noise with a resonance that follows the folder."""
    root = scratch / f"archive-{records}"
    if not (root / "complete").exists():
        random, lines = (
            np.random.default_rng(records),
            np.array([b"%d\n" % n for n in range(-2048, 2048)], object),
        )
        for number in range(records):
            folder = number % FOLDERS
            angle = 2 * np.pi * (6 + 2 * (folder % 2) + random.normal()) / RATE
            values = scipy.signal.lfilter(
                [8], [1, -1.8 * np.cos(angle), 0.81], random.standard_normal(SAMPLES)
            )
            path = root / str(folder) / f"{number}.txt"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"".join(lines[np.clip(values.astype(int) + 2048, 0, 4095)]))
        (root / "complete").touch()
    return root


def two_classes(folders: int = FOLDERS) -> str:
    return f"[archive.classes]\neven = {list(range(0, folders, 2))}\nodd = {list(range(1, folders, 2))}\n"


def simulated_edf(path: Path, hours: float) -> None:
    """19 channels of noise at 256 Hz. Six minutes of data records are repeated."""
    noise = np.random.default_rng(0).normal(0, 30, (19, 256 * 360))
    signals = [
        edfio.EdfSignal(row, 256, label=f"EEG {n}", physical_dimension="uV") for n, row in enumerate(noise)
    ]
    content, repeats = edfio.Edf(signals, data_record_duration=1).to_bytes(), round(hours * 10)
    header, records = bytearray(content[: 256 * 20]), content[256 * 20 :]
    header[236:244] = f"{360 * repeats:<8}".encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.writelines([header, *[records] * repeats])


@dataclass
class Measured:
    seconds: dict[str, float] = field(default_factory=dict)
    """By step. Loading the study and listing the archive count towards the first."""
    client_seconds: dict[str, float] = field(default_factory=dict)
    """CPU time of the client and the scheduler, by step."""
    worker_seconds: dict[str, float] = field(default_factory=dict)
    """CPU time of all workers, by step."""
    worker_mb: float = 0.0
    client_mb: float = 0.0
    spilled_mb: float = 0.0
    result: object = None


class _Enough(Exception):
    pass


def _spilled(dask_worker) -> float:
    return sum(n for key, n in dask_worker.data.cumulative_metrics.items() if key == ("disk-write", "bytes"))


@dataclass
class Bench:
    cluster: Cluster
    scratch: Path

    def measure(
        self, study: str, root: Path, name: str, last: str = "ingest", fresh: bool = True
    ) -> Measured:
        """Run a study's steps up to `last`. `fresh` starts from an empty store."""
        out, client, measured = self.scratch / name, self.cluster.client, Measured()
        shutil.rmtree(out if fresh else out / "sweep", ignore_errors=True)
        out.mkdir(parents=True, exist_ok=True)
        (out / "study.toml").write_text(study, "utf-8")
        workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
        done, own, watching = threading.Event(), psutil.Process(), [0.0]

        def watch() -> None:
            while not done.wait(0.1):  # raises, and so is seen, if a worker dies
                measured.worker_mb = max(measured.worker_mb, *(w.memory_info().rss / 1e6 for w in workers))
                measured.client_mb = max(measured.client_mb, own.memory_info().rss / 1e6)
                watching[0] = time.thread_time()

        def clocks() -> list[float]:
            working = sum(sum(worker.cpu_times()[:2]) for worker in workers)
            return [time.perf_counter(), time.process_time() - watching[0], working]

        def timed(function):
            measured.result = function()
            spent = measured.seconds, measured.client_seconds, measured.worker_seconds
            for by_step, now, first in zip(spent, clocks(), start, strict=True):
                by_step[function.__name__] = now - first - sum(by_step.values())
            if function.__name__ == last:
                raise _Enough
            return measured.result

        threading.Thread(target=watch, daemon=True).start()
        options = Options(root=root, out=out, scheduler=client.scheduler.address, settle=0)
        start = clocks()
        with suppress(_Enough):
            execute("ingest" if last == "ingest" else "run", out / "study.toml", options, None, timed)
        done.set()
        if not all(worker.is_running() for worker in workers):
            raise RuntimeError("a worker was restarted, most likely for exceeding its memory limit")
        measured.spilled_mb = sum(client.run(_spilled).values()) / 1e6
        return measured

    def wall_time(self, functions) -> float:
        start = time.perf_counter()
        self.cluster.run_all(functions)
        return time.perf_counter() - start


@contextmanager
def warm(scratch: Path, workers: int = 2, memory: str = "2GB"):
    """A new cluster that has already imported and compiled what it will need."""
    method = (
        '[[methods]]\nrelevance = "uncertainty"\nkeep = 0.5\nreducer = ["pls", "pca2d"]\ncomponents = 2\n'
    )
    method += 'classifier = "lda"\n[evaluation]\nfolds = 4\nnested = false\n'
    with Cluster(workers, memory) as cluster:
        bench = Bench(cluster, scratch)
        bench.measure(
            ARCHIVE + two_classes() + REPRESENTATION + method,
            simulated_archive(scratch, 70),
            "warm",
            "compare_methods",
        )
        yield bench
