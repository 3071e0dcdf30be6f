"""`reassigned` and `synchrosqueezed`, against signals whose picture is known, their sums, and ssqueezepy."""

import numba
import numpy as np
import pytest
from scipy.signal import hilbert

from tfpipe.tfr import transform
from tfpipe.tfr._kernels.wavelets import band_lookup

RATE = 100.0
TIME = np.arange(1024) / RATE
NOISE = np.random.default_rng(0).normal(size=len(TIME))
FADE = np.sin(np.pi * TIME / TIME[-1]) ** 2
CHIRP = np.cos(2 * np.pi * (10 * TIME + TIME**2))
WINDOWS = ["hann", "hamming", "blackman", "bartlett", "gaussian", "boxcar"]
BOTH = pytest.mark.parametrize("kind", ["reassigned", "synchrosqueezed"])


def band_powers(cube):
    """Each band's mean power; the bands reach half-way to their neighbours, within 0 Hz and half the rate."""
    frequency = cube.frequency.values
    ends = 1.5 * frequency[[0, -1]] - 0.5 * frequency[[1, -2]]
    borders = np.concatenate([ends[:1], (frequency[1:] + frequency[:-1]) / 2, ends[1:]])
    return cube.values.mean(axis=1) * np.diff(np.clip(borders, 0, RATE / 2))


def misplaced(cube, expected):
    """The share of the energy that lies in another cell."""
    return abs(np.asarray(cube) - expected).sum() / expected.sum() / 2


@BOTH
@pytest.mark.parametrize(
    ("hertz", "grid"),
    [
        (12.3, {"fmin": 0, "freqs": 101}),
        (47.1, {"fmin": 0, "freqs": 101}),
        (12.3, {"fmin": 5, "fmax": 40, "freqs": 60}),
        (12.3, {"fmin": 12.3, "fmax": 20, "freqs": 30}),
        (12.3, {"fmin": 6, "fmax": 12.3, "freqs": 30}),
        (12.3, {"fmin": 12, "fmax": 12.6, "freqs": 7}),
    ],
)
def test_a_tone_has_all_its_power_in_one_band(kind, hertz, grid):
    tone = 3 * FADE * np.cos(2 * np.pi * hertz * TIME)
    cube = transform(tone, RATE, kind, **grid)
    nearest = abs(cube.frequency.values - hertz).argmin()
    assert band_powers(cube)[nearest] == pytest.approx(tone.var(), rel=0.02)


@BOTH
def test_a_tone_beyond_the_grid_stays_out(kind):
    tone = FADE * np.cos(2 * np.pi * 20.4 * TIME)
    assert band_powers(transform(tone, RATE, kind, fmin=10, fmax=20, freqs=41)).sum() < 1e-3 * tone.var()


@pytest.mark.parametrize(("kind", "blurred"), [("reassigned", "stft"), ("synchrosqueezed", "cwt")])
def test_a_chirp_becomes_a_line(kind, blurred):
    def share_on_the_line(kind):
        cube = transform(CHIRP, RATE, kind, fmin=0, freqs=201, times=128)[:, 16:-16]
        return cube.where(abs(cube.frequency - (10 + 2 * cube.time)) < 0.25).sum() / cube.sum()

    assert share_on_the_line(kind) > 0.98
    assert share_on_the_line(blurred) < 0.3


@pytest.mark.parametrize("window", WINDOWS)
def test_a_click_is_reassigned_to_its_sample_and_has_a_flat_spectrum(window):
    click = np.zeros(300)
    click[[100, 200]] = 1, -1
    cube = transform(click, RATE, "reassigned", window=window, window_samples=32, freqs=37, times=300)
    expected = np.broadcast_to(2 * click**2 / RATE, cube.shape)
    assert misplaced(cube, expected) < 1e-4


def test_synchrosqueezing_leaves_a_click_as_it_is_in_the_scalogram():
    click, grid = TIME == 5, {"fmin": 3, "fmax": 20, "freqs": 40}
    assert (
        misplaced(
            transform(click, RATE, "synchrosqueezed", **grid), transform(click, RATE, "cwt", **grid).values
        )
        < 0.01
    )


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("grid", [{}, {"freqs": 2, "times": 1}, {"freqs": 300, "times": 1000}])
def test_reassignment_keeps_energy_up_to_the_ends(window, grid):
    cube = transform(NOISE, RATE, "reassigned", window=window, window_samples=50, **grid)
    assert cube.min() >= 0
    assert cube.mean("time").integrate("frequency") == pytest.approx(NOISE.var(), rel=0.01)


@pytest.mark.parametrize(
    "grid", [{"fmin": 0}, {"fmin": 0, "freqs": 2}, {"fmin": 0.1}, {"fmin": 0.1, "cycles": 3}]
)
def test_synchrosqueezing_keeps_energy(grid):
    cube = transform(FADE * NOISE, RATE, "synchrosqueezed", **grid)
    assert cube.min() >= 0
    assert band_powers(cube).sum() == pytest.approx(np.var(FADE * NOISE), rel=0.01)


@BOTH
@pytest.mark.parametrize("samples", [8, 9, 15, 33])
def test_short_segments(kind, samples):
    signal = NOISE[:samples] * np.hanning(samples)
    assert band_powers(transform(signal, RATE, kind, fmin=0)).sum() == pytest.approx(signal.var(), rel=0.2)


def test_reassigned_is_its_defining_sum():
    signal, window = NOISE[:200] - NOISE[:200].mean(), np.pad(np.hamming(31), 1)
    lags, cycles = np.arange(-16, 17), np.linspace(0, 0.5, 41)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, 32), 33)
    plain, timed, sloped = (
        frames * taper @ np.exp(-2j * np.pi * np.outer(lags, cycles))
        for taper in (window, lags * window, np.gradient(np.pad(window, 1))[1:-1])
    )
    power = 2 * abs(plain) ** 2 / np.sum(window**2) / RATE
    plain[power == 0] = 1
    time = np.arange(-16, 216)[:, None] + (timed / plain).real
    frequency = cycles - np.arcsin(np.clip((sloped / plain).imag, -1, 1)) / (2 * np.pi)
    cells = np.rint([np.clip(80 * frequency, 0, 40), np.clip(time, 0, 199)]).astype(int)
    halves, expected = np.array([0.5, *np.ones(39), 0.5]), np.zeros((41, 200))
    np.add.at(expected, tuple(cells), power * halves)
    cube = transform(signal, RATE, "reassigned", window="hamming", window_samples=31, freqs=41, times=200)
    assert misplaced(cube, expected / halves[:, None]) < 1e-3


def test_synchrosqueezed_is_its_defining_sum():
    signal = FADE * (CHIRP + np.cos(2 * np.pi * 17 * TIME))
    hertz, lags = np.arange(4, 70, 0.5), np.arange(-200, 201) / RATE
    analytic, expected = hilbert(signal), np.zeros((len(hertz), len(TIME)))
    for centre in hertz:
        spread = 6 / (2 * np.pi * centre)
        wavelet = np.exp(2j * np.pi * centre * lags - 0.5 * (lags / spread) ** 2)
        slope = wavelet * (2j * np.pi * centre - lags / spread**2)
        output, change = (np.convolve(analytic, each, "same") for each in (wavelet, slope))
        rows = np.rint(((change / output).imag / (2 * np.pi) - 4) / 0.5).astype(int)
        power = abs(output) ** 2 / np.sum(abs(wavelet) ** 2)
        np.add.at(expected, (np.clip(rows, 0, len(hertz) - 1), np.arange(len(TIME))), power)
    cube = transform(signal, RATE, "synchrosqueezed", fmin=4, freqs=93, times=1024, spacing="linear")
    expected *= signal.var() / (0.5 * expected.mean(axis=1).sum())
    assert misplaced(cube, expected[:93]) < 0.01


def test_both_agree_with_ssqueezepy(monkeypatch):
    """Its transforms and their derivatives, with the power moved here."""
    signal = FADE * (CHIRP + np.cos(2 * np.pi * (6 * TIME + np.sin(TIME))))
    cube = transform(signal, RATE, "synchrosqueezed", fmin=2, freqs=100, times=1024)
    reassigned = transform(signal, RATE, "reassigned", window_samples=101, freqs=101, times=1024)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)  # its loops take far longer to compile than to run
    import ssqueezepy

    hertz = cube.frequency.values
    wavelet = ssqueezepy.Wavelet(("morlet", {"mu": 6, "dtype": "float64"}))
    scales = 6 * RATE / (2 * np.pi * hertz[::-1])
    output, _, change = ssqueezepy.cwt(signal, wavelet, scales, fs=RATE, derivative=True, padtype="zero")
    rows = np.searchsorted((hertz[1:] + hertz[:-1]) / 2, (change / output).imag / (2 * np.pi))
    expected = np.zeros(cube.shape)
    np.add.at(expected, (rows, np.arange(len(TIME))), abs(output) ** 2)
    energy = cube.values * np.gradient(hertz)[:, None]
    assert misplaced(energy / energy.sum(), expected / expected.sum()) < 0.01

    # Summed over time, reassignment is synchrosqueezing of the spectrogram.
    output, change = ssqueezepy.stft(signal, np.hanning(101), 200, fs=RATE, padtype="zero", derivative=True)
    moved = reassigned.frequency.values[:, None] - (change / output).imag / (2 * np.pi)
    rows = np.clip(np.rint(moved / 0.5), 0, 100).astype(int)
    expected = np.bincount(rows.ravel(), abs(output.ravel()) ** 2, 101)
    assert misplaced(band_powers(reassigned) / signal.var(), expected / expected.sum()) < 0.01


@pytest.mark.parametrize(
    "borders",
    [
        np.geomspace(1e-7, 0.6, 50),
        np.linspace(-0.002, 0.502, 129),
        np.linspace(0.1, 0.1001, 300),
        [-0.25, 0.25, 0.75],
    ],
)
def test_a_band_is_found_from_the_bits_of_a_frequency(borders):
    borders = np.array(borders, np.float32)
    inside = borders[(borders > 0) & (borders < 0.5)]
    frequency = np.concatenate([inside, np.nextafter(inside, np.float32(0)), np.float32([-1, 0, 1])])
    least, greatest, shift, table, uppers = band_lookup(borders)
    keys = np.clip(frequency.view(np.int32), least, greatest)
    rows = table[(keys - least) >> shift]
    expected = np.searchsorted(borders, np.clip(frequency, 1e-30, 0.4999999), "right")
    np.testing.assert_array_equal(rows + (keys >= uppers[rows]), expected)
    assert len(table) < 10_000
