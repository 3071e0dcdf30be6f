"""Time and peak memory of a study on a warm cluster. long_eeg.py starts it once for each side and size.

It uses only tfpipe's public functions, so that any version can be measured. Writes measured.json beside the
study.
"""

import argparse
import json
import logging
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster

import tfpipe

ONE_THREAD = {
    f"distributed.nanny.pre-spawn-environ.{name}_NUM_THREADS": 1 for name in ("OMP", "OPENBLAS", "MKL")
}


def measure(
    client: Client, command: Callable[..., Any], study: Path, root: Path, out: Path
) -> dict[str, Any]:
    """Memory is the resident set, sampled 20 times a second. The client's includes the scheduler."""
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    processes, done = [psutil.Process(), *workers], threading.Event()
    peaks = [0.0] * len(processes)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while not done.wait(0.05):
                peaks[:] = map(max, peaks, (process.memory_info().rss / 1e6 for process in processes))

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    summary = command(study, root=root, out=out, scheduler=client.scheduler.address, settle=0)
    seconds = time.perf_counter() - start
    done.set()
    if not all(worker.is_running() for worker in workers):
        sys.exit("A worker was restarted, most likely for exceeding its memory limit.")
    if summary["skipped"]:
        sys.exit(f"Recordings were skipped: {summary['skipped'][:3]}")
    nested = summary.get("nested") or {}
    return {
        "seconds": seconds,
        "client_mb": peaks[0],
        "worker_mb": peaks[1:],
        "store_mb": sum(path.stat().st_size for path in (out / "store.zarr").rglob("*")) / 1e6,
        "nested": {name: nested.get(name) for name in ("accuracy", "balanced_accuracy", "roc_auc")},
        **{key: summary.get(key) for key in ("segments", "computed", "features_computed")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", type=Path)
    parser.add_argument(
        "warm_up", type=Path, help="a tiny archive, to import and compile what the study needs"
    )
    parser.add_argument("archive", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--add", type=Path, help="a folder whose files are then moved to the archive")
    arguments = parser.parse_args()

    study, out, measured = arguments.study, arguments.study.with_name("out"), {}
    with (
        dask.config.set(ONE_THREAD),
        LocalCluster(
            n_workers=arguments.workers,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        if set(client.run(lambda: tfpipe.__file__).values()) != {tfpipe.__file__}:
            sys.exit(f"The workers do not import {tfpipe.__file__}.")
        measure(client, tfpipe.run, study, arguments.warm_up, out)
        shutil.rmtree(out)
        measured["ingest"] = first = measure(client, tfpipe.ingest, study, arguments.archive, out)
        rest = measure(client, tfpipe.run, study, arguments.archive, out)
        measured["run"] = rest | {
            "seconds": first["seconds"] + rest["seconds"],
            "worker_mb": list(map(max, first["worker_mb"], rest["worker_mb"])),
        }
        if arguments.add:
            for path in arguments.add.iterdir():
                path.rename(arguments.archive / path.name)
            measured["added"] = measure(client, tfpipe.ingest, study, arguments.archive, out)
    study.with_name("measured.json").write_text(json.dumps(measured), encoding="utf-8")


if __name__ == "__main__":
    main()
