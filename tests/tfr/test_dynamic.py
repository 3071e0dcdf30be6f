import pickle

import numpy as np
import pytest

from tfpipe.tfr import KINDS, transform

RATE = 100.0
TIME = np.arange(2000) / RATE
TONES = 2 * np.sin(2 * np.pi * 11.5 * TIME) + np.sin(2 * np.pi * 33.2 * TIME)
NOISE = np.random.default_rng(0).normal(size=2000)


@pytest.mark.parametrize(
    "source", ["stft", "multitaper", {"kind": "smoothed_wigner_ville", "window": "hann"}]
)
def test_centroids_find_tones_and_their_power(source):
    centroids = transform(TONES, RATE, "centroids", source=source)[[2, 6]].median("time")
    np.testing.assert_allclose(centroids, [11.5, 33.2], atol=0.2)
    energy = transform(TONES, RATE, "centroid_energy", source=source).median("time")
    np.testing.assert_allclose(energy[[2, 6]], [2, 0.5], rtol=0.03)
    assert energy[[0, 4, 8, 9]].max() < 0.02


def test_centroids_match_their_formula():
    power = transform(NOISE, RATE, "stft", freqs=101, times=9)
    cube = transform(NOISE, RATE, "centroids", freqs=101, times=9, bands=4, overlap=0.2)
    for row, centre in zip(cube, [6.25, 18.75, 31.25, 43.75], strict=True):
        away = (power.frequency - centre) / (12.5 / 0.8 / 4)
        weighted = power * np.exp(-(away**2) / 2) * (abs(away) <= 2)
        expected = (weighted * power.frequency).integrate("frequency") / weighted.integrate("frequency")
        np.testing.assert_allclose(row, expected, rtol=1e-5)


def test_a_wide_reach_takes_in_all_the_power():
    total = transform(NOISE, RATE, "stft").integrate("frequency")
    for row in transform(NOISE, RATE, "centroid_energy", half_width=50):
        np.testing.assert_allclose(row, total, rtol=1e-5)


def test_cepstrum_matches_its_formula():
    power = transform(NOISE, RATE, "stft", freqs=101, times=9)
    triangles = [(1 - abs(power.frequency - centre) / 5).clip(0) for centre in np.arange(2.5, 50, 5)]
    logs = np.log([(power * triangle).integrate("frequency") for triangle in triangles])
    cosines = np.cos(np.pi * np.outer(np.arange(8), np.arange(10) + 0.5) / 10) * np.sqrt(0.2)
    cosines[0] /= np.sqrt(2)
    np.testing.assert_allclose(
        transform(NOISE, RATE, "cepstrum", freqs=101, times=9), cosines @ logs, atol=1e-5
    )


def test_the_source_and_its_options_survive_being_saved():
    settings = KINDS["cepstrum"].options
    options = settings.parse({"source": {"kind": "tar", "order": 6}})
    assert options.model_dump(mode="json")["source"]["order"] == 6
    assert settings.parse(options.model_dump(mode="json")) == options == pickle.loads(pickle.dumps(options))
    assert options != settings.parse({"source": "tar"})
