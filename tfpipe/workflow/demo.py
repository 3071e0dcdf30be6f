"""A small simulated archive, and a study of it."""

import io

import numpy as np

from tfpipe.io.folder import Folder

RATE, SECONDS, SUBJECTS = 128, 8, 12
STUDY = f"""\
# The recordings of this study are simulated. They come from no person.
[archive]
root = "simulated"
files = "{{label}}/{{subject}}_*.txt"
sample_rate = {RATE}

[representations.stft]
window_seconds = 1
freqs = 48
times = 32
fmax = 47

[[methods]]
relevance = ["uncertainty", "correlation"]
keep = [0.1, 0.4, 1.0]
reducer = ["pca", "pls", "pca2d", "pls2d"]
components = 4
classifier = "knn"

[evaluation]
folds = 6
"""


def simulate(out: Folder) -> str:
    """Write the archive and its study file. Returns the study file's path.

    Each subject has a level and an alpha frequency of their own, over pink noise.
    """
    random, time = np.random.default_rng(0), np.arange(RATE * SECONDS) / RATE
    for subject in range(1, SUBJECTS + 1):
        level, alpha = random.uniform(15, 25), random.uniform(9, 11.5)
        rhythms = {
            "rest": (alpha + 0 * time, np.ones_like(time)),
            "burst": (22 + 0 * time, 1.5 * np.exp(-(((time - 5) / 0.8) ** 2))),
            "slowing": (8 - time / 2, np.ones_like(time)),
        }
        for label, (frequency, envelope) in rhythms.items():
            for take in range(1, 4):
                spectrum = np.fft.rfft(random.standard_normal(len(time)))
                noise = np.fft.irfft(spectrum / np.sqrt(np.maximum(np.arange(len(spectrum)), 8)))
                phase = 2 * np.pi * (np.cumsum(frequency) / RATE + random.random())
                signal = noise / noise.std() + random.uniform(0.35, 0.9) * envelope * np.sin(phase)
                text = io.BytesIO()
                np.savetxt(text, level * signal, "%.2f")
                _write_if_new(out, f"simulated/{label}/s{subject:02d}_{take}.txt", text.getvalue())
    _write_if_new(out, "simulated-demo.toml", STUDY.encode())
    return out.path("simulated-demo.toml")


def _write_if_new(out: Folder, name: str, content: bytes) -> None:
    if not out.exists(name) or out.read(name) != content:
        out.write(name, content, durable=False)
