"""Wave shape and coupling: against the definition, and on waves whose shape is known."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tfpipe.tfr import transform
from tfpipe.tfr._kernels.coupling import _log

NOISE = np.random.default_rng(0).normal(size=512)
BANDS = 6  # from 0.35 cycles per sample down to four cycles in 512 samples
PAIRS = [(i, j) for i in range(BANDS) for j in range(i, BANDS)]


def statistics(signal, **options):
    return transform(signal, 1.0, "coupling", **options).values


def test_rows_follow_the_definition():
    signal = NOISE**2
    spectrum = np.fft.fft(signal - np.linspace(signal[0], signal[-1], 512))
    z = []
    for centre in 0.35 / 2.0 ** np.arange(BANDS)[::-1]:
        gain = [np.exp(-(np.log(k / 512 / centre) ** 2) / 0.72) if 0 < k <= 256 else 0 for k in range(512)]
        band = np.fft.ifft(spectrum * gain)
        z.append(band / np.sqrt(np.mean(np.abs(band) ** 2)))
    a = np.abs(z)
    logs = np.log(a + 0.05)
    by_phase = [np.mean(z[i] * (a[j] - a[j].mean()) / a[j].std()) for i, j in PAIRS]
    together = [np.corrcoef(logs[i], logs[j])[0, 1] for i, j in PAIRS if i < j]
    harmonic = [np.mean(z[i + 1].conj() * z[i] ** 2 / a[i]) for i in range(BANDS - 1)]
    expected = [a.mean(axis=1), logs.mean(axis=1), np.log(np.mean(a**4, axis=1))]
    expected += [np.real(by_phase), np.imag(by_phase), together, np.real(harmonic), np.imag(harmonic)]
    np.testing.assert_allclose(statistics(signal)[:, 0], np.concatenate(expected), atol=1e-4)


@pytest.mark.parametrize("phase", [0, 1, np.pi, -2])
def test_waves_of_one_spectrum_differ_by_the_phase_of_their_harmonic(phase):
    angle = 2 * np.pi * 0.35 / 8 * np.arange(512)
    rows = statistics(np.cos(angle) + 0.5 * np.cos(2 * angle + phase))[:, 0]
    locked = (rows[-10:-5] + 1j * rows[-5:])[2]
    assert abs(np.angle(locked * np.exp(1j * phase))) < 0.25
    assert abs(locked) > 0.3


def test_cells_are_analysed_alone_and_long_ones_in_pieces():
    halves = np.hstack([statistics(NOISE[:256]), statistics(NOISE[256:])])
    np.testing.assert_array_equal(statistics(NOISE, times=2), halves)
    long = np.random.default_rng(1).normal(size=40_000)
    np.testing.assert_allclose(statistics(long)[:, 0], statistics(long, times=2).mean(axis=1), atol=1e-6)
    assert statistics(NOISE[:20], times=100).shape[1] == 2


def test_a_flat_or_straight_cell_gives_zeros():
    rows = statistics(np.concatenate([np.full(129, 3.0), NOISE[:129], np.arange(129.0)]), times=3)
    assert rows.any(axis=0).tolist() == [False, True, False]


def test_the_logarithm_is_exact_to_float32():
    values = np.geomspace(0.05, 200, 2000, dtype=np.float32)
    np.testing.assert_allclose([_log(value) for value in values], np.log(values, dtype=float), rtol=3e-7)


def test_the_process_that_compiles_and_the_next_round_alike(tmp_path):
    code = (
        "import numpy as np; from tfpipe.tfr import KINDS, plan; "
        "signals = np.random.default_rng(0).normal(size=(9, 1001)); "
        "print(plan('coupling', KINDS['coupling'].options(), 1001, 1.0)(signals).tobytes().hex())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert first == second
