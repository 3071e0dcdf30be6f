import numpy as np
import pytest
from scipy.signal import freqz, lfilter
from scipy.stats import multivariate_normal

from tfpipe.tfr import parametric, transform
from tfpipe.tfr._kernels.parametric import PRIOR_VARIANCE


def simulate(zeros, poles, samples, seed=0):
    return lfilter(zeros, poles, np.random.default_rng(seed).normal(size=samples + 200))[200:]


def resonance(radius, cycles):
    return [1, -2 * radius * np.cos(2 * np.pi * cycles), radius**2]


def textbook(signal, order, ma_order, ratio):
    """Dense filter and Rauch-Tung-Striebel smoother on the state [a(t), a(t + 1)]."""
    count = order + ma_order
    eye = np.eye(count)
    move, noise = np.kron([[0, 1], [-1, 2]], eye), np.kron([[0, 0], [0, ratio]], eye)
    mean = np.zeros(2 * count)
    covariance = np.kron(PRIOR_VARIANCE + np.diag([0, ratio**0.5]), eye)
    residuals, steps, squares = np.zeros(ma_order), [], []
    for t in range(order, len(signal)):
        h = np.concatenate([signal[t - order : t][::-1], residuals, np.zeros(count)])
        variance, error = h @ covariance @ h + 1, signal[t] - h @ mean
        gain = covariance @ h / variance
        mean, covariance = mean + gain * error, covariance - np.outer(gain, gain) * variance
        residuals = np.append(signal[t] - h @ mean, residuals)[:ma_order]
        predicted = move @ covariance @ move.T + noise
        steps.append((mean, np.linalg.solve(predicted, move @ covariance).T))
        squares.append(error**2 / variance)
        mean, covariance = move @ mean, predicted
    path = [steps[-1][0]]
    for filtered, back in steps[-2::-1]:
        path.append(filtered + back @ (path[-1] - move @ filtered))
    return np.array(path)[::-1, :count], np.array(squares)


@pytest.mark.parametrize(
    ("order", "ma_order", "ratio"), [(12, 0, 1e-6), (1, 0, 1e-2), (5, 0, 1e-4), (4, 3, 1e-5)]
)
def test_spectrum_matches_a_dense_kalman_smoother(order, ma_order, ratio):
    signal = simulate([1, 0.5], resonance(0.8, 0.1), 300)
    kind, extra = ("tarma", {"ma_order": ma_order}) if ma_order else ("tar", {})
    options = {"order": order, "variance_ratio": ratio, "window": "boxcar", "window_samples": 31, **extra}
    cube = transform(signal, 10, kind, freqs=257, times=300, **options)

    path, squares = textbook((signal - signal.mean()) / signal.std(), order, ma_order, ratio)
    for t in range(40, 280, 7):
        at = t - order
        _, response = freqz([1, *path[at, order:]], [1, *-path[at, :order]], cube.frequency.values, fs=10)
        expected = 2 * abs(response) ** 2 * squares[at - 15 : at + 16].mean() * signal.var() / 10
        np.testing.assert_allclose(cube[:, t], expected, rtol=1e-4)


def test_likelihood_is_that_of_the_joint_gaussian():
    signal, order = simulate([1], resonance(0.9, 0.2), 62), 2
    lagged = np.column_stack([signal[1:-1], signal[:-2]])
    t = np.arange(60)
    ramps = np.maximum(t[:, None] - t - 1, 0)

    def joint(ratio):
        drift = PRIOR_VARIANCE + ratio**0.5 * np.outer(t, t) + ratio * ramps @ ramps.T
        covariance = drift * (lagged @ lagged.T) + np.eye(60)
        scale = signal[2:] @ np.linalg.solve(covariance, signal[2:]) / 60
        return multivariate_normal(cov=scale * covariance).logpdf(signal[2:])

    ours = [parametric.log_likelihood(signal, order, 0, ratio, order) for ratio in (1e-3, 1e-7)]
    assert ours[0] - ours[1] == pytest.approx(joint(1e-3) - joint(1e-7), abs=1e-6)


def test_tarma_recovers_a_known_spectrum():
    zeros, poles = resonance(0.85, 0.3), resonance(0.9, 0.1)
    signal = simulate(zeros, poles, 8000)
    cube = transform(signal, 100, "tarma", order=2, ma_order=2, variance_ratio="auto")
    expected = 2 * abs(freqz(zeros, poles, cube.frequency.values, fs=100)[1]) ** 2 / 100
    np.testing.assert_allclose(cube.median("time"), expected, rtol=0.2)


@pytest.mark.parametrize("peaks", [[0.1], [0.1, 0.35], [0.08, 0.25, 0.42]])
def test_the_elbow_finds_the_order(peaks):
    poles = [1]
    for peak in peaks:
        poles = np.convolve(poles, resonance(0.95, peak))
    signal = simulate([1], poles, 3000)
    assert parametric.choose_model(signal / signal.std(), "auto", 0, "auto")[0] == 2 * len(peaks)


def test_likelihood_lets_a_changing_signal_change_faster():
    steady = simulate([1], resonance(0.95, 0.2), 3000)
    changing = np.concatenate(
        [simulate([1], resonance(0.95, 0.2 + 0.1 * np.sin(k)), 100, k) for k in range(30)]
    )
    slow, fast = (parametric.choose_model(x / x.std(), 2, 0, "auto")[1] for x in (steady, changing))
    assert fast > 1e4 * slow
