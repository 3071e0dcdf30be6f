"""Simulated 19-channel EEG with rhythmic bursts, as EDF files. An hour takes 34 MB."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import scipy.signal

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


def append_recording(path: Path, part: Path) -> None:
    """Add the data records and the bursts of `part` to the recording at `path`, as a monitor would."""
    content, bursts = part.read_bytes(), pd.read_csv(part.with_suffix(".tsv"), sep="\t")
    header = int(content[184:192])
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content[:236] + b"0".ljust(8) + content[244:header])
    with path.open("r+b") as file:
        seconds = int(file.read(244)[236:])
        file.seek(236)
        file.write(b"%-8d" % (seconds + int(content[236:244])))
        file.seek(0, os.SEEK_END)
        file.write(content[header:])
    bursts["onset"] += seconds
    bursts.to_csv(path.with_suffix(".tsv"), sep="\t", index=False, mode="a", header=not seconds)


def _simulate_day(path: Path, seed: int) -> None:
    """One person, whose rhythms and gain change every half hour."""
    with tempfile.TemporaryDirectory(dir=path.parent.parent) as scratch:
        part = Path(scratch, "part.edf")
        for number in range(86_400 // RECORDING_SECONDS):
            simulate_recording(part, RECORDING_SECONDS, 1000 * seed + number)
            append_recording(path, part)


def simulate_days(root: Path, days: int) -> None:
    paths = {day: path for day in range(days) if not (path := root / f"d{day:04}.edf").exists()}
    with ProcessPoolExecutor(WORKERS) as pool:
        list(pool.map(_simulate_day, paths.values(), paths))


def simulate_slow_days(root: Path, days: int) -> None:
    """Recordings of 24 hours that cost little: two channels of noise at 8 Hz, louder during the bursts."""
    root.mkdir(parents=True, exist_ok=True)
    for day in range(days):
        random = np.random.default_rng(day)
        values = random.normal(0, 20, (2, 86_400, 8))
        onsets = np.arange(0, 86_400, 360) + random.integers(0, 340, 240)
        values[:, onsets[:, None] + np.arange(BURST_SECONDS)] *= 2
        signals = [
            edfio.EdfSignal(row.ravel(), 8, label=name, physical_dimension="uV", physical_range=(-800, 800))
            for name, row in zip(("C3", "C4"), values, strict=True)
        ]
        edfio.Edf(signals, data_record_duration=60).write(root / f"d{day:04}.edf")
        bursts = pd.DataFrame({"onset": onsets, "duration": BURST_SECONDS, "label": "burst"})
        bursts.to_csv(root / f"d{day:04}.tsv", sep="\t", index=False)
