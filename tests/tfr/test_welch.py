import edfio
import numpy as np
import pytest
import scipy.signal

import tfpipe
from tests import simulated
from tfpipe.cli import main

BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


@pytest.mark.parametrize(("rate", "samples", "window"), [(250, 2500, 500), (100, 150, 150), (4, 1280, 256)])
def test_psd_is_scipys_welch(rate, samples, window):
    signals = 1e4 + np.cumsum(np.random.default_rng(0).standard_normal((3, samples)), axis=1)
    frequency, expected = scipy.signal.welch(signals, rate, nperseg=window)
    expected[:, [0, -1]] *= 2
    found = tfpipe.transform(signals, rate, "psd")
    np.testing.assert_allclose(found.frequency, frequency)
    np.testing.assert_allclose(found[..., 0], expected, rtol=2e-3)


def test_a_coarser_or_narrower_grid_keeps_the_power():
    tone = np.sqrt(2) * np.sin(2 * np.pi * 21.3 * np.arange(1111) / 200)
    for options in ({}, {"freqs": 11}, {"fmin": 3.3, "fmax": 47}, {"freqs": 900}):
        assert tfpipe.transform(tone, 200, "psd", **options).integrate("frequency") == pytest.approx(
            1, abs=1e-3
        )


def test_band_power_of_the_default_store_is_welchs_and_a_coarse_cube_warns(tmp_path, data, scheduler, capsys):
    study, store = tmp_path / "study.toml", tmp_path / "out/store.zarr"
    study.write_text(
        f"[archive]\nroot = '{data / 'eegmat'}'\nfiles = 'Subject00_*.edf'\n[segments]\nseconds = 10\n"
    )
    simulated.ingest(study, scheduler)
    found = tfpipe.open_store(store).band_power("psd", BANDS, record="Subject00_1").groupby("channel")
    for signal in edfio.read_edf(data / "eegmat/Subject00_1.edf").signals[:19]:
        frequency, density = scipy.signal.welch(signal.data[:90_000], 500, nperseg=1000)
        for band, (low, high) in BANDS.items():
            inside = (frequency >= low) & (frequency <= high)
            expected = np.trapezoid(density[inside], frequency[inside])
            assert found.get_group(signal.label)[band].mean() == pytest.approx(expected, rel=0.1)
    with pytest.warns(UserWarning, match=r"'cwt' is too coarse for .*beta.* Use 'psd'"):
        tfpipe.open_store(store).band_power("cwt", BANDS, start=0)
    assert main(["store", "query", str(store), "--band", "alpha=8:13", "--band", "narrow=10:10.5"]) == 0
    assert "Warning: 'psd' is too coarse for narrow, so" in capsys.readouterr().err
