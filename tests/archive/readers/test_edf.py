import tracemalloc

import numpy as np
import pytest
from scipy import signal

from tfpipe.archive import RecordInfo, cut
from tfpipe.core.errors import InputError


def patch(path, old, new):
    raw = path.read_bytes()
    assert old in raw
    assert len(old) == len(new)
    path.write_bytes(raw.replace(old, new))


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"Erika", b"J\xfcrg\xe9"),
        (b"uV      ", b"\xb5V      "),
        (b"uV      ", "µV     ".encode()),
        (b"20      1 ", b"-1      1 "),
        (b"20      1 ", b"99      1 "),
        (b"-200.5", b"-200,5"),
        (b"C3  ", b"C3\0\0"),
    ],
)
def test_odd_headers_give_the_clean_result(study, write_edf, name, old, new):
    path, expected = write_edf(name)
    patch(path, old, new)
    assert study().channels() == [("C3", 100, "uV"), ("C4", 100, "uV")]
    np.testing.assert_allclose(study().series().values, expected, atol=1e-9)


def test_a_last_record_cut_short_is_left_out(study, write_edf):
    path, expected = write_edf("a.edf")
    path.write_bytes(path.read_bytes()[:-77])
    np.testing.assert_allclose(study().series().values, np.array(expected)[:, :1900], atol=1e-9)


def test_repeated_and_dummy_channels(study, write_edf):
    _, expected = write_edf("a.edf", ["T8", "-", "t8", "-", "O1"])
    assert study().layout()[0].channels == ("T8", "t8#2", "O1")
    np.testing.assert_allclose(study().series().values, expected[::2], atol=1e-9)


@pytest.mark.parametrize("size", [0, 100, 300, 1024])
def test_a_stump_is_refused_without_the_patients_name(study, write_edf, size):
    path, _ = write_edf("a.edf")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match="again") as error:
        study().facts()
    assert "Erika" not in str(error.value)


def test_annotation_only_files_are_refused_as_signals_and_serve_as_events(study, write_edf, tmp_path):
    import edfio

    write_edf("n1E0-PSG.edf")
    notes = [edfio.EdfAnnotation(0, 10, "W"), edfio.EdfAnnotation(10, 10, "N1")]
    edfio.Edf([], annotations=notes).write(tmp_path / "n1EC-Hypnogram.edf")
    with pytest.raises(InputError, match="annotations only"):
        study().facts()
    staged = study({"seconds": 5}, files="{night}E?-PSG.edf", events={"file": "{night}E?-Hypnogram.edf"})
    assert staged.cut("n1E0-PSG")[2] == ["W", "W", "N1", "N1"]


def test_no_window_spans_a_break_and_the_clock_stays_right(study, write_edf):
    path, expected = write_edf("a.edf", notes=[(0, 11, "before"), (60, 20, "after")])
    patch(path, b"EDF+C", b"EDF+D")
    for second in range(11, 20):
        patch(path, b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 50))
    broken = study({"seconds": 4}, events={})
    starts, signals, labels = broken.cut("a")
    assert (starts.tolist(), labels) == ([0, 4, 64], ["before", "before", "after"])
    np.testing.assert_allclose(signals[2], np.array(expected)[:, 1400:1800], atol=1e-4)
    assert (broken.facts()["a"].seconds, broken.facts()["a"].unbroken) == (70, 11)
    assert np.isnan(broken.series().values[0]).sum() == 5000


def test_content_follows_the_samples_and_not_the_annotations_or_the_patient(study, write_edf):
    write_edf("a.edf", notes=[(1, 2, "rest")])
    path, _ = write_edf("deep/b.edf", notes=[(3, 2, "tache")])
    patch(path, b"Erika", b"Maria")
    patch(path, b"tache", b"t\xe2che")
    write_edf("c.edf", seed=1)
    facts = study(events={}).facts()
    assert facts["a"].content == facts["deep/b"].content != facts["c"].content
    assert facts["deep/b"].events == [(3, 2, "tâche")]
    assert RecordInfo.decode(facts["deep/b"].encode()) == facts["deep/b"]


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_long_files_are_cut_seamlessly_in_flat_memory(study, write_edf, monkeypatch, name):
    monkeypatch.setattr("tfpipe.segments.cutting.PIECE_VALUES", 2**15)
    monkeypatch.setattr("tfpipe.formats.edf.BLOCK_BYTES", 2**15)
    settings = study({"seconds": 10, "bandpass": [1, 30]})
    peaks = []
    for seconds in (400, 4000):
        _, samples = write_edf(name, seconds=seconds)
        whole = signal.sosfiltfilt(signal.butter(4, [1, 30], "bandpass", fs=100, output="sos"), samples)
        layout = settings.layout()[0]
        done = 0
        tracemalloc.start()
        for batch in cut(settings.entries["a"], settings.archive, settings.segments, layout):
            joined = np.hstack(batch.signals)
            assert np.abs(joined - whole[:, done : done + joined.shape[1]]).max() < 1e-4
            done += joined.shape[1]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert done == 100 * seconds
    assert peaks[1] < 1.2 * peaks[0]
