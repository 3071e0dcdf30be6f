"""Simulated ECGs and heart sounds with known beats."""

import numpy as np

WAVES = ((0.15, -0.16, 0.02), (1, 0, 0.012), (-0.25, 0.03, 0.012), (0.3, 0.26, 0.04))
"""Height, delay and width in seconds of P, R, S and T."""
VENTRICULAR = ((-1.3, 0, 0.035), (0.5, 0.22, 0.06))


def beat_times(seconds=30, mean=0.85, spread=0.03, seed=0):
    times = 0.5 + np.cumsum(np.append(0, np.random.default_rng(seed).normal(mean, spread, 4 * seconds)))
    return times[times < seconds - 0.6]


def beat(lags, waves=WAVES):
    return sum(height * np.exp(-0.5 * ((lags - delay) / width) ** 2) for height, delay, width in waves)


def ecg(beats, rate, seconds=30, ventricular=(), noise=0.01):
    clock = np.arange(seconds * rate) / rate
    shapes = (beat(clock - at, VENTRICULAR if n in ventricular else WAVES) for n, at in enumerate(beats))
    return sum(shapes) + np.random.default_rng(1).normal(0, noise, len(clock))


def heart_sound(beats, rate, seconds=30, systole=0.3, murmur=0.0):
    """Tone bursts of 50 and 80 Hz, and between them a `murmur` at 150 Hz."""
    clock, random = np.arange(seconds * rate) / rate, np.random.default_rng(2)
    sound = random.normal(0, 0.02, len(clock))
    bursts = (1, 0, 0.02, 50), (0.7, systole, 0.015, 80), (murmur, systole / 2, 0.04, 150)
    for at in beats:
        for *wave, hertz in bursts:
            sound += beat(clock - at, [wave]) * np.sin(2 * np.pi * (hertz * clock + random.random()))
    return sound
