"""WFDB annotations, binary and as printed: codes and their letter case, and the label of each beat."""

import numpy as np
import pytest
import wfdb

from tfpipe import archive as api
from tfpipe.core.errors import InputError

RATE = 250
SAMPLES = np.cumsum([200, 190, 210, 150, 260, 200, 205, 195])
CLASSES = {"N": list("NLRej"), "S": list("AaJS"), "V": list("VE")}
BEATS = {"beats": True, "before": 0.2, "resample": 128}


def elapsed(sample):
    return f"{sample // RATE // 60}:{sample / RATE % 60:06.3f}"


def rdann(marks, time=elapsed, header="Elapsed time  Sample #  Type  Sub Chan  Num\tAux\n"):
    return header + "".join(
        f"{time(sample):>12} {sample:8} {code:>5}    0    0    0" + (f"\t{note}" if note else "") + "\n"
        for sample, code, note in marks
    )


def ann2rr(samples):
    pairs = zip([0, *samples], samples, strict=False)
    return "".join(
        f"{elapsed(start):>12}\t{'N' if start else '[0]'}\t{(end - start) / RATE:.3f}\tN\t{elapsed(end)}\n"
        for start, end in pairs
    )


def beats(codes):
    return [(sample, code, "") for sample, code in zip(SAMPLES, codes + "N", strict=True)]


@pytest.fixture
def record(tmp_path, write):
    """Writes a simulated ECG with a beat at each of SAMPLES, and (sample, code, note) in NAME.marks."""

    def put(name, marks=None, form="binary"):
        clock = np.arange(8 * RATE)
        ecg = np.exp(-0.5 * ((clock[:, None] - SAMPLES) / 3) ** 2).sum(axis=1) + np.sin(clock / 75) / 20
        wfdb.wrsamp(name, RATE, ["mV"], ["ECG"], ecg[:, None], fmt=["16"], write_dir=str(tmp_path))
        if marks is None:
            return None
        marks = sorted(marks, key=lambda mark: mark[0])
        if form == "binary":
            samples, codes, notes = map(list, zip(*marks, strict=True))
            wfdb.wrann(name, "marks", np.array(samples), codes, aux_note=notes, write_dir=str(tmp_path))
            return {"file": "{record}.marks"}
        if form == "printed":
            write(f"{name}.marks", rdann(marks))
            return {"file": "{record}.marks"}
        write(f"{name}.csv", "onset,label\n" + "".join(f"{at / RATE},{code}\n" for at, code, _ in marks))
        return {"file": "{record}.csv"}

    return put


@pytest.mark.parametrize("form", ["binary", "printed", "table"])
def test_codes_that_differ_in_case_are_separate_labels(study, record, form):
    events = record("a", beats("jJeEAaF"), form)
    assert study(BEATS, files="*.hea", events=events).cut("a")[2] == list("jJeEAaF")
    assert study(BEATS, files="*.hea", events=events, classes=CLASSES).cut("a")[2] == [*"NSNVSS", None]


@pytest.mark.parametrize("form", ["binary", "printed", "table"])
@pytest.mark.parametrize("segments", [BEATS, {"seconds": 0.4}])
@pytest.mark.parametrize("listed", ["A", "[A-C]"])
def test_a_class_does_not_take_the_other_case_where_its_own_is_absent(study, record, form, segments, listed):
    record("upper", beats("NANANAN"), form)
    events = record("lower", beats("NaNaNaN"), form)
    settings = study(segments, files="*.hea", events=events, classes={"normal": "N", "atrial": listed})
    assert "atrial" in settings.cut("upper")[2]
    assert set(settings.cut("lower")[2]) == {"normal", None}


def test_a_class_whose_code_no_record_has_is_refused(study, record):
    events = record("a", beats("NaNaNaN"))
    with pytest.raises(InputError, match="'A', which no record has"):
        study(BEATS, events=events, classes={"normal": "N", "atrial": "A"}).layout()


def test_the_question_mark_is_a_code_and_no_glob(study, record):
    events = record("a", beats("NFQNNNN"))
    assert study(BEATS, events=events, classes={"N": "N", "Q": ["Q", "?"]}).cut("a")[2][:3] == [
        "N",
        None,
        "Q",
    ]


@pytest.mark.parametrize("form", ["binary", "printed"])
def test_notes_match_in_any_case(study, record, form):
    events = record("a", [(1, '"', "W"), (4 * RATE, '"', "Seizure")], form)
    classes = {"wake": "w", "ictal": "seizure"}
    assert study({"seconds": 4}, events=events, classes=classes).cut("a")[2] == ["wake", "ictal"]


@pytest.mark.parametrize("segments", [BEATS, {"seconds": 1}])
def test_stages_in_a_table_match_in_any_case(study, record, segments):
    events = record("a", [(at * RATE, "N" if at < 4 else "R", "") for at in range(8)], "table")
    labels = study(segments, files="*.hea", events=events, classes={"nrem": "n", "rem": "r"}).cut("a")[2]
    assert (labels[0], labels[-1], set(labels)) == ("nrem", "rem", {"nrem", "rem"})


def test_whole_records_keep_the_letters_that_the_classes_tell_apart(study, write):
    write("labels.csv", "record,label\n1,j\n2,J\n3,j\n4,a\n")
    for name in "1234":
        write(f"{name}.txt")
    entries = study(table="labels.csv", classes={"N": "j", "S": ["J", "A"]}).entries
    assert {name: entry.columns["label"] for name, entry in entries.items()} == {"1": "N", "2": "S", "3": "N"}


@pytest.mark.parametrize("form", ["binary", "printed"])
@pytest.mark.parametrize("detected", [False, True])
def test_each_beat_takes_its_own_code(study, record, form, detected):
    marks = beats("NVAFNVN")
    marks[2] = (SAMPLES[2], "A", "checked")
    marks += [(SAMPLES[0], "+", "(N"), (SAMPLES[1] + 2, "+", "(B"), (SAMPLES[4] + 5, "~", "")]
    events = record("a", marks, form)

    def labels(classes, **more):
        return study(BEATS, beats={} if detected else events, events=events | more, classes=classes).cut("a")[
            2
        ]

    assert labels({}) == list("NVAFNVN")
    assert labels(CLASSES) == [*"NVS", None, *"NVN"]
    assert labels({}, only=["V", "A"]) == [None, "V", "A", None, None, "V", None]
    assert labels({"V": "V"}, background="other") == ["other", "V", "other", "other", "other", "V", "other"]
    assert labels({"sinus": "(N", "bigeminy": "(b"}, only="(*") == ["sinus"] + ["bigeminy"] * 6


def test_codes_of_epochs_label_all_their_beats(study, record):
    events = record("a", [(0, "N", ""), (4 * RATE, "A", "")]) | {"seconds": 4}
    assert study(BEATS, events=events).cut("a")[2] == list("NNNNAAA")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"header": ""},
        {"header": "      Time   Sample #  Type  Sub Chan  Num\tAux\n", "time": lambda _: "[23:59:59.000]"},
        {"header": "", "time": lambda _: "[23:59:59.000 19/01/1989]"},
    ],
)
@pytest.mark.parametrize(("suffix", "encoding"), [("an", "ascii"), ("txt", "utf-16"), ("csv", "utf-8-sig")])
def test_ways_in_which_rdann_prints(study, record, write, options, suffix, encoding):
    record("a")
    text = rdann([(1, '"', "4 LA LA"), (500, "V", "")], **options)
    write(f"a.{suffix}", text.replace("\n", "\r\n").encode(encoding))
    events = study(events={"file": f"{{record}}.{suffix}", "seconds": 2}).facts()["a"].events
    assert events == [(0.004, 2, "4 LA LA"), (2, 2, "V")]


def test_rdann_in_seconds_minutes_and_hours(study, record, write):
    record("a")
    header = "  Seconds   Minutes     Hours  Type  Sub Chan  Num\tAux\n"
    write("a.an", header + "    3.000   0.05000 0.0008333     +    0    0    0\t(AFIB\n")
    assert study(events={"file": "{record}.an"}).facts()["a"].events == [(3, 5, "(AFIB")]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rdann(beats("NNNNNNN")) + "    0:07.0", "Line 10 of a.an is not as rdann prints it"),
        (rdann([(360, "N", "")], time=lambda _: "0:01.000"), "does not fit the rate of 250 Hz"),
        (ann2rr(SAMPLES) + "0:07.000\tN\t0.8", "Line 9 of a.an is not as ann2rr prints it"),
        ("[23:07:00.076]\tN\t0.860\tN\t[23:07:00.936]\n", "times of day"),
    ],
    ids=range(4),
)
def test_printed_files_that_cannot_be_used(study, record, write, text, words):
    record("a")
    write("a.an", text)
    with pytest.raises(InputError, match=words):
        study({"rr": True}, beats={"file": "{record}.an"}).facts()


def test_printed_beats_give_the_series_of_the_binary_ones(study, record, write):
    marks = [(20, "~", ""), *beats("NNNVNNN")]
    expected = study({"rr": True}, beats=record("a", marks)).series().values
    for text in (rdann(marks), ann2rr(SAMPLES)):
        write("a.rr", text)
        found = study({"rr": True}, beats={"file": "{record}.rr"}).series().values
        np.testing.assert_allclose(found, expected)
        for source in ({}, {"file": "{record}.rr"}):
            alone = study({"rr": True}, files="a.rr", beats=source).series().values
            np.testing.assert_allclose(alone, expected[:, : alone.shape[1]])


def test_beats_come_from_the_first_file_that_exists_or_else_from_the_ecg(study, record, write):
    for name in "abc":
        record(name)
    write("a.one", ann2rr(SAMPLES[:4]))
    for name in "ab":
        write(f"{name}.rr", ann2rr(SAMPLES[:6]))
    files = {"file": ["{record}.one", "{record}.rr"]}
    settings = study(BEATS, beats=files | {"channel": "ECG"})
    assert {name: len(settings.cut(name)[0]) for name in settings.entries} == {"a": 3, "b": 5, "c": 7}
    settings = study(BEATS, beats=files)
    with pytest.raises(InputError, match="set `channel`"):
        api.survey(settings.entries["c"], settings.archive, settings.segments)


@pytest.mark.parametrize("start", ["1:05:30 20/7/89", "1989"])
def test_the_start_in_a_header_is_not_read(study, record, tmp_path, start):
    record("a")
    header = tmp_path / "a.hea"
    header.write_text("# a comment\n" + header.read_text().replace("\n", f" {start}\n", 1))
    assert study().facts()["a"].seconds == 8
