"""Draw the time-frequency kinds on one simulated signal: .venv/bin/python docs/gallery.py"""

import io
import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from tfpipe.core.arrays import Array
from tfpipe.study.defaults import HEART
from tfpipe.tfr import KINDS, transform

RATE = 128.0
COLUMNS = 4
DECIBELS = 30


def simulate() -> Array:
    """Eight seconds: a chirp from 8 to 40 Hz, a burst at 50 Hz around 2 s, a click at 6 s, and noise."""
    time = np.arange(1024) / RATE
    chirp = np.cos(2 * np.pi * (8 * time + 2 * time**2))
    burst = 1.5 * np.exp(-(((time - 2) / 0.6) ** 2)) * np.cos(2 * np.pi * 50 * time)
    return chirp + burst + 8 * (time == 6) + 0.05 * np.random.default_rng(0).normal(size=len(time))


def draw(axes: Axes, signal: Array, kind: str) -> None:
    cube, entry = transform(signal, RATE, kind), KINDS[kind]
    axes.set(title=kind, xlim=(0, 8))
    if kind == "signal":
        axes.plot(cube.time, cube[0], linewidth=0.3, color="black")
    elif kind == "centroids":
        axes.plot(cube.time, cube.T, linewidth=0.8)
    elif entry.quantity == "other":
        axes.pcolormesh(cube.time, cube.frequency, cube - cube.mean("time"), cmap="magma")
        axes.set_ylabel(entry.rows)
    else:
        power = cube.values**2 if entry.quantity == "amplitude" else cube.values
        level = 10 * np.log10(np.maximum(power / np.quantile(power, 0.998), 1e-12))
        axes.pcolormesh(cube.time, cube.frequency, level, vmin=-DECIBELS, vmax=0, cmap="magma")
        axes.set_ylim(0, RATE / 2)


def main() -> None:
    kinds = ["signal", *(kind for kind in KINDS if kind not in ("signal", "psd", *HEART))]
    rows = math.ceil(len(kinds) / COLUMNS)
    figure = Figure(figsize=(3.2 * COLUMNS, 2.1 * rows), layout="constrained")
    signal = simulate()
    for place, kind in enumerate(kinds, 1):
        draw(figure.add_subplot(rows, COLUMNS, place), signal, kind)
    figure.suptitle(f"A simulated chirp, burst and click: default options, the top {DECIBELS} dB")
    figure.supxlabel("time (s)")
    figure.supylabel("frequency (Hz)")
    png = io.BytesIO()
    figure.savefig(png, dpi=90)
    Image.open(png).convert("RGB").quantize(128).save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()
