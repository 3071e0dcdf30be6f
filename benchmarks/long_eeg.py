"""The default study on hours of simulated 19-channel EEG, on two workers of 2 GB, beside the last release.

    .venv/bin/python benchmarks/long_eeg.py [--hours 6 60 240] [--scratch DIR]

The release runs on the smallest size only. Times are on a warm cluster. The whole run is `ingest` into an
empty store, and then `run`.
An hour of EDF takes 34 MB, besides its store. Prints a Markdown table, and the ratios with their targets.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import edfio
import numpy as np
import scipy.signal
from default_study import Cell, Study, markdown_table, write_study
from environments import SIDES, importing, source_of

RATE, RECORDING_SECONDS = 250, 1800
WORKERS = 2
BURST_SHARE, BURST_SECONDS = 0.05, 18
# From left to right and from back to front, in steps between neighbouring electrodes.
ELECTRODES = {
    "Fp1": (-0.6, 2), "Fp2": (0.6, 2),
    "F7": (-1.7, 1.2), "F3": (-0.9, 1), "Fz": (0, 1), "F4": (0.9, 1), "F8": (1.7, 1.2),
    "T3": (-2, 0), "C3": (-1, 0), "Cz": (0, 0), "C4": (1, 0), "T4": (2, 0),
    "T5": (-1.7, -1.2), "P3": (-0.9, -1), "Pz": (0, -1), "P4": (0.9, -1), "T6": (1.7, -1.2),
    "O1": (-0.6, -2), "O2": (0.6, -2),
}  # fmt: skip
STUDY: Study = {
    "archive": {"files": "{subject}.edf", "events": {"file": "{record}.tsv", "background": "background"}},
    "segments": {"seconds": 4},
}


def simulate_recording(path: Path, seconds: int, seed: int) -> None:
    """An EDF file of coloured noise, an alpha rhythm and focal rhythmic bursts; and a table of the bursts."""
    random, samples = np.random.default_rng(seed), seconds * RATE
    places = np.array(list(ELECTRODES.values()))
    spread = np.exp(-((places[:, None] - places) ** 2).sum(axis=-1))  # (electrode, source)
    noise = scipy.signal.lfilter([1], [1, -random.uniform(0.9, 0.97)], random.standard_normal((19, samples)))
    eeg = spread @ noise / noise[0].std() + 0.1 * random.standard_normal(noise.shape)
    angle = 2 * np.pi * random.uniform(8.5, 11.5) / RATE
    alpha = scipy.signal.lfilter([1], [1, -1.98 * np.cos(angle), 0.99**2], random.standard_normal(samples))
    eeg += np.outer(np.exp(places[:, 1] / -2 - 1), alpha * random.uniform(0.3, 1.2) / alpha.std())
    count = max(1, round(BURST_SHARE * seconds / BURST_SECONDS))
    slot, rows = seconds / count, ["onset\tduration\tlabel"]
    for number in range(count):
        duration = BURST_SECONDS * random.uniform(0.6, 1.4)
        onset = number * slot + random.uniform(0, slot - duration)
        first, length = int(onset * RATE), int(duration * RATE)
        frequency = random.uniform(3, 8) * np.linspace(1, 0.7, length)
        phase = 2 * np.pi * np.cumsum(frequency) / RATE
        burst = (np.sin(phase) + 0.4 * np.sin(2 * phase)) * scipy.signal.windows.tukey(length, 0.2)
        eeg[:, first : first + length] += np.outer(random.choice(spread), random.uniform(1, 2.5) * burst)
        rows.append(f"{onset:.3f}\t{duration:.3f}\tburst")
    signals = [
        edfio.EdfSignal(values, RATE, label=name, physical_dimension="uV", physical_range=(-800, 800))
        for name, values in zip(ELECTRODES, eeg * random.uniform(10, 25), strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, data_record_duration=1).write(path)
    path.with_suffix(".tsv").write_text("\n".join([*rows, ""]), encoding="utf-8")


def grow_archive(root: Path, recordings: int, seconds: int = RECORDING_SECONDS) -> None:
    with ProcessPoolExecutor(WORKERS) as pool:
        paths = {seconds * 10_000 + number: root / f"s{number:04}.edf" for number in range(recordings)}
        jobs = [
            pool.submit(simulate_recording, path, seconds, seed)
            for seed, path in paths.items()
            if not path.exists()
        ]
        for job in jobs:
            job.result()


def measure(side: str, hours: float, scratch: Path) -> Cell:
    """Sizes must come in rising order: the archive keeps its recordings, and the checkout adds one."""
    recordings = round(hours * 3600 / RECORDING_SECONDS)
    grow_archive(scratch / "archive", recordings)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        work = Path(folder)
        arguments = [write_study(STUDY, work), scratch / "warm-up", scratch / "archive", "--workers", WORKERS]
        if side == "checkout":
            seed = RECORDING_SECONDS * 10_000 + recordings
            simulate_recording(work / "later" / f"s{recordings:04}.edf", RECORDING_SECONDS, seed)
            arguments += ["--add", work / "later"]
        script = Path(__file__).resolve().with_name("warm_run.py")
        done = subprocess.run([sys.executable, script, *map(str, arguments)], **importing(source_of(side)))
        if done.returncode:
            sys.exit(f"The {side} failed on {hours:g} hours.")
        return json.loads((work / "measured.json").read_text(encoding="utf-8"))


def _row(side: str, hours: float, cell: Cell) -> list[str]:
    added = cell.get("added")
    return [
        side,
        f"{hours:g}",
        *(f"{cell[stage]['seconds']:.1f}" for stage in ("ingest", "run")),
        *(f"{hours * 3600 / (WORKERS * cell[stage]['seconds']):.0f}" for stage in ("ingest", "run")),
        ", ".join(f"{peak:.0f}" for peak in cell["run"]["worker_mb"]),
        f"{cell['run']['client_mb']:.0f}",
        f"{cell['run']['store_mb']:.0f}",
        f"{100 * cell['run']['nested']['balanced_accuracy']:.1f}",
        f"{added['computed']}, {added['features_computed']}, {added['seconds']:.0f} s" if added else "",
    ]


def _ratios(cells: dict[tuple[str, float], Cell], sizes: list[float]) -> list[list[str]]:
    small, rows = sizes[0], []
    release, base = (cells.get((side, small)) for side in SIDES)
    if release and base:
        speed = release["ingest"]["seconds"] / base["ingest"]["seconds"]
        rows.append([f"speed of ingestion over the release's, {small:g} h", f"{speed:.2f}", "at least 2"])
        time = base["run"]["seconds"] / release["run"]["seconds"]
        rows.append([f"time of the run over the release's, {small:g} h", f"{time:.2f}", "at most 1.5"])
    for hours in sizes[1:] if base else ():
        large, title = cells["checkout", hours]["run"], f"{hours:g} h over {small:g} h"
        time = large["seconds"] / base["run"]["seconds"]
        rows.append([f"time of the run, {title}", f"{time:.2f}", f"at most {1.2 * hours / small:g}"])
        memory = max(large["worker_mb"]) / max(base["run"]["worker_mb"])
        rows.append([f"peak memory of a worker, {title}", f"{memory:.2f}", "at most 1.25"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", nargs="+", type=int, default=[6, 60])
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=SIDES)
    parser.add_argument("--scratch", type=Path, help="where the archive and the stores go for the time being")
    arguments = parser.parse_args()

    sizes, cells = sorted(set(arguments.hours)), {}
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        scratch = Path(folder).resolve()
        grow_archive(scratch / "warm-up", 4, seconds=120)
        for hours in sizes:
            for side in SIDES:
                if side in arguments.sides and (side == "checkout" or hours == sizes[0]):
                    cells[side, hours] = measure(side, hours, scratch)
                    print(side, hours, cells[side, hours], file=sys.stderr)
    header = [
        "side",
        "hours",
        "ingestion, s",
        "whole run, s",
        "ingestion, hours per core-hour",
        "whole run, hours per core-hour",
        "peak of each worker, MB",
        "peak of the client, MB",
        "store, MB",
        "nested balanced accuracy, %",
        "one recording more: `computed`, `features_computed`, time",
    ]
    print(markdown_table(header, [_row(side, hours, cell) for (side, hours), cell in cells.items()]))
    if ratios := _ratios(cells, sizes):
        print("\n" + markdown_table(["ratio", "measured", "target"], ratios))
    if any(
        cell["added"][key] != 1
        for cell in cells.values()
        if "added" in cell
        for key in ("computed", "features_computed")
    ):
        sys.exit("After one recording was added, the run did not compute exactly one.")


if __name__ == "__main__":
    main()
