"""Time every kind on one core, beside SciPy, tftb, MNE, ssqueezepy, fCWT and the last release.

    .venv/bin/python benchmarks/transforms.py [kinds | wavelets] [--no-tftb] [--no-fcwt]

The first run installs tftb, which needs NumPy 1, in .venv-tftb, and builds fCWT in .venv-fcwt. Exits with 1
when a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["SSQ_PARALLEL"] = "0"

import numba  # noqa: E402
import numpy as np  # noqa: E402
import peers  # noqa: E402
from environments import import_fcwt, importing, peer_python, source_of  # noqa: E402
from scipy.fft import rfft  # noqa: E402
from scipy.signal import spectrogram  # noqa: E402

from tfpipe.core.arrays import Array  # noqa: E402
from tfpipe.tfr import KINDS, cohen, plan, transform  # noqa: E402
from tfpipe.tfr.grid import Grid, taper  # noqa: E402
from tfpipe.tfr.plans import Plan, density_plan  # noqa: E402

RATE = 173.61
SIGNAL = np.random.default_rng(0).normal(size=4096)
ROUNDS = 15
FRAMES_PER_CALL = 128
WINDOWS = np.random.default_rng(0).normal(size=(16, 19, 1000)).astype(np.float32)
# What the default study computes of 19-channel EEG at 250 Hz in windows of 4 s.
WINDOW_OPTIONS = {"cwt": {"fmin": 1.0, "freqs": 14, "times": 32, "cycles": 8}, "coupling": {}, "signal": {}}
# A name, the window's length, the number of frequencies, and the least ratio that justifies tfr/frames.py.
FFT_JOBS = [("stft", 512, 256, 1.5), ("257 frequencies", 512, 257, 0), ("window of 64", 64, 256, 0)]
# The number of signals, their length, and the options of both wavelet transforms at a sample rate of 1.
WAVELET_JOBS = {
    "19 x 1,000 to 14 x 32": (19, 1000, {"fmin": 1 / 250, "freqs": 14, "times": 32, "cycles": 8}),
    "4,096 to 52 x 256": (1, 4096, {"fmin": 6 / 4096, "freqs": 52, "times": 256, "cycles": 6}),
    "4,096 to 256 x 512": (1, 4096, {"fmin": 6 / 4096, "freqs": 256, "times": 512, "cycles": 6}),
    "4,096 to 128 x 4,096": (1, 4096, {"fmin": 6 / 4096, "freqs": 128, "times": 4096, "cycles": 6}),
    "60,000 to 64 x 256": (1, 60_000, {"fmin": 1 / 2000, "freqs": 64, "times": 256, "cycles": 6}),
}
RELEASE_JOB = """
import json, sys, time
import numpy as np
from tfpipe.tfr import KINDS, plan

count, samples, options = json.loads(sys.argv[1])
signals = np.random.default_rng(0).normal(size=(count, samples)).astype(np.float32)
ready = plan("cwt", KINDS["cwt"].options(**options), samples, 1.0)
print(json.dumps(ready(signals).tolist()), flush=True)
for _ in sys.stdin:
    start = time.process_time()
    ready(signals)
    print(time.process_time() - start, flush=True)
"""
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
    if kind in ("stft", "multitaper", "reassigned"):
        options |= {"window_samples": 512, "window": "gaussian"}
    known = KINDS[kind].options.model_fields
    return partial(transform, SIGNAL, RATE, kind, **{key: options[key] for key in options if key in known})


@numba.njit(fastmath=True)
def fill_frames(padded: Array, starts: Array, window: Array, frames: Array) -> None:
    """Tapered frames (T, size). What is longer than the FFT wraps around, which is exact at its bins."""
    size = frames.shape[1]
    for number in range(len(starts)):
        samples, frame = padded[starts[number] :], frames[number]
        for sample in range(min(size, len(window))):
            frame[sample] = samples[sample] * window[sample]
        for sample in range(size, len(window)):
            frame[sample - size] += samples[sample] * window[sample]


@numba.njit(fastmath=True)
def square(parts: Array, power: Array) -> None:
    """The power (T * F,) of alternating real and imaginary parts."""
    for place in range(len(power)):
        power[place] = parts[2 * place] ** 2 + parts[2 * place + 1] ** 2


def library_stft(grid: Grid, window: Array) -> Plan:
    """The `stft` of a fine grid over the full band, from SciPy's float32 FFT between two compiled loops.

    This beats SciPy's FFT with NumPy around it, and a longer FFT with interpolation between its bins.
    """
    length = len(window)
    window = (window * np.sqrt(2 / np.sum(window**2))).astype(np.float32)
    starts = np.floor(grid.instants(1) - (length - 1) / 2 + 0.5).astype(int) + length

    def estimate(signal: Array) -> Array:
        padded = np.zeros(grid.samples + 2 * length, np.float32)
        padded[length:-length] = signal
        frames = np.zeros((FRAMES_PER_CALL, round(1 / grid.step)), np.float32)
        power = np.empty((grid.times, len(grid.frequency)), np.float32)
        for first in range(0, grid.times, FRAMES_PER_CALL):
            some = slice(first, first + FRAMES_PER_CALL)
            fill_frames(padded, starts[some], window, frames)
            square(rfft(frames).view(np.float32).ravel(), power[some].ravel())
        return power.T

    return density_plan(grid, estimate)


def fft_jobs(name: str, length: int, freqs: int) -> dict[str, Callable[[], object]]:
    """One Gaussian spectrogram from the FFT of tfr/frames.py and from SciPy's, checked to be the same."""
    options = KINDS["stft"].options.parse(
        {"window": "gaussian", "window_samples": length, "freqs": freqs, "times": 512}, "stft"
    )
    own = plan("stft", options, len(SIGNAL), RATE)
    library = library_stft(Grid.of(options, len(SIGNAL), RATE), taper("gaussian", length))
    np.testing.assert_allclose(library(SIGNAL), own(SIGNAL), atol=1e-5 * own(SIGNAL).max())
    return {f"own FFT, {name}": partial(own, SIGNAL), f"SciPy FFT, {name}": partial(library, SIGNAL)}


def best_times(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The least CPU time of each job, in seconds. The jobs take turns, so that a busy spell hits them all.

    A job that runs in another process returns its time there, as a float.
    """
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(ROUNDS):
        for name, run in jobs.items():
            for _ in range(3):
                start = time.process_time()
                result = run()
                spent = result if isinstance(result, float) else time.process_time() - start
                best[name] = min(best[name], spent)
    return best


def peer_jobs(name: str, transform: Callable, ready: Plan, signals: Array) -> dict[str, Callable[[], object]]:
    """A peer's complex coefficients alone, and their power on the plan's grid. A tone must find its row."""

    def on_grid(signals: Array) -> list[Array]:
        return [peers.power_on_grid(each, len(ready.time)) for each in transform(signals)]

    row = 2 * len(ready.frequency) // 3
    tone = np.cos(2 * np.pi * ready.frequency[row] * np.arange(ready.samples), dtype=np.float32)
    power = on_grid(tone[None])[0].sum(axis=1)
    found = np.argmax(power if name == "MNE" else power[::-1])  # the others begin at the highest frequency
    assert abs(np.log(ready.frequency[found] / ready.frequency[row])) < 0.05, name
    return {name: partial(on_grid, signals), f"{name}, coefficients": lambda: list(transform(signals))}


def wavelet_times(count: int, samples: int, options: dict, fcwt: object) -> dict[str, float]:
    """The seconds of one of WAVELET_JOBS. `cwt` must give the release's values."""
    signals = np.random.default_rng(0).normal(size=(count, samples)).astype(np.float32)
    plans = {kind: plan(kind, options, samples, 1.0) for kind in ("cwt", "synchrosqueezed")}
    jobs = {kind: partial(ready, signals) for kind, ready in plans.items()}
    makers = {"MNE": peers.mne_cwt, "ssqueezepy": peers.ssqueezepy_cwt}
    makers |= {"fCWT": partial(peers.fcwt_cwt, fcwt)} if fcwt else {}
    makers |= {"ssq_cwt": partial(peers.ssqueezepy_cwt, squeezed=True)}
    for name, make in makers.items():
        jobs |= peer_jobs(
            name, make(plans["cwt"].frequency, options["cycles"], samples), plans["cwt"], signals
        )

    command = [sys.executable, "-c", RELEASE_JOB, json.dumps([count, samples, options])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **importing(source_of("0.1"))) as release:
        expected = np.array(json.loads(release.stdout.readline()))
        error = np.max(abs(plans["cwt"](signals) - expected) / expected.max(axis=-1, keepdims=True))
        print(f"{'difference from the release, of a row peak':56}{error:8.0e}   target: at most 2e-06")
        assert error <= 2e-6

        def in_release() -> float:
            print(file=release.stdin, flush=True)
            return float(release.stdout.readline())

        return best_times(jobs | {"release": in_release})


def time_wavelets(with_fcwt: bool) -> bool:
    """Whether both transforms are twice as fast as their fastest peer on every grid."""
    warnings.filterwarnings(
        "ignore", "At least one of the wavelets"
    )  # MNE's, of those longer than the signal
    fcwt, reached = import_fcwt() if with_fcwt else None, True
    for title, (count, samples, options) in WAVELET_JOBS.items():
        print(f"\n{title}", flush=True)
        seconds = wavelet_times(count, samples, options, fcwt)
        for name, value in seconds.items():
            print(f"{name:28}{value * 1e3:9.2f} ms")
        fastest = min({"MNE", "ssqueezepy", "fCWT"} & set(seconds), key=seconds.__getitem__)
        targets = [("release", "cwt", 1, np.inf)]
        for peer, kind in ((fastest, "cwt"), ("ssq_cwt", "synchrosqueezed")):
            targets += [(peer, kind, 2, np.inf), (f"{peer}, coefficients", kind, 0, np.inf)]
        reached &= check(seconds, targets)
    return reached


def check(seconds: dict[str, float], targets: list[tuple[str, str, float, float]]) -> bool:
    """Print the ratio of each pair of jobs, and say whether all lie between their least and their most."""
    reached = True
    for above, below, least, most in targets:
        if above in seconds:
            ratio = seconds[above] / seconds[below]
            target = f"at least {least}" if least else f"at most {most}" if most < np.inf else "none"
            reached &= least <= ratio <= most
            print(f"{above + ' / ' + below:56}{ratio:8.2f}   target: {target}")
    return reached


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


def time_kinds(with_tftb: bool) -> bool:
    """Whether the targets of the other kinds, and that of memory, are reached."""
    jobs = {kind: job(kind) for kind in KINDS}
    for dtype in ("float64", "float32"):
        padded = np.pad(SIGNAL, 252).astype(dtype)
        jobs[f"SciPy {dtype}"] = partial(
            spectrogram, padded, RATE, ("gaussian", 102.2), 512, 504, detrend=False
        )
    for name, length, freqs, _ in FFT_JOBS:
        jobs |= fft_jobs(name, length, freqs)
    seconds = best_times(jobs)
    if with_tftb:
        seconds["tftb"] = tftb_time()
    for name, value in seconds.items():
        print(f"{name:28}{value * 1e3:9.2f} ms")

    plans = {
        kind: plan(kind, KINDS[kind].options.parse(options, kind), WINDOWS.shape[-1], 250.0)
        for kind, options in WINDOW_OPTIONS.items()
    }
    print()
    for kind, value in best_times({kind: partial(ready, WINDOWS) for kind, ready in plans.items()}).items():
        print(f"{kind + ', 4 s of EEG':28}{value * 1e6 / WINDOWS[..., 0].size:9.1f} us per channel")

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
        *((f"SciPy FFT, {name}", f"own FFT, {name}", least, np.inf) for name, _, _, least in FFT_JOBS),
        (max(windowed, key=seconds.__getitem__), smoothed, 0, 3),
        ("tar", smoothed, 0, 5),
    ]
    print()
    reached = check(seconds, targets)

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(peak_memory)
    print(f"{'peak memory, 30 s at 2 kHz, MB':56}{peak:8.0f}   target: at most 1000")
    return reached and peak <= 1000


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["kinds", "wavelets"], help="only this part")
    for peer in ("tftb", "fcwt"):
        parser.add_argument(f"--no-{peer}", action="store_true", help="leave out this peer and its install")
    arguments = parser.parse_args()
    kinds = arguments.part == "wavelets" or time_kinds(not arguments.no_tftb)
    wavelets = arguments.part == "kinds" or time_wavelets(not arguments.no_fcwt)
    return int(not (kinds and wavelets))


if __name__ == "__main__":
    sys.exit(main())
