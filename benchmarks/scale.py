"""tfpipe's speed and memory, each as a ratio measured in this one run. docs/background/performance.md has the
figures.

    python benchmarks/scale.py [ROW ...] [--bonn FOLDER] [--largest 50000] [--scratch FOLDER]

The largest archive takes 0.45 MB of disk per record. All but the Bonn recordings are simulated.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from environments import SIDES, importing, source_of
from harness import (
    ARCHIVE,
    RATE,
    REPRESENTATION,
    STFT,
    simulated_archive,
    simulated_edf,
    two_classes,
    warm,
)
from peers import bare_loop, refit
from threadpoolctl import threadpool_limits

import tfpipe
from tfpipe.evaluation import pitfalls

EXAMPLES = Path(__file__).parent.parent / "examples"
SWEEP = "compare_methods"
MATRIX = """[[methods]]
relevance = "uncertainty"
keep = 0.4
reducer = ["pca2d", "pls2d"]
components = 8
classifier = "lda"
[evaluation]
nested = false
"""
VECTOR = """[[methods]]
reducer = ["pca", "pls"]
components = 5
classifier = "lda"
[evaluation]
scheme = "holdout"
test_share = 0.1
nested = false
"""
BY_SUBJECT = """[representations.stft]
freqs = 8
times = 4
[[methods]]
reducer = "spectrum"
classifier = ["lda", "naive_bayes"]
[evaluation]
scheme = "leave_one_subject_out"
"""


def against_refits(given, study, stands_for):
    """The whole sweep beside one fold of a sample of its methods, refitted on the same two workers."""
    with warm(given.scratch, memory="8GB") as bench:
        ours = bench.measure(study + "nested = false\n", given.bonn, "bonn", SWEEP)
        compared = ours.result
        design, rows = compared.comparison.trials.design, compared.comparison.results
        training = design.foldings[0].rows(design.splits[0].training)
        distinct = {
            method.key: (method, row) for method, row in zip(compared.methods, rows.itertuples(), strict=True)
        }
        sample = [(method, row) for method, row in distinct.values() if method.representation in stands_for]
        stored = [compared.views.stored(method.representation, method.inputs) for method, _ in sample]
        plain = bench.cluster.run_all(
            [
                partial(refit, cubes, method, round(row.features), design.labels, training)
                for cubes, (method, row) in zip(stored, sample, strict=True)
            ]
        )
    weights = [stands_for[method.representation] for method, _ in sample]
    slow = np.dot(weights, [seconds for seconds, _ in plain]) * len(design.splits) / 2
    return (
        f"{slow / ours.seconds[SWEEP]:.0f} times faster: {ours.seconds[SWEEP]:.1f} s against {slow:.0f} s, "
        f"from {len(sample)} of {len(distinct)} methods on one fold (mean accuracy of those: "
        f"{np.mean([row.accuracy for _, row in sample]):.1%}, "
        f"and {np.mean([a for _, a in plain]):.1%} refitted on that fold)"
    )


def vector_sweep(given):
    head, vector, rest = (EXAMPLES / "bonn.toml").read_text("utf-8").split("[[methods]]")
    yield against_refits(given, f"{head}[[methods]]{vector}{rest[rest.index('[evaluation]') :]}", {"stft": 1})


def table_2011(given):
    study = (EXAMPLES / "avendano-valencia-2011.toml").read_text("utf-8")
    yield against_refits(given, study, {"smoothed_wigner_ville": 3, "cepstrum": 4})


def ingestion(given):
    root, study = simulated_archive(given.scratch, 5000), ARCHIVE + REPRESENTATION
    paths, first, again, bare = sorted(root.glob("*/*.txt")), [], [], []
    with warm(given.scratch) as bench:
        for _ in range(3):
            for path in paths:  # so that neither side reads from a cold disk
                path.read_bytes()
            first.append(bench.measure(study, root, "ingestion").seconds["ingest"])
            again.append(bench.measure(study, root, "ingestion", fresh=False).seconds["ingest"])
            stored = zarr.open_array(given.scratch / "ingestion/store.zarr/stft/cube")
            shape = {"shape": stored.shape, "chunks": stored.chunks, "compressors": stored.compressors[0]}
            shutil.rmtree(given.scratch / "ingestion")
            array = given.scratch / "bare.zarr"
            zarr.create_array(array, dtype="f4", **shape)
            half = len(paths) // 2 // stored.chunks[0] * stored.chunks[0]
            loops = [
                partial(bare_loop, own, row, array, RATE, STFT)
                for row, own in ((0, paths[:half]), (half, paths[half:]))
            ]
            bare.append(bench.wall_time(loops))
            shutil.rmtree(array)
    yield f"time over a bare loop's: {_ratio(min(first), min(bare))}"
    yield f"a rerun's time over the first run's: {_ratio(min(again), min(first))}"


def client_time(given):
    """The CPU time that ingestion takes in the client and the scheduler, which more workers cannot share."""
    root = simulated_archive(given.scratch, given.largest)
    with warm(given.scratch) as bench:
        found = bench.measure(ARCHIVE + REPRESENTATION, root, "client")
    shutil.rmtree(given.scratch / "client")
    yield f"{_per_record(found, 'ingest', given.largest)}; {_memory(found)}"


def default_study(given):
    """The whole run with no representations or methods, for the estimate of a million records."""
    for records in given.records:
        root = simulated_archive(given.scratch, records)
        with warm(given.scratch, memory="4GB") as bench:
            found = bench.measure(ARCHIVE + two_classes(), root, "default", "write_results")
        for step in found.seconds:
            yield f"{records:,} records, {step}: {_per_record(found, step, records)}"
        files = (given.scratch / "default/store.zarr").rglob("*")
        stored = sum(path.stat().st_size for path in files if path.is_file()) / records / 1000
        yield f"{records:,} records: {stored:.0f} kB a record in the store; {_memory(found)}"


def _per_record(measured, step, records):
    client, workers = (
        1000 * own[step] / records for own in (measured.client_seconds, measured.worker_seconds)
    )
    taken = f"{measured.seconds[step]:.1f} s"
    return f"{taken}; ms of CPU a record: {client:.3f} in the client, {workers:.2f} in the workers"


def subjects(given):
    """Leave-one-subject-out with a nested choice, and then the search for duplicates and the report."""
    study = ARCHIVE.replace("*", "{subject}") + two_classes() + BY_SUBJECT
    for count in given.subjects:
        with warm(given.scratch) as bench:
            found = bench.measure(study, simulated_archive(given.scratch, count), "subjects", "write_results")
        sweep, rest = found.client_seconds[SWEEP], found.client_seconds["write_results"]
        yield (
            f"{count:,} subjects: CPU in the client {sweep:.1f} s for the sweep "
            f"({1000 * sweep / count:.1f} ms a subject) and {rest:.1f} s for the results; "
            f"{found.worker_seconds[SWEEP]:.0f} s in the workers; {_memory(found)}"
        )


def duplicates(given):
    """For records of one sketch each."""
    with warm(given.scratch) as bench, threadpool_limits(1):
        for count in (*given.subjects, 10 * given.subjects[-1]):
            sketches = np.random.default_rng(0).integers(-127, 128, (count, 128), np.int8)
            sketches[-1] = sketches[0]
            names = [f"{number:07d}" for number in range(count)]
            table = pd.DataFrame({"record": names, "_content": names, "_sketch": list(map(bytes, sketches))})
            start = time.process_time()
            assert pitfalls.duplicates(table, bench.cluster) == [(names[0], names[-1])]
            yield f"{count:,} records: {time.process_time() - start:.3f} s of CPU in the client"


def two_workers(given):
    root, seconds = simulated_archive(given.scratch, 5000), {}
    for workers in (1, 2):
        with warm(given.scratch, workers) as bench:
            study = ARCHIVE + two_classes() + REPRESENTATION + MATRIX
            seconds[workers] = bench.measure(study, root, "workers", SWEEP).seconds
    for step, alone in seconds[1].items():
        yield f"{step}, one worker's time over two workers': {_ratio(alone, seconds[2][step])}"


def _ratio(top, bottom):
    return f"{top / bottom:.3g} ({top:.3g} s against {bottom:.3g} s)"


def _memory(measured):
    peaks = f"peak {measured.worker_mb:.0f} MB a worker, {measured.client_mb:.0f} MB the client"
    return f"{peaks}; {measured.spilled_mb:.0f} MB spilled"


def _query_seconds(store, records):
    seconds = []
    for number in np.random.default_rng(0).integers(records, size=41):
        start = time.perf_counter()
        cube = tfpipe.open_store(store).select("stft", record=f"{number % 10}/{number}").values
        seconds.append(time.perf_counter() - start)
        assert cube.shape == (1, 1, 256, 512)
    return float(np.median(seconds))


def growth(given):
    before, queries = None, {}
    for records in (given.largest // 100, given.largest // 10, given.largest):
        root, name = simulated_archive(given.scratch, records), "growth"
        with warm(given.scratch) as bench:
            found = bench.measure(ARCHIVE + two_classes() + REPRESENTATION + MATRIX, root, name, SWEEP)
        seconds = found.seconds | {"both": sum(found.seconds.values())}
        times = [
            f"{step} {own:.1f} s" + (f" (x {own / before[step]:.1f})" if before else "")
            for step, own in seconds.items()
        ]
        yield f"{records:,} records: {', '.join(times)}; {_memory(found)}"
        before, queries[records] = seconds, _query_seconds(given.scratch / name / "store.zarr", records)
        if records > given.largest // 100:
            folders = 4 if records == given.largest else 10
            with warm(given.scratch) as bench:
                found = bench.measure(
                    ARCHIVE + two_classes(folders) + REPRESENTATION + VECTOR, root, name, SWEEP, False
                )
            taken = f"{found.seconds[SWEEP]:.1f} s"
            yield f"vector PCA and PLS of {records * folders // 10:,}: {taken}; {_memory(found)}"
    few, many = queries[given.largest // 100], queries[given.largest]
    yield f"one record's cube, from the largest store over the smallest: {_ratio(many, few)}"


def long_edf(given):
    study = '[archive]\nfiles = "*.edf"\n[segments]\nseconds = 10\nbandpass = [0.5, 70]\nnotch = 50\n'
    study += "[representations.stft]\nfreqs = 64\ntimes = 32\n"
    peaks = []
    for hours in (2.4, 24):
        simulated_edf(given.scratch / "edf/night.edf", hours)
        with warm(given.scratch, memory="1GB") as bench:
            found = bench.measure(study, given.scratch / "edf", "long")
        peaks.append(found.worker_mb)
        taken = f"{found.seconds['ingest']:.1f} s"
        yield f"{hours} h, {len(found.result.table):,} segments: {taken}; {_memory(found)}"
    yield f"{peaks[1] / peaks[0]:.2f} times the memory"


def task_cost(given):
    with warm(given.scratch) as bench:
        before = time.process_time()
        seconds = bench.wall_time([int] * 2000)
        busy = time.process_time() - before
    yield f"{2000 / seconds:.0f} empty tasks a second; {busy / 2:.1f} ms each in the client and the scheduler"


def demo(given):
    """The whole command, in turns. The first round compiles, and the best of the other five counts."""
    seconds = {side: [] for side in SIDES}
    for turn, side in product(range(6), SIDES):
        command = [sys.executable, "-m", "tfpipe", "demo", "--out", given.scratch / f"demo-{side}-{turn}"]
        where = importing(source_of(side))
        where["env"].pop("PYTHONDONTWRITEBYTECODE", None)
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, **where)
        seconds[side].append(time.perf_counter() - start)
    release, checkout = (min(seconds[side][1:]) for side in SIDES)
    yield f"time over the release's: {_ratio(checkout, release)}"


def start_up(given):
    log = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tfpipe", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip().split(".")[0] for line in log.stderr.splitlines()}
    heavy = sorted(imported & {"dask", "prefect", "sklearn"})
    yield f"of Dask, Prefect and scikit-learn, --help imports {heavy or 'none'}"


ROWS = {
    row.__name__: row
    for row in (
        start_up,
        demo,
        task_cost,
        long_edf,
        ingestion,
        client_time,
        default_study,
        subjects,
        duplicates,
        two_workers,
        growth,
        vector_sweep,
        table_2011,
    )
}


def print_row(name, given):
    for line in ROWS[name](given):
        print(f"{name:13} {line}", flush=True)


def main():
    data = Path(os.environ.get("TFPIPE_DATA", EXAMPLES.parent.parent / "shared" / "data"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; default: all")
    parser.add_argument("--bonn", type=Path, default=data / "bonn")
    parser.add_argument("--largest", type=int, default=50_000)
    parser.add_argument("--records", type=int, nargs="+", default=[5000, 20_000], help="of the default study")
    parser.add_argument("--subjects", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--scratch", type=Path, help="keep the archives and stores here")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        given.scratch = (given.scratch or Path(temporary)).resolve()
        for name in given.rows or ROWS:  # a process each, so that no row inherits another's memory
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(print_row, name, given).result()


if __name__ == "__main__":
    main()
