"""Labels over time, and heart beats from lists and annotations."""

import numpy as np
import pytest
import wfdb

from tfpipe.core.errors import InputError

BEATS = np.cumsum(800 + 4 * np.rint(10 * np.sin(np.arange(150) / 2)))  # ms
INTERVALS = np.diff(BEATS, prepend=0)


@pytest.fixture
def labels(study, write):
    """The labels of six windows of 10 s."""
    write("a.txt", "1\n2\n" * 300)

    def of(table, classes=None, **events):
        write("a_events.tsv", table)
        events = {"file": "{record}_events.tsv"} | events
        return study({"seconds": 10}, sample_rate=10, events=events, classes=classes or {}).cut("a")[2]

    return of


@pytest.mark.parametrize(
    ("table", "events"),
    [
        ("onset\tduration\ttrial_type\n10\t17.5\tx\n27.5\t16.5\ty\nn/a\tn/a\tz\n", {}),
        ("Von;Bis;Was\n27,5;44;y\n10;27,5;x\n", {"onset": "von", "end": "bis", "label": "was"}),
        ("start_ms,end_ms,label\n10000,27500,x\n27500,44000,y\n", {}),
        ("100 275 x\n275 440 y\n", {"end": 2, "label": 3, "unit": "samples"}),
        ("time,event\n00:00:10,x\n00:00:27.5,y\n00:00:44,end\n", {"classes": {"x": "x", "y": "Y"}}),
        ("file,onset,duration,label\na,10,17.5,x\nb,0,60,z\na.txt,27.5,16.5,y\n", {"file": "/a_events.tsv"}),
    ],
)
def test_ways_to_write_the_same_events(labels, table, events):
    assert labels(table, **events) == [None, "x", "x", "y", None, None]


def test_background_is_what_no_event_touches(labels):
    table = "onset,duration,label\n8,12,fit\n9,3,fit\n30,10,note\n55,0,fit\n"
    classes = {"ictal": "fit", "calm": "other"}
    assert labels(table, classes, background="other") == [None, "ictal", "calm", "calm", "calm", "ictal"]
    assert labels("onset,duration,label\n", background="other") == ["other"] * 6


def test_a_missing_events_file_is_not_taken_for_background(labels, study):
    events = {"file": "{record}.absent", "background": "calm"}
    assert study({"seconds": 30}, sample_rate=10, events=events).cut("a")[2] == [None] * 2
    assert (
        study({"seconds": 30}, sample_rate=10, events=events | {"optional": True}).cut("a")[2] == ["calm"] * 2
    )


@pytest.mark.parametrize(
    ("table", "classes", "words"),
    [
        ("onset,label\n1,seizure\n", {"ictal": "siezure"}, "Did you mean 'seizure'"),
        ("when,label\n1,x\n", None, "Set `onset`"),
        ("onset,label\n1,x\nsoon,y\n", None, "Line 3 of a_events.tsv has 'soon'"),
        ("onset,end,label\n5,2,x\n", None, "ends before it starts"),
    ],
)
def test_events_that_cannot_be_used(labels, table, classes, words):
    with pytest.raises(InputError, match=words):
        labels(table, classes)


def lines(*columns, header=""):
    return header + "".join(
        ",".join(f"{value:g}" for value in row) + "\n" for row in zip(*columns, strict=True)
    )


@pytest.mark.parametrize(
    ("content", "archive"),
    [
        (lines(INTERVALS), {}),
        (lines(INTERVALS / 1000).replace(".", ","), {}),
        (lines(np.r_[0, BEATS] / 1000), {}),
        (lines(np.r_[0, BEATS] / 4), {"sample_rate": 250}),
        (lines(np.r_[0, BEATS]), {"beats": {"unit": "ms"}}),
        (lines(BEATS / 1000, INTERVALS, header="time_s,rr_ms\n"), {}),
        (lines(np.arange(150), INTERVALS, 60_000 / INTERVALS, header="beat,RR (ms),HR\n"), {}),
        (lines(60_000 / INTERVALS, INTERVALS, header="a,b\n"), {"beats": {"interval": "B"}}),
    ],
    ids=range(8),
)
def test_ways_to_list_the_same_beats(study, write, content, archive):
    write("a.csv", content)
    values, rate, start = study({"rr": True, "resample": 250}, **archive).series()
    assert (rate, start) == (250, 0)
    np.testing.assert_allclose(values[0, (BEATS[:-1] / 4).astype(int)], INTERVALS[:-1] / 1000, atol=1e-9)


@pytest.mark.parametrize(
    ("content", "archive", "words"),
    [
        (lines(BEATS), {}, "milliseconds or sample numbers"),
        (lines(INTERVALS), {"sample_rate": 360}, "may be a signal"),
        (lines(INTERVALS / 10), {}, "80 s apart"),
        (lines(INTERVALS) + "NA\n800\n", {}, "Interval 151 is blank"),
    ],
    ids=range(4),
)
def test_lists_that_could_be_misread(study, write, content, archive, words):
    write("a.txt", content)
    with pytest.raises(InputError, match=words):
        study({"rr": True}, **archive).facts()


def test_beats_from_an_ecg_and_from_its_annotations(study, tmp_path):
    clock = np.arange(30_250) * 4.0
    ecg = np.exp(-0.5 * ((clock[:, None] - BEATS) / 12) ** 2).sum(axis=1) + np.sin(clock / 300) / 20
    wfdb.wrsamp("a", 250, ["mV"], ["ECG"], ecg[:, None], fmt=["16"], write_dir=str(tmp_path))
    codes = ["V" if index == 7 else "N" for index in range(150)]
    samples = np.r_[50, BEATS / 4].astype(int)
    wfdb.wrann("a", "atr", samples, ["|", *codes], write_dir=str(tmp_path))
    marked = {"file": "{record}.atr"}
    detected = study({"rr": True}).series().values
    np.testing.assert_allclose(detected, study({"rr": True}, beats=marked).series().values, atol=1e-3)
    starts, signals, labels = study({"beats": True, "before": 0.2}, beats=marked, events=marked).cut("a")
    np.testing.assert_allclose(starts, BEATS[:-1] / 1000 - 0.2)
    assert (signals[:, 0].argmax(axis=1) == 50).all()
    assert labels == codes[:-1]


def test_beat_marks_are_content_and_events_are_not(study, write):
    write("a.txt", "1\n2\n" * 300)
    settings = study(
        {"beats": True}, sample_rate=100, beats={"file": "{record}.rr"}, events={"file": "{record}.csv"}
    )
    seen = []
    for beats, label in (("1\n2\n3\n4\n", "x"), ("1\n2\n3\n4\n", "y"), ("1\n2.1\n3\n4\n", "y")):
        write("a.rr", beats)
        write("a.csv", f"onset,label\n0,{label}\n")
        seen.append(settings.facts()["a"].content)
    assert seen[0] == seen[1] != seen[2]
