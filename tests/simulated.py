"""Simulated cubes and archives for the tests."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import tfpipe
from tfpipe.core.cubes import ArrayCubes, Folding, add
from tfpipe.workflow.executor import execute
from tfpipe.workflow.options import Options

PROJECT = Path(__file__).parent.parent
RATE = 64
TONES = {"slow": 6, "fast": 18, "mid": 11}
ARCHIVE = f'[archive]\nroot = "archive"\nfiles = "{{label}}/{{subject}}_*.txt"\nsample_rate = {RATE}\n'
STFT = "[representations.stft]\nwindow_samples = 32\nfreqs = 16\ntimes = 12\n"
METHODS = """
[[methods]]
relevance = "uncertainty"
keep = [0.3, 1.0]
reducer = ["pls", "pca2d"]
components = 3

[evaluation]
folds = 3
"""


def cubes(seed=0, shape=(60, 2, 7, 9), classes=3, folds=4):
    """Cubes with a decaying spectrum, a large mean and a class effect; and their folding."""
    random = np.random.default_rng(seed)
    labels = np.arange(shape[0]) % classes
    bands = np.linalg.qr(random.standard_normal((shape[2],) * 2))[0] * 0.7 ** np.arange(shape[2])
    times = np.linalg.qr(random.standard_normal((shape[3],) * 2))[0] * 0.75 ** np.arange(shape[3])
    values = 3 * bands @ random.standard_normal(shape) @ times.T + 20
    values += 0.4 * random.standard_normal((classes, *shape[1:]))[labels]
    return values.astype(np.float32), Folding(random.permutation(shape[0]) % folds, labels, classes)


class Scattered(ArrayCubes):
    """Cubes that come in shuffled blocks and slabs of any size, and whose passes merge several parts."""

    def __init__(self, values, block, slab, parts, own=None):
        super().__init__(values)
        self.arguments, self.block, self.parts = (values, block, slab), block, parts
        rows = self.values.shape[1]
        self.slabs = [slice(start, min(start + slab, rows)) for start in range(0, rows, slab)]
        self.own = np.random.default_rng(block).permutation(len(values)) if own is None else own

    def blocks(self, band_range=slice(None)):
        for start in range(0, len(self.own), self.block):
            index = self.own[start : start + self.block]
            yield index, self.values[index, band_range]

    def total(self, summarise, merge=add, along="segments"):
        total = None
        for number in range(self.parts):
            part = Scattered(
                *self.arguments, 1, self.own[number :: self.parts] if along == "segments" else None
            )
            part.slabs = self.slabs[number :: self.parts] if along == "slabs" else self.slabs
            total = summarise(part) if total is None else merge(total, summarise(part))
        return total


def signal(label, seed, seconds=4, strength=0.5):
    random, time = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    tone = np.sin(2 * np.pi * (TONES[label] * time + random.random()))
    return np.round(100 * (strength * tone + random.standard_normal(len(time))))


def write(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, values, "%.10g")


def archive(folder, subjects=6, labels=("slow", "fast"), study=ARCHIVE + STFT + METHODS, **options):
    """Two records per subject and label under `folder`/archive. Returns the path of a study of them."""
    for subject in range(subjects):
        for number, label in enumerate(labels):
            for take in range(2):
                values = signal(label, [subject, number, take], **options)
                write(folder / "archive" / label / f"{subject:03d}_{take}.txt", values)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def channels(folder, seed=0):
    """Two windows of three channels per subject and label. Returns the path of a default study of them.

    The classes differ in their tone, and in how the first two channels move together.
    """
    for subject in range(4):
        for number, label in enumerate(("slow", "fast")):
            values = np.array([signal(label, [seed, subject, number, channel]) for channel in range(3)])
            values[1] += (-2, 2)[number] * values[0]
            write(folder / "archive" / label / f"{subject:03d}_0.txt", values.T)
    (folder / "study.toml").write_text(ARCHIVE + "[segments]\nseconds = 2\n")
    return folder / "study.toml"


def run(study, scheduler, out="out", command=None, **options):
    command = command or tfpipe.run
    return command(study, out=study.parent / out, scheduler=scheduler, settle=0, **options)


def ingest(study, scheduler, out="out", **options):
    return run(study, scheduler, out, tfpipe.ingest, **options)


class _Reached(Exception):
    pass


def steps(study, scheduler, out="out", command="run", until=None, **options):
    """What each step of a command returned, by the step's name. It stops after the step `until`."""
    returned = {}

    def keep(step):
        returned[step.__name__] = step()
        if step.__name__ == until:
            raise _Reached
        return returned[step.__name__]

    options = Options(out=study.parent / out, scheduler=scheduler, settle=0, **options)
    with suppress(_Reached):
        execute(command, study, options, run_step=keep)
    return returned


def results(study, out="out"):
    return pd.read_csv(study.parent / out / "results.csv")


def assert_holds_the_archive(folder, whole=True, window_samples=32):
    """Both readers show each file's own spectrogram under its name; with `whole`, every file's."""
    store, files = folder / "out/store.zarr", sorted((folder / "archive").glob("*/*.txt"))
    plain = xarray.open_zarr(store, group="stft")["cube"].load()
    for cube in (plain[plain.record.values != ""], tfpipe.open_store(store).select("stft").load()):
        names = cube.record.values.tolist()
        assert len(set(names)) == len(names)
        assert not whole or sorted(names) == [f"{path.parent.name}/{path.stem}" for path in files]
        for name, label, values in zip(names, cube.label.values, cube.values, strict=True):
            samples = np.loadtxt(folder / "archive" / f"{name}.txt")
            expected = tfpipe.transform(
                samples, RATE, "stft", window_samples=window_samples, freqs=16, times=12
            )
            np.testing.assert_array_equal(values[0], expected)
            assert label == name.split("/")[0]


NIGHTS = f"""
[archive]
root = "archive"
files = "{{subject}}/*.npy"
sample_rate = {RATE}

[archive.events]
file = "{{record}}.csv"

[segments]
seconds = 1
"""


def nights(folder, subjects=6, records=2, windows=40, channels=1, study=NIGHTS, seed=0):
    """Recordings in which runs of four windows are "calm", "loud" or unlabelled. Returns the study's path.

    A loud window has twice the amplitude of that person's calm ones, and people differ far more than that.
    """
    for subject in range(subjects):
        for record in range(records):
            random = np.random.default_rng([seed, subject, record])
            runs = random.permutation(np.resize(["calm", "calm", "loud", "calm", ""], windows // 4))
            gains = np.repeat(1 + (runs == "loud"), 4 * RATE) * 3.0 ** (subject % 5)
            path = folder / f"archive/s{subject:02d}/night{record}.npy"
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, gains * random.standard_normal((channels, len(gains))))
            events = pd.DataFrame({"onset": 4 * np.arange(len(runs)), "duration": 4, "label": runs})
            events[runs != ""].to_csv(path.with_suffix(".csv"), index=False)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


PLANTED_CHANNELS = ("Fp1", "Fp2", "C3", "C4", "O1", "O2")


def planted(seed=0, subjects=16, each=4, strength=1.2):
    """Pink noise of 4 s at 128 Hz, with the labels and subjects. Every other subject has bursts of 22 Hz in
    C4, from 2.5 to 3 s."""
    random, time = np.random.default_rng(seed), np.arange(512) / 128
    who, shape = np.arange(subjects).repeat(each), (subjects * each, len(PLANTED_CHANNELS), 512)
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=shape)) / np.sqrt(np.maximum(np.arange(257), 4)))
    values = noise / noise.std()
    bursts = np.sin(2 * np.pi * (22 * time + random.random((len(who), 1)))) * (np.abs(time - 2.75) < 0.25)
    values[:, 3] += strength * bursts * (who % 2)[:, None]
    return values * random.uniform(8, 12, subjects)[who, None, None], np.where(who % 2, "burst", "plain"), who
