"""A recording to which a monitor appends: only its new part is computed, and all is as in a fresh store."""

import edfio
import numpy as np
import pandas as pd
import pytest
import xarray

import tfpipe
from tfpipe.archive import growth
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.segments import cutting
from tfpipe.store.catalog import read_state
from tfpipe.workflow.ingest import filling

RATE = 64
STUDY = """
[archive]
files = "{{subject}}.{ending}"
sample_rate = 64
events = {{file = "{{record}}.tsv", background = "calm"}}
[segments]
seconds = 2
{segments}
[representations.stft]
freqs = 8
times = 4
[[methods]]
reducer = "spectrum"
"""
VALUES = np.random.default_rng(0).normal(0, 50, (2, 900 * RATE)).round()
VALUES[:, 100 * RATE : 110 * RATE] = VALUES[:, 395 * RATE : 420 * RATE] = 0


@pytest.fixture(autouse=True)
def transformed(monkeypatch):
    """Counts the segments. Pieces of a minute make a short recording stand for a long one."""
    monkeypatch.setattr(cutting, "PIECE_SECONDS", 60)
    for module in (cutting, growth):
        monkeypatch.setattr(module, "LEAST_PIECE", 1)
    counts, cubes_of = [], filling.cubes_of
    monkeypatch.setattr(filling, "cubes_of", lambda *given: counts.append(len(given[0])) or cubes_of(*given))
    return counts


def record(folder, seconds, ending="edf", values=VALUES, limit=500):
    values, path = values[:, : seconds * RATE], folder / f"bed.{ending}"
    if ending == "edf":
        ranges = {"physical_range": (-limit, limit), "digital_range": (-500, 500)}
        signals = [
            edfio.EdfSignal(row * limit / 500, RATE, label=f"C{n}", **ranges)
            for n, row in enumerate(values, 3)
        ]
        edfio.Edf(signals, annotations=[edfio.EdfAnnotation(seconds - 5, 1, "note")]).write(path)
    else:
        np.save(path, values.T)
    events = [f"{onset}\t10\tloud" for onset in (seconds // 10, seconds - 20)]  # the first is an old window's
    (folder / "bed.tsv").write_text("\n".join(["onset\tduration\tlabel", *events]))


def ingest(folder, out="out", ending="edf", segments=""):
    (folder / "study.toml").write_text(STUDY.format(ending=ending, segments=segments))
    return tfpipe.ingest(folder / "study.toml", out=folder / out, cluster=False, settle=0)


def assert_as_fresh(summary, fresh):
    assert (summary.segments, summary.dropped_segments) == (fresh.segments, fresh.dropped_segments)
    ours, theirs = (tfpipe.open_store(each.store) for each in (summary, fresh))
    xarray.testing.assert_identical(ours.select("stft").load(), theirs.select("stft").load())
    pd.testing.assert_frame_equal(ours.features("stft"), theirs.features("stft"), check_exact=True)
    pd.testing.assert_frame_equal(ours.quality("stft"), theirs.quality("stft"))
    plain = xarray.open_zarr(summary.store, group="stft")["cube"].load()
    plain = plain[plain.record.values != ""]
    np.testing.assert_array_equal(plain, theirs.select("stft"))
    assert plain.label.values.tolist() == theirs.select("stft").label.values.tolist()
    assert main(["store", "verify", summary.store]) == 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ending": "npy"},
        {"segments": "bandpass = [1, 20]\nresample = 50\nstep = 1.5\ncontext = 1"},
    ],
    ids=["edf", "npy", "filtered"],
)
def test_each_night_costs_its_new_part(tmp_path, transformed, options):
    ending = options.get("ending", "edf")
    record(tmp_path, 401, ending)
    before = ingest(tmp_path, **options)
    assert before.dropped_segments
    for seconds in (415, 700, 900):  # the first adds nothing but a flat line
        record(tmp_path, seconds, ending)
        transformed.clear()
        summary = ingest(tmp_path, **options)
        assert (summary.computed, summary.grown, summary.removed, summary.warnings) == (1, 1, 0, [])
        assert sum(transformed) <= summary.segments - before.segments + 120
        assert_as_fresh(summary, ingest(tmp_path, f"fresh-{seconds}", **options))
        before = summary
    assert read_state(Folder(summary.store)).groups["stft"].generation == 0
    assert ingest(tmp_path, **options).computed == 0
    assert main(["store", "compact", summary.store]) == 0
    assert_as_fresh(ingest(tmp_path, **options), ingest(tmp_path, "fresh-900", **options))


def test_a_break_in_the_new_part_is_as_in_a_fresh_store(tmp_path):
    def with_breaks(seconds):
        """EDF+D, in which the clock jumps by 33 s after 201 and after 401 data records."""
        record(tmp_path, seconds)
        content = (tmp_path / "bed.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
        for second in range(seconds - 1, 200, -1):
            later = second + 33 * (1 + (second > 400))
            content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % later)
        (tmp_path / "bed.edf").write_bytes(content)

    with_breaks(401)
    ingest(tmp_path)
    with_breaks(700)
    summary = ingest(tmp_path)
    assert (summary.grown, summary.dropped_segments[cutting.BREAK] > 0) == (1, True)
    assert_as_fresh(summary, ingest(tmp_path, "fresh"))


@pytest.mark.parametrize("ending", ["edf", "npy"])
@pytest.mark.parametrize("change", ["an old sample", "shorter", "another gain"])
def test_a_recording_whose_old_part_differs_is_computed_whole(tmp_path, ending, change):
    record(tmp_path, 400, ending)
    ingest(tmp_path, ending=ending)
    values = VALUES * (2 if (change, ending) == ("another gain", "npy") else 1)
    values[1, 777] += change == "an old sample"
    record(
        tmp_path,
        300 if change == "shorter" else 500,
        ending,
        values,
        1000 if change == "another gain" else 500,
    )
    summary = ingest(tmp_path, ending=ending)
    assert (summary.computed, summary.grown) == (1, 0)
    assert_as_fresh(summary, ingest(tmp_path, "fresh", ending=ending))


def test_a_run_that_dies_loses_none_of_the_old_part(tmp_path, monkeypatch):
    record(tmp_path, 400)
    ingest(tmp_path)
    record(tmp_path, 600)
    with monkeypatch.context() as patch:
        patch.setattr(filling.Filler, "fill_shards", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ingest(tmp_path)
    summary = ingest(tmp_path)
    assert summary.grown == 1
    assert_as_fresh(summary, ingest(tmp_path, "fresh"))
