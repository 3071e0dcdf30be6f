"""One seizure, from 10 to 20 s of a minute, in the files and on the clocks that people use."""

from datetime import datetime, time

import numpy as np
import pytest

from tests import exports
from tfpipe.archive import find, shared_tables
from tfpipe.core.errors import InputError

SAMPLES = exports.noise(1, 600)
START = datetime(2021, 3, 4, 23, 59, 45)
SECOND = ["other", "seiz", *["other"] * 4]


@pytest.fixture
def scored(study, write, tmp_path):
    def make(content, name="a.any", start=START, **events):
        exports.edf(tmp_path / "a.edf", ["C3"], SAMPLES, 10, start=start)
        if content is not None:
            write(name, content)
        file = "{record}" + name[1:]
        return study({"seconds": 10}, files="a.edf", events={"file": file, "background": "other"} | events)

    return make


@pytest.mark.parametrize(
    "content",
    [
        "# version = csv_v1.0.0\n# duration = 60.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"
        "TERM,10.0000,20.0000,seiz,1.0000\n",
        "version = tse_v1.0.0\n\n0.0000 10.0000 other 1.0000\n10.0000 20.0000 seiz 1.0000\n",
        "Onset,Duration (sec),Event\n10,10,seiz\n",
        "Seizure onset [ms];Seizure end [ms];Kind\n10000;20000;seiz\n",
        "startTime\tendTime\tlabel\n10\t20\tseiz\n".encode("utf-16"),
        "start_sample,length_samples,label\n100,100,seiz\n",
        "10.0\t20.0\tseiz\n",
        "start,end,label\n23:59:55,00:00:05,seiz\n",
        "start,end,label\n23.59.55,24.00.05,seiz\n",
        "start,duration,label\n11:59:55 PM,00:00:10,seiz\n",
        "start,end,label\n2021-03-04 23:59:55,2021-03-05 00:00:05,seiz\n",
        "start,end,label\n2021-03-04T23:59:55+01:00,2021-03-05T00:00:05+01:00,seiz\n",
        "start;end;label\n04.03.2021 23:59:55;05.03.2021 00:00:05;seiz\n",
        "start,end,label\n03/04/2021 11:59:55 PM,03/05/2021 12:00:05 AM,seiz\n",
        "date,start,end,label\n2021-03-04,23:59:55,00:00:05,seiz\n",
        "onset,duration,label\n1614902395,10,seiz\n",
        '<?xml version="1.0" '
        'encoding="UTF-8"?>\n<PSGAnnotation><ScoredEvents><ScoredEvent><EventConcept>Recording '
        "Start "
        "Time</EventConcept><Start>0</Start><Duration>60</Duration></ScoredEvent><ScoredEvent><EventConcept>"
        "seiz|Seizure</EventConcept><Start>10.0</Start><Duration>10.0</Duration></ScoredEvent></ScoredEvents>"
        "</PSGAnnotation>",
        "other\nseiz\nother\nother\nother\nother\n",
    ],
    ids=range(18),
)
def test_ways_to_write_it(scored, content):
    settings = scored(content)
    assert settings.cut("a")[2] == SECOND
    assert "!" not in settings.said()
    assert b"2021" not in settings.facts()["a"].encode()


def test_a_spreadsheet_with_times(scored, tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    for row in (["Start", "End", "Event"], [time(23, 59, 55), time(0, 0, 5), "seiz"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert scored(None, "a.xlsx").cut("a")[2] == SECOND


def test_a_recording_without_a_true_date_goes_by_the_time_of_day(scored):
    table = "start,duration,label\n2019-07-08 23:59:55,10,seiz\n"
    assert scored(table, start=START.replace(1985, 1, 1)).cut("a")[2] == SECOND
    assert "!a: 1 of 1 events lie outside" in scored(table).said()
    assert scored(table).facts()["a"].events == []


def test_times_that_fit_two_clocks_are_reported_and_settled_by_a_key(scored):
    table = "start,duration,label\n00:00:30,10,seiz\n"
    start = datetime(2021, 3, 4, 0, 0, 20)
    assert "Set `clock`" in scored(table, start=start).said()
    assert scored(table, start=start, clock="time_of_day").cut("a")[2] == SECOND
    assert "!" not in scored(table, start=start, clock="elapsed").said()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "onset,duration,label\n#VALUE!,10,seiz\n10,10,seiz\n",
            "without an onset are dropped (line 2 of a.any)",
        ),
        ("onset,duration,label\n10,10,seiz\n30,10,\n", "without a label are dropped (line 3 of a.any)"),
        ("onset,duration,label\n10,10,seiz\n10000,10,seiz\n", "1 of 2 events lie outside"),
        ("onset,duration,end,label\n10,10,50,seiz\n", "The end and the duration disagree"),
        (
            "onset,EEG end,clinical end,label\n10,20,25,seiz\n20,,,other\n",
            "'clinical end' of a.any is not used",
        ),
        ("file,onset,duration,label\na,10,10,seiz\nb,10,10,seiz\n", "'file' of a.any names several records"),
    ],
    ids=range(6),
)
def test_what_is_dropped_or_passed_over_is_a_warning(scored, content, words):
    assert scored(content).cut("a")[2] == SECOND
    assert any(line[0] == "!" and words in line for line in scored(content).said().splitlines())


def test_tuhs_background_yields_to_a_seizure_in_any_channel(scored):
    rows = "FP1-F7,0,60,bckg\nF7-T3,0,10,bckg\nF7-T3,10,20,seiz\nF7-T3,20,60,bckg\n"
    assert scored("channel,start_time,stop_time,label\n" + rows).cut("a")[2] == [
        "bckg",
        "seiz",
        *["bckg"] * 4,
    ]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0\n0\n1\n2\n2\n5\n", "001225"),
        ("[Hypnogram]\r\n5.0\r\n4.0\r\n3.0\r\n2.0\r\n1.0\r\n0.0\r\n", "543210"),
        ("W\n1\n2\n2\nR\nR\n", "W122RR"),
        ("stage\nW\nW\nR\nR\nW\nW\n", "WWRRWW"),
        ("Epoch,Stage\n1,W\n2,R\n3,R\n4,W\n5,W\n6,R\n", "WRRWWR"),
    ],
)
def test_one_stage_a_line(scored, content, expected):
    assert scored(content, seconds=10).cut("a")[2] == list(expected)


def test_a_list_of_onsets_is_no_list_of_stages(scored):
    assert scored("10\n40\n", seconds=10).cut("a")[2] == [
        "other",
        "event",
        "other",
        "other",
        "event",
        "other",
    ]
    assert "!a: The 3 epochs of a.any last 30 s" in scored("W\nW\nR\n", seconds=10).said()
    with pytest.raises(InputError, match="Set `seconds`"):
        scored("W\n" * 7).facts()


def test_profusions_stages_and_the_nsrrs_names(scored, study):
    stages = "".join(f"<SleepStage>{code}</SleepStage>" for code in "002255")
    scored(
        f"<CMPStudyConfig><EpochLength>10</EpochLength><SleepStages>{stages}</SleepStages></CMPStudyConfig>"
    )
    settings = study({"seconds": 20}, events={"file": "a.any"}, classes={"W": "Wake|0", "R": "REM sleep"})
    assert settings.cut("a")[2] == ["W", None, "R"]


@pytest.mark.parametrize(
    ("start", "onset"),
    [(datetime(2021, 3, 4, 23, 59, 50), 5), (datetime(2021, 3, 4, 23, 59), 55), (datetime(1985, 1, 1), 10)],
)
def test_an_edf_of_annotations_has_its_own_start(scored, tmp_path, start, onset):
    exports.edf(tmp_path / "a.hyp", [], [], 1, [(onset, 10, "seiz")], start)
    assert scored(None, "a.hyp").cut("a")[2] == SECOND


@pytest.mark.parametrize(
    ("marks", "events"),
    [
        (["seiz" if 100 <= n < 200 else "" for n in range(600)], {}),
        ([{100: "seiz", 200: "other"}.get(n, "") for n in range(600)], {"label": "Marker"}),
        ([7 * (100 <= n < 200) for n in range(600)], {}),
        ([7 * (n == 100) for n in range(600)], {"seconds": 10}),
    ],
    ids=range(4),
)
def test_a_marker_column(study, write, marks, events):
    write(
        "a.csv",
        "C3,Marker\n" + "".join(f"{value},{mark}\n" for value, mark in zip(SAMPLES[0], marks, strict=True)),
    )
    classes = {"seiz": ["seiz", "7"], "other": "other"}
    _, signals, labels = study(
        {"seconds": 10}, sample_rate=10, events=events | {"background": "other"}, classes=classes
    ).cut("a")
    assert labels == SECOND
    np.testing.assert_allclose(np.hstack(signals), SAMPLES, atol=1e-4)


@pytest.mark.parametrize(
    "file", ["{record}_scorer?.txt", ["{record}_scorer1.txt", "{record}_scorer2.txt", "none"]]
)
def test_several_files_add_up(scored, write, file):
    write("a_scorer1.txt", "[spindles]\n10.0\t3.5\n50.0\t9.5\n")
    write("a_scorer2.txt", "[spindles]\n13.0\t4.5\n50.0\t9.5\n")
    settings = scored(None, file=file)
    assert settings.facts()["a"].events == [(10, 3.5, "event"), (13, 4.5, "event"), (50, 9.5, "event")]
    assert settings.cut("a")[2] == ["other", "event", "other", "other", "other", "event"]


@pytest.fixture
def shared(study, write):
    for name in ("p1_rest", "p2_rest"):
        write(f"{name}.txt", "1\n2\n" * 100)

    def make(table, files="{subject}_rest.txt"):
        write("all.csv", table)
        return study(
            {"seconds": 10}, files=files, sample_rate=10, events={"file": "all.csv", "background": "o"}
        )

    return make


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("subject", "p1", "P2"),
        ("Patient ID", "p1", "p2"),
        ("edf", "x/p1_rest.edf", "x/p2_rest.edf"),
        ("who", "p1", "p2"),
    ],
)
def test_each_record_gets_its_own_rows_of_a_shared_table(shared, heading, first, second):
    settings = shared(f"{heading},onset,duration,label\n{first},0,10,s\n{second},10,10,s\n")
    assert [settings.cut(name)[2] for name in settings.entries] == [["s", "o"], ["o", "s"]]


def test_a_shared_table_that_names_nobody_here(shared):
    assert "!No column of all.csv names a record" in shared("onset,duration,label\n0,10,s\n").said()
    listing = find(shared("subject,onset,duration,label\np1,0,10,s\n", files="*.txt").archive)
    assert (listing.entries, "`record`" in listing.skipped[0][1]) == ([], True)


def test_a_shared_table_is_parsed_once_and_a_new_row_concerns_one_record(shared, monkeypatch):
    read = shared_tables.read_event_table
    calls = []
    monkeypatch.setattr(shared_tables, "read_event_table", lambda *given: calls.append(1) or read(*given))
    monkeypatch.setattr("tfpipe.archive.marks.read_event_table", None)
    header = "subject,onset,duration,label\n"
    assert len(shared(header + "p2,0,10,s\n").facts()) == 2
    assert len(calls) == 1
    before = shared(header + "p2,0,10,s\n").entries
    after = shared(header + "p1,0,10,s\np2,0,10,s\n").entries
    assert [before[name].signature == after[name].signature for name in before] == [False, True]
