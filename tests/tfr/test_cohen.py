"""Cohen's class against its defining sums, the kernels' Fourier form, and the marginals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import hilbert

from tfpipe.tfr import KINDS, cohen, transform

RATE = 50.0
COHEN = [name for name, kind in KINDS.items() if kind.build is cohen.distribution]


def cone(u, tau):
    return np.where(2 * abs(u) < tau, 1.0, np.where(2 * abs(u) == tau, 0.5, 0.0))


# Each kernel over time offset and lag > 0, at its default options.
SMOOTHING = {
    "smoothed_wigner_ville": lambda u, tau: np.ones(len(u)),
    "born_jordan": cone,
    "zhao_atlas_marks": cone,
    "reduced_interference": lambda u, tau: cone(u, tau) * (0.54 + 0.46 * np.cos(2 * np.pi * u / tau)),
    "choi_williams": lambda u, tau: np.exp(-2 * u**2 / tau**2),
    "butterworth": lambda u, tau: np.exp(-2 * np.pi * 0.3 * abs(u) / tau),
    "generalized_rectangular": lambda u, tau: np.sinc(u / tau),
}


def definition(kind, signal, frequency, times, lag_window, time_window):
    """The complex double sum at every sample, over both signs of lag, then integrated over cells."""
    n = len(signal)
    spectrum = np.fft.fft(hilbert(signal - signal.mean())) / n

    def z(t):
        return np.where(
            (t >= 0) & (t <= n - 1), np.exp(2j * np.pi * np.outer(t, np.arange(n)) / n) @ spectrum, 0
        )

    windowed = "window" in KINDS[kind].options.model_fields
    h = np.hamming(2 * lag_window - 1) if windowed else np.ones(2 * n - 1)
    lags = np.arange(len(h)) - len(h) // 2
    t = np.arange(n)
    local = np.zeros((len(lags), n), complex)
    for row, tau in enumerate(lags):
        if kind == "rihaczek":
            local[row] = z(t) * z(t - tau).conj()
        elif "margenau" in kind:
            local[row] = (z(t) * z(t - tau).conj() + z(t + tau) * z(t).conj()) / 2
        else:
            local[row] = z(t + tau / 2) * z(t - tau / 2).conj()
        if kind in SMOOTHING and (tau or kind == "smoothed_wigner_ville"):
            g = np.ones(2 * n + 1) if kind == "zhao_atlas_marks" else np.hamming(time_window)
            g = g * SMOOTHING[kind](np.arange(len(g)) - len(g) // 2, abs(tau))
            local[row] = np.convolve(local[row], g / g.sum())[len(g) // 2 :][:n]

    nodes, weights = np.polynomial.legendre.leggauss(200)
    f = (frequency[:, None] + (frequency[1] - frequency[0]) * nodes / 2) / RATE
    waves = np.exp(-2j * np.pi * f[..., None] * lags)
    fourier = np.einsum("fql,q->fl", waves + waves.conj(), weights / 2)
    density = (fourier * h) @ local / (2 * RATE)
    cells = np.repeat(density, times, axis=1).reshape(len(frequency), times, n).mean(axis=2)
    return abs(cells) if kind == "rihaczek" else cells.real


def check(kind, samples, lag_window, time_window, **grid):
    signal = np.random.default_rng(samples).normal(size=samples) + np.sin(np.arange(samples) ** 2 / 200)
    lengths = {"window_samples": lag_window, "time_window_samples": time_window}
    lengths = {key: value for key, value in lengths.items() if key in KINDS[kind].options.model_fields}
    cube = transform(signal, RATE, kind, **grid, **lengths)
    expected = definition(kind, signal, cube.frequency.values, cube.sizes["time"], lag_window, time_window)
    np.testing.assert_allclose(cube, expected, atol=1e-5 * abs(expected).max())


def test_there_are_twelve():
    assert len(COHEN) == 12


@pytest.mark.parametrize("kind", COHEN)
@pytest.mark.parametrize(
    ("samples", "grid"),
    [(64, {"freqs": 33, "times": 64}), (75, {"freqs": 12, "times": 7, "fmin": 3.3, "fmax": 19.0})],
)
def test_matches_its_definition(kind, samples, grid):
    check(kind, samples, 36, 15, **grid)


@given(st.sampled_from(COHEN), st.integers(12, 50), st.integers(4, 12), st.integers(2, 5), st.integers(1, 60))
def test_matches_its_definition_on_any_grid(kind, samples, lag_window, reach, times):
    check(kind, samples, lag_window, 2 * reach + 1, freqs=9, times=times)


@pytest.mark.parametrize("kind", ["wigner_ville", "rihaczek", "choi_williams"])
def test_lags_in_several_blocks_that_are_not_kept(kind, monkeypatch):
    monkeypatch.setattr(cohen, "_BLOCK_LAGS", 32)
    monkeypatch.setattr(cohen, "_KEPT_ENTRIES", 0)
    check(kind, 83, 70, 21, freqs=20, times=11)


@pytest.mark.parametrize(
    ("kind", "options", "kernel"),
    [
        ("born_jordan", {}, lambda v, tau: np.sinc(v * tau)),
        ("zhao_atlas_marks", {}, lambda v, tau: np.sinc(v * tau)),
        (
            "reduced_interference",
            {},
            lambda v, tau: np.sinc(v * tau + np.c_[[-1, 0, 1]]).T @ [23, 54, 23] / 54,
        ),
        ("choi_williams", {"sigma": 0.7}, lambda v, tau: np.exp(-((np.pi * v * tau) ** 2) / (2 * 0.7**2))),
        ("butterworth", {"sigma": 0.5}, lambda v, tau: 1 / (1 + (v * tau / 0.5) ** 2)),
        ("butterworth", {"sigma": 0.8, "order": 3}, lambda v, tau: 1 / (1 + (v * tau / 0.8) ** 6)),
        ("generalized_rectangular", {"sigma": 0.2, "alpha": 0.5}, lambda v, tau: v * tau**0.5 < 0.2),
    ],
)
def test_smoothing_is_the_fourier_transform_of_the_published_kernel(kind, options, kernel):
    offset, doppler, lag = np.arange(-4000.0, 4001), np.arange(8) / 100, 40.0
    weights = KINDS[kind].options.parse(options).smoothing(abs(offset), np.array(lag))
    response = np.cos(2 * np.pi * np.outer(doppler, offset)) @ weights / weights.sum()
    np.testing.assert_allclose(response, kernel(doppler, lag), atol=0.02)


@pytest.mark.parametrize("kind", sorted(set(COHEN) - {"smoothed_wigner_ville", "rihaczek"}))
@pytest.mark.parametrize(("freqs", "times"), [(129, 300), (10, 30)])
def test_time_marginal_is_the_instantaneous_power(kind, freqs, times):
    signal = np.random.default_rng(1).normal(size=300)
    cube = transform(signal, RATE, kind, freqs=freqs, times=times)
    power = abs(hilbert(signal - signal.mean())) ** 2 / 2
    np.testing.assert_allclose(cube.integrate("frequency"), power.reshape(times, -1).mean(axis=1), atol=1e-4)


@pytest.mark.parametrize("kind", sorted(set(COHEN) - {"rihaczek"}))
def test_frequency_marginal_is_the_periodogram_when_no_lag_is_cut(kind):
    t = np.arange(256) - 128
    signal = np.exp(-((t / 12) ** 2)) * (np.cos(t + t**2 / 100) + np.sin(2.2 * t))
    options = (
        {"window": "boxcar", "window_samples": 128} if "window" in KINDS[kind].options.model_fields else {}
    )
    cube = transform(signal, RATE, kind, freqs=65, times=13, **options)
    fine = np.roll(2 * abs(np.fft.fft(signal, 128 * 101)) ** 2 / (256 * RATE), 50)
    expected = fine.reshape(128, 101).mean(axis=1)[:65]
    np.testing.assert_allclose(cube.mean("time"), expected, atol=1e-4 * expected.max())


def test_slow_waves_do_not_wrap_around_to_the_top_rows():
    cube = transform(
        np.sin(2 * np.pi * np.arange(1000) / 250), RATE, "smoothed_wigner_ville", window_samples=32
    )
    assert abs(cube[-5:, 20:-20]).max() < 0.01 * cube.max()
