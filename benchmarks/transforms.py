"""Time every representation on one core, beside SciPy's spectrogram and tftb's smoothed Wigner-Ville.

    .venv/bin/python benchmarks/transforms.py [--no-tftb]

tftb needs NumPy 1, so the first run installs it in .venv-tftb. Exits with 1 when a target is missed.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from environments import peer_python  # noqa: E402
from scipy.signal import spectrogram  # noqa: E402

from tfpipe.tfr import KINDS, cohen, transform  # noqa: E402

RATE = 173.61
SIGNAL = np.random.default_rng(0).normal(size=4096)
ROUNDS = 15
TFTB_JOB = """
import time, timeit
import numpy as np
from scipy.signal import hilbert
from tftb.processing import smoothed_pseudo_wigner_ville as distribution

signal, window = np.random.default_rng(0).normal(size=4096), np.hamming(65)
job = lambda: distribution(hilbert(signal), np.arange(4, 4096, 8), 256, window, window)
assert job().shape == (256, 512)
print(min(timeit.repeat(job, timer=time.process_time, repeat=3, number=1)))
"""


def job(kind: str) -> Callable[[], object]:
    """4,096 samples to 256 x 512, with the windows of Avendano-Valencia (2011) and Tzallas (2009)."""
    options = {"freqs": 256, "times": 512, "window_samples": 64, "time_window_samples": 64}
    if kind in ("stft", "multitaper"):
        options |= {"window_samples": 512, "window": "gaussian"}
    known = KINDS[kind].options.model_fields
    return partial(transform, SIGNAL, RATE, kind, **{key: options[key] for key in options if key in known})


def best_times(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The least CPU time of each job, in seconds. The jobs take turns, so that a busy spell hits them all."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(ROUNDS):
        for name, run in jobs.items():
            for _ in range(3):
                start = time.process_time()
                run()
                best[name] = min(best[name], time.process_time() - start)
    return best


def tftb_time() -> float:
    python = peer_python("tftb", "tftb==0.2.0", "numpy<2")
    return float(subprocess.check_output([python, "-W", "ignore", "-c", TFTB_JOB]))


def peak_memory() -> float:
    """The process's peak resident memory, in MB, after 30 s at 2 kHz have gone through every kind."""
    signal = np.random.default_rng(0).normal(size=60_000)
    for kind in KINDS:
        transform(signal, 2000, kind)
        transform(signal, 2000, kind, freqs=256, times=512)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--no-tftb", action="store_true", help="leave out the comparison that needs an install"
    )
    arguments = parser.parse_args()

    jobs = {kind: job(kind) for kind in KINDS}
    for dtype in ("float64", "float32"):
        padded = np.pad(SIGNAL, 252).astype(dtype)
        jobs[f"SciPy {dtype}"] = partial(
            spectrogram, padded, RATE, ("gaussian", 102.2), 512, 504, detrend=False
        )
    seconds = best_times(jobs)
    if not arguments.no_tftb:
        seconds["tftb"] = tftb_time()
    for name, value in seconds.items():
        print(f"{name:26}{value * 1e3:9.2f} ms")

    smoothed = "smoothed_wigner_ville"
    windowed = [
        name
        for name, kind in KINDS.items()
        if kind.build is cohen.distribution and "window" in kind.options.model_fields and name != smoothed
    ]
    targets = [
        ("tftb", smoothed, 300, np.inf),
        ("SciPy float64", "stft", 2, np.inf),
        ("SciPy float32", "stft", 0, np.inf),
        (max(windowed, key=seconds.__getitem__), smoothed, 0, 3),
        ("tar", smoothed, 0, 5),
    ]
    missed = False
    print()
    for above, below, least, most in targets:
        if above in seconds:
            ratio = seconds[above] / seconds[below]
            target = f"at least {least}" if least else f"at most {most}" if most < np.inf else "none"
            missed |= not least <= ratio <= most
            print(f"{above + ' / ' + below:50}{ratio:8.1f}   target: {target}")

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(peak_memory)
    print(f"{'peak memory, 30 s at 2 kHz, MB':50}{peak:8.0f}   target: at most 1000")
    return int(missed or peak > 1000)


if __name__ == "__main__":
    sys.exit(main())
