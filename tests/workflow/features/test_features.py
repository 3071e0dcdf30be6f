"""`tfpipe features`: its values against other packages, and its tables."""

import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import tfpipe
from tests import exports, simulated
from tfpipe.cli import main
from tfpipe.store.export import number_types
from tfpipe.tfr.measures import BANDS
from tfpipe.workflow.features import table as rows

RATE = 128
HERE = {"cluster": False, "settle": 0}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_heart_features_agree_with_neurokit_on_gudb(data):
    import neurokit2 as nk

    archive = {"root": data / "gudb", "files": "{subject}/{label}/annotation_cs.tsv", "sample_rate": 250}
    ours = tfpipe.features_table({"archive": archive, "segments": {"rr": True}}, **HERE).set_index("record")
    ours, theirs = ours[ours["artefacts"] == 0], []
    assert len(ours) > 100
    for record in ours.index:
        peaks = np.loadtxt(data / f"gudb/{record}.tsv", int)
        spectral = nk.hrv_frequency(peaks, 250, normalize=False, interpolation_rate=4)
        theirs.append(pd.concat([nk.hrv_time(peaks, 250), spectral], axis=1))
    theirs = pd.concat(theirs).rename(columns=lambda name: name[4:].lower()).set_axis(ours.index)
    np.testing.assert_allclose(
        ours[["mean_nn", "sdnn", "rmssd"]], theirs[["meannn", "sdnn", "rmssd"]], rtol=1e-5
    )
    np.testing.assert_allclose(ours["heart_rate"], 60_000 / theirs["meannn"], rtol=1e-5)
    np.testing.assert_allclose(ours["pnn50"], theirs["pnn50"], atol=1)  # it divides by one interval more
    theirs["lf_nu"] = 100 * theirs["lf"] / (theirs["lf"] + theirs["hf"])
    errors = (ours[["lf", "hf", "lf_nu"]] / theirs[["lf", "hf", "lf_nu"]] - 1).abs()
    assert (errors.median() < 0.07).all()
    assert (errors.quantile(0.9) < 0.25).all()
    for record in ours.index[::30]:
        poincare = nk.hrv_nonlinear(np.loadtxt(data / f"gudb/{record}.tsv", int), 250)
        np.testing.assert_allclose(
            ours.loc[record, ["sd1", "sd2"]].tolist(), poincare[["HRV_SD1", "HRV_SD2"]].iloc[0], rtol=1e-5
        )


def test_eeg_features_agree_with_mne_and_antropy_on_eegmat(data):
    import antropy
    import mne

    study = {"archive": {"root": data / "eegmat", "files": "Subject0[01]_2.edf"}, "segments": {"seconds": 20}}
    table = tfpipe.features_table(study, **HERE)
    assert (len(table), table.attrs["units"]["O1_alpha_power"], table.attrs["units"]["sdnn"]) == (
        6,
        "uV^2",
        "ms",
    )
    assert table["heart_rate"].between(50, 130).all()
    for _, row in table.iterrows():
        raw = mne.io.read_raw_edf(data / f"eegmat/{row['record']}.edf", verbose="error")
        signals = raw.get_data(tmin=row["start"], tmax=row["start"] + 20, units="uV")[:19]
        spectra, frequency = mne.time_frequency.psd_array_welch(
            signals, 500, n_fft=2000, n_overlap=1000, window="hann", verbose="error"
        )

        def within(low, high, frequency=frequency):
            return (frequency >= low) & (frequency <= high)

        for name, signal, density in zip(raw.ch_names, signals, spectra, strict=False):
            name, whole = (
                {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}.get(name[4:], name[4:]),
                within(0.5, 45),
            )
            total, below = np.trapezoid(density[whole], dx=0.25), np.cumsum(density[whole])
            expected = {
                f"{band}_power": np.trapezoid(density[within(*ends)], dx=0.25) for band, ends in BANDS.items()
            }
            expected |= {f"{band}_relative": expected[f"{band}_power"] / total for band in BANDS}
            expected |= dict(
                zip(("hjorth_mobility", "hjorth_complexity"), antropy.hjorth_params(signal), strict=True)
            )
            expected |= {
                "peak_frequency": frequency[whole][density[whole].argmax()],
                "edge_frequency": frequency[whole][np.searchsorted(below, 0.95 * below[-1])],
                "spectral_slope": np.polyfit(
                    np.log(frequency[within(2, 40)]), np.log(density[within(2, 40)]), 1
                )[0],
                "spectral_entropy": antropy.spectral_entropy(signal, 500, "welch", 2000, normalize=True),
                "hjorth_activity": signal.var(),
                "line_length": np.abs(np.diff(signal)).mean(),
            }
            assert {key: row[f"{name}_{key}"] for key in expected} == pytest.approx(expected, rel=1e-4)


def person(tmp_path, number, flat=False):
    """An alpha rhythm whose power is 50 times the square of the person's number, in the second half only."""
    times = np.arange(40 * RATE) / RATE
    samples = exports.noise(3, len(times), number) / 30 + 10 * number * np.sin(20 * np.pi * times) * (
        times >= 20
    )
    samples[2] = 0 if flat else samples[2]
    exports.through_mne(
        tmp_path / f"archive/{number:03}_eeg.fif",
        ["O1", "O2", "Pz"],
        samples,
        RATE,
        [(0, 20, "open"), (20, 20, "shut")],
    )


@pytest.fixture
def study(tmp_path):
    for number in (1, 2, 3):
        person(tmp_path, number, flat=number == 3)
    (tmp_path / "archive/people.csv").write_text(
        "subject;age;weight;Ward ID;sex\n001;25;70,5;12;f\n002;28;n/a;13;m\n003;61;80;12;f\n"
    )
    (tmp_path / "study.toml").write_text(
        '[archive]\nroot = "archive"\nfiles = "{subject}_eeg.fif"\ntable = '
        '"people.csv"\n[archive.events]\n[segments]\nseconds = 4\n'
    )
    return tmp_path / "study.toml"


def test_duckdb_needs_no_casts(study, scheduler):
    assert (
        main(["features", str(study), "--out", "f.parquet", "--scheduler", scheduler, "--settle", "0"]) == 0
    )
    found = duckdb.sql(
        "select age // 10 * 10 as decade, avg(alpha_power), min(subject), max(weight), "
        "max(\"Ward ID\") from 'f.parquet' "
        "where label = 'shut' group by decade order by decade"
    ).fetchall()
    assert found == [
        (20, pytest.approx(125, rel=0.02), "001", 70.5, "13"),
        (60, pytest.approx(450, rel=0.02), "003", 80, "12"),
    ]
    assert pq.read_schema("f.parquet").field("O1_alpha_power").metadata == {b"units": b"uV^2"}
    table = pd.read_parquet("f.parquet")
    assert list(table.columns[:4]) == ["record", "subject", "label", "start"]
    assert table.groupby("subject")[["Pz_quality", "bad_channels"]].max().to_numpy().tolist() == [
        ["good", 0],
        ["good", 0],
        ["flat", 1],
    ]


def test_an_export_is_computed_again_when_recordings_are_read_in_a_new_way(study, monkeypatch):
    assert [tfpipe.export_features(study, "f.csv", **HERE).computed for _ in range(2)] == [3, 0]
    for name, module in list(sys.modules.items()):
        if name.startswith("tfpipe.") and hasattr(module, "READING_VERSION"):
            monkeypatch.setattr(module, "READING_VERSION", module.READING_VERSION + 1)
    assert tfpipe.export_features(study, "f.csv", **HERE).computed == 3


def test_only_new_recordings_are_computed_and_a_runs_store_is_shared(study, tmp_path):
    tfpipe.ingest(study, **HERE)
    groups = tfpipe.open_store("out/study/store.zarr").representations
    counts = [tfpipe.export_features(study, "f.csv", **HERE)["computed"] for _ in range(2)]
    before = pd.read_csv("f.csv")
    person(tmp_path, 4)
    assert [*counts, tfpipe.export_features(study, "f.csv", **HERE)["computed"]] == [3, 0, 1]
    pd.testing.assert_frame_equal(pd.read_csv("f.csv")[:30], before, check_dtype=False)
    assert tfpipe.open_store("out/study/store.zarr").representations == sorted([*groups, "measures"])
    assert tfpipe.ingest(study, **HERE)["computed"] == 1
    (tmp_path / "archive/001_eeg.fif").unlink()
    assert set(tfpipe.features_table(study, **HERE)["subject"]) == {"002", "003", "004"}


@pytest.mark.parametrize(("by", "keys"), [("record", ["record"]), ("stage", ["record", "label"])])
def test_summaries_are_the_means_of_the_segments_in_pieces_of_any_size(study, monkeypatch, by, keys):
    expected = tfpipe.features_table(study, **HERE).groupby(keys)[["alpha_power", "Pz_line_length"]].mean()
    for size in (4, 64):
        monkeypatch.setattr(rows, "PIECE_ROWS", size)
        found = tfpipe.features_table(study, by, **HERE)
        np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-5)
        assert (found["segments"].sum(), str(found["age"].dtype), found["weight"].isna().any()) == (
            30,
            "Int64",
            True,
        )


def test_a_folder_gets_several_files_and_keeps_none_of_an_earlier_export(study, monkeypatch, tmp_path):
    monkeypatch.setattr(rows, "PIECE_ROWS", 4)
    for most, files in ((8, 4), (16, 2)):
        monkeypatch.setattr("tfpipe.workflow.features.table.PART_ROWS", most)
        tfpipe.export_features(study, "parts", **HERE)
        assert len(list((tmp_path / "parts").iterdir())) == files
        assert duckdb.sql("select count(*), count(distinct subject) from 'parts/*.parquet'").fetchall() == [
            (30, 3)
        ]


def test_the_features_of_a_model(study):
    study.write_text(study.read_text() + '[[methods]]\nrepresentation = "stft"\nreducer = "spectrum"\n')
    tfpipe.run(study, **HERE)
    table = tfpipe.features_table(study, model="out/study/model.tfpipe", **HERE)
    stored = tfpipe.open_store("out/study/store.zarr").features("stft").filter(like="spectrum")
    np.testing.assert_array_equal(table.filter(like="stft:spectrum:"), stored)
    with pytest.raises(tfpipe.InputError, match="other segments"):
        tfpipe.features_table(study, model=simulated.PROJECT / "tests/formats/model-1.tfpipe", **HERE)


def test_the_stages_of_a_protocol_leave_artefacts_out(tmp_path):
    intervals = [1000] * 50 + [2000] + [1000] * 68 + [480, 520] * 122
    (tmp_path / "rr").mkdir()
    np.savetxt("rr/a.txt", intervals, "%d")
    protocol = [{"name": "rest", "end": 120}, {"name": "run", "start": 180, "end": 240}]
    table = tfpipe.features_table(
        {"archive": {"root": "rr"}, "stages": {"protocol": protocol}}, "stage", **HERE
    )
    assert table["stage"].tolist() == ["rest", "run"]
    np.testing.assert_allclose(
        table[["heart_rate", "rmssd", "artefacts"]], [[60, 0, 0.5], [120, 40, 0]], atol=0.1
    )


def test_which_columns_are_numbers():
    columns = {
        "age": ["7", "", "n/a"],
        "bmi": ["21,5", "30"],
        "bed": ["007", "12"],
        "patientID": ["1"],
        "dose": ["1,500"],
        "big": ["1" * 17],
        "acid": ["1"],
    }
    assert number_types(columns) == {"age": "Int64", "bmi": "float64", "acid": "Int64"}
