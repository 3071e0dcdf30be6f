"""The measurements that scale.py takes of both this checkout and the last release, through `on_side`."""

import inspect
import pickle
import shutil
import sys
import time
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Measured, warm
from threadpoolctl import threadpool_limits

try:
    from tfpipe.evaluation import pitfalls
except ModuleNotFoundError:  # the release
    from tfpipe.evaluate import pitfalls


def steps(scratch: Path, study: str, root: Path, last: str, memory: str = "2GB") -> Measured:
    """A study's steps up to `last`, on a new store. The times and the memory come back, and no result."""
    with warm(scratch, memory=memory) as bench:
        measured = bench.measure(study, root, "side", last)
    shutil.rmtree(scratch / "side")
    return replace(measured, result=None)


def duplicate_search(scratch: Path, counts: list[int]) -> list[tuple[float, float]]:
    """The client's CPU seconds and the most megabytes that it allocates, for records of one sketch each."""
    found, takes_workers = [], "workers" in inspect.signature(pitfalls.duplicates).parameters
    with warm(scratch) as bench, threadpool_limits(1):
        for records in counts:
            sketches = np.random.default_rng(0).integers(-127, 128, (records, 128), np.int8)
            sketches[-1] = sketches[0]
            names = [f"{number:07d}" for number in range(records)]
            table = pd.DataFrame({"record": names, "_content": names, "_sketch": list(map(bytes, sketches))})
            search = partial(pitfalls.duplicates, table, *[bench.cluster] * takes_workers)
            tracemalloc.start()
            assert search() == [(names[0], names[-1])]
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            start = time.process_time()
            search()
            found.append((time.process_time() - start, peak / 1e6))
    return found


if __name__ == "__main__":
    letter = Path(sys.argv[1])
    function, arguments = pickle.loads(letter.read_bytes())
    letter.write_bytes(pickle.dumps(function(*arguments)))
