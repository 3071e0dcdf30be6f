import json

import edfio
import numpy as np
import pandas as pd
import pytest
import xarray

import tfpipe
from tests.simulated import ingest
from tfpipe.cli import main
from tfpipe.store import chunks, layout, query

STUDY = """
[archive]
files = "{subject}.edf"
table = "people.csv"

[segments]
seconds = 4

[representations.stft]
window_seconds = 1
freqs = 65
times = 8
"""


@pytest.fixture(scope="module")
def store(tmp_path_factory, scheduler):
    """Subject n has a 10 Hz tone of amplitude 10 n in Fz, and a 20 Hz tone of amplitude 4 in Cz."""
    folder, time = tmp_path_factory.mktemp("query"), np.arange(64 * 16) / 64
    for number in (1, 2, 7):
        tones = {"Fz": 10 * number * np.sin(20 * np.pi * time), "Cz": 4 * np.sin(40 * np.pi * time)}
        signals = [
            edfio.EdfSignal(tone, 64, label=name, physical_dimension="uV") for name, tone in tones.items()
        ]
        edfio.Edf(signals).write(folder / f"{number:03d}.edf")
    (folder / "people.csv").write_text("subject,label,Age\n001,rest,30\n002,task,9\n007,task,61\n")
    (folder / "study.toml").write_text(STUDY)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "CHUNK_BYTES", 5000)
        return ingest(folder / "study.toml", scheduler)["store"]


def test_selections_equal_those_of_xarray(store):
    plain = xarray.open_zarr(store, group="stft")["cube"].load()
    select = tfpipe.open_store(store).select
    found = select("stft", label="task", channel="fz", frequency=slice(8, 13), time=slice(1, None))
    expected = plain[plain.label.values == "task"].sel(
        channel=["Fz"], frequency=slice(8, 13), time=slice(1, None)
    )
    assert found.chunks is not None
    assert found.shape == expected.shape == (8, 1, 11, 6)
    np.testing.assert_array_equal(found, expected)
    assert (
        set(select("stft", subject="007").subject.values)
        == set(select("stft", subject=7).subject.values)
        == {"007"}
    )
    assert set(select("stft", age=slice(10, None)).record.values) == {"001", "007"}
    assert select("stft", record=["001", "002"], start=slice(4, 8)).start.values.tolist() == [4, 8, 4, 8]
    assert select("stft", frequency=10.1).frequency.values.tolist() == [10]
    assert select("stft", label="none").values.shape == (0, 2, 65, 8)


def test_only_the_chunks_that_are_needed_are_read_and_only_on_demand(store, monkeypatch):
    read, keys = chunks.read_chunk, []
    monkeypatch.setattr(chunks, "read_chunk", lambda s, g, *chunk: keys.append(chunk) or read(s, g, *chunk))
    cube = tfpipe.open_store(store).select("stft", record="002", channel="Cz", frequency=slice(18, 22))
    assert not keys
    cube.load()
    assert keys == [(1, (slice(1, 2), slice(33, 65)))]


def test_band_power_is_the_power_of_the_tones(store):
    """Less 3%: the windows at a segment's two ends reach beyond it."""
    table = tfpipe.open_store(store).band_power("stft", {"alpha": (7, 13), "beta": (13, 30)}, start=4)
    assert len(table) == 6
    np.testing.assert_allclose(table[table["channel"] == "Fz"]["alpha"], [50, 200, 2450], rtol=0.035)
    np.testing.assert_allclose(table[table["channel"] == "Cz"]["beta"], 8, rtol=0.035)
    assert table[table["channel"] == "Cz"]["alpha"].max() < 0.01


def test_the_test_tones_of_a_band_are_transformed_once(store, monkeypatch):
    plan, plans = query.plan, []
    monkeypatch.setattr(query, "plan", lambda *arguments: plans.append(arguments) or plan(*arguments))
    for subject in ("001", "002"):
        with pytest.warns(UserWarning, match="too coarse for narrow,"):
            tfpipe.open_store(store).band_power("stft", {"narrow": (9.8, 10.3)}, subject=subject)
    assert len(plans) == 1


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_exports_read_back(store, tmp_path, ending):
    path = tmp_path / f"out.{ending}"
    readers = {"csv": lambda p: pd.read_csv(p, dtype={"subject": str}), "parquet": pd.read_parquet}
    command = ["store", "query", store, "--where", "age=50:", "--out", str(path)]
    assert main([*command, "--frequency", "8:13"]) == 0
    expected = tfpipe.open_store(store).select("stft", subject="007", frequency=slice(8, 13))
    found = xarray.load_dataarray(path) if ending == "nc" else readers[ending](path)
    np.testing.assert_allclose(
        np.ravel(found if ending == "nc" else found["value"]), expected.values.ravel(), rtol=1e-6
    )
    assert set(found["subject"].to_numpy()) == {"007"}
    assert main([*command, "--band", "alpha=7:13", "--channel", "Fz"]) == 0
    found = xarray.load_dataset(path) if ending == "nc" else readers[ending](path)
    np.testing.assert_allclose(found["alpha"][1:3], 2450, rtol=0.035)


def test_info(store, capsys):
    assert main(["store", "info", store, "--json"]) == 0
    group = json.loads(capsys.readouterr().out)["representations"]["stft"]
    assert (group["records"], group["segments"], group["labels"]) == (3, 12, {"rest": 4, "task": 8})
    assert main(["store", "info", store]) == 0
    assert "65 from 0 to 32 Hz" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sftf"], "no representation 'sftf'"),
        (["--where", "ages=3"], "Did you mean 'age'"),
        (["--channel", "Pz"], "no channel 'Pz'"),
        (["--label", "sleep"], "nothing matches"),
        (["--frequency", "8-13"], "as in 8:13"),
        (["--band", "gamma=40:80"], "none of the cube's frequencies"),
        (["--out", "cubes.xlsx"], "Use .csv"),
    ],
)
def test_a_bad_query_exits_2(store, capsys, arguments, message):
    assert main(["store", "query", store, *arguments]) == 2
    assert message in capsys.readouterr().err
