"""EDF, WAV and WFDB files that depart from their standards, as published ones do."""

import os
import struct

import numpy as np
import pytest
import wfdb

from tfpipe.archive import find
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations.wfdb import read_annotations
from tfpipe.io.files import local_file
from tfpipe.io.watchdog import watched

COUNTS = np.random.default_rng(0).integers(-99, 99, 64).astype("<i2")


def edf(signals, records, count=4):
    """`signals` are (label, digital minimum, digital maximum, samples in a record)."""
    fields = [
        [name, "", "uV", low and "-32768", high and "32767", low, high, "", n, ""]
        for name, low, high, n in signals
    ]
    start = ["0", "", "", "04.03.21", "22.00.00", 256 * (len(signals) + 1), "", count, 1, len(signals)]
    text = "".join(
        str(value).ljust(size) for value, size in zip(start, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True)
    )
    sizes = enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32))
    return (
        text + "".join(str(own[place]).ljust(size) for place, size in sizes for own in fields)
    ).encode() + b"".join(records)


C3 = ("C3", "-32768", "32767", 16)
RECORDS = [part.tobytes() for part in np.split(COUNTS, 4)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (edf([("C3", "-32768.0", "32767,00", 16)], RECORDS), ""),
        (edf([C3, ("Off", "-32768", "32767", 0)], RECORDS), "without samples are passed over (Off)"),
        (edf([C3, ("Spare", "", "", 16)], [record * 2 for record in RECORDS]), "read as counts (Spare)"),
        (
            edf([C3], [*RECORDS, b"x" * 70]),
            "!a: It holds 2 data records more than its header counts. They end",
        ),
        (edf([C3], RECORDS, count=1), "They are read too"),
        (edf([C3], RECORDS, count=9), "!a: It is cut short: 4 of the 9"),
    ],
    ids=range(6),
)
def test_edf(study, write, content, words):
    write("a.edf", content)
    assert study(channels="C3").series().values.tolist() == [COUNTS.tolist()]
    assert words in study(channels="C3").said()


def test_a_bad_edf_field_is_named(study, write):
    write("a.edf", edf([("C3", "low", "32767", 16)], RECORDS))
    with pytest.raises(InputError, match="'low' for the digital minimum of C3"):
        study().facts()


def test_annotation_lists_without_a_nul_between_them(study, write):
    lists = [
        b"+0\x14\x14",
        b"+1\x14\x14+1.5\x152\x14seizure\x14",
        b"+2\x14\x14+2.25\x14+1\x14",
        b"+3\x14\x14\0+3\x14+5\x14",
    ]
    records = [record + notes.ljust(32, b"\0") for record, notes in zip(RECORDS, lists, strict=True)]
    write("a.edf", edf([C3, ("EDF Annotations", "-32768", "32767", 16)], records))
    assert study(events={}).facts()["a"].events == [(1.5, 2, "seizure"), (2.25, 0.75, "+1"), (3, 1, "+5")]


@pytest.mark.parametrize(
    ("size", "words"), [(0, "the size 0"), (2**32 - 1, ""), (1000, "!a: It is cut short")]
)
def test_a_wav_whose_size_was_never_written(study, write, size, words):
    head = b"RIFF\0\0\0\0WAVEfmt " + struct.pack("<IHHIIHH4sI", 16, 1, 1, 2000, 4000, 2, 16, b"data", size)
    write("a.wav", head + COUNTS.tobytes())
    assert study().series().values.tolist() == [(COUNTS / 32768).tolist()]
    assert words in study().said()


@pytest.mark.parametrize(
    ("header", "channel"),
    [
        *(
            (f"{line}\na.dat 16 1000/mV 16 0 0 0 0 I", ("I", 100, "mV"))
            for line in (
                "a.mat 1 100 64 05-May-2020 09:49:17",
                "a 1 100 64 2006",
                "a 1 1e2 64 10:00:00 1/2/199",
                "a 1 100 0",
            )
        ),
        ("old/a 1 100 64\nold/a.dat 16 1000/mV 16 0 0 0 0 I", ("I", 100, "mV")),
        ("a 1 100 64\na.dat 16 1E3/µV 16 0 0 0 0 Dérivation I", ("Dérivation I", 100, "uV")),
        ("a 1 100 64\na.dat 16 1000,0(0)/µV 16 0 0 0 0 I".encode("latin-1"), ("I", 100, "uV")),
        ("a\t1\t100\t64\r\na.dat\t16\t+1000./°C\t16\t0\t0\t0\t0\tSkin\r\n", ("Skin", 100, "°C")),
        ("a 1 100 64\na.dat 16 1000/mm Hg 16 0 0 0 0 ABP", ("ABP", 100, "mm Hg")),
        ("a 1 100 64\na.dat 16 1000/a.u. 16 0 Pulse", ("Pulse", 100, "a.u.")),
    ],
    ids=range(10),
)
def test_wfdb_headers(study, write, header, channel):
    write("a.hea", header)
    write("a.dat", COUNTS.tobytes())
    assert study().channels() == [channel]
    np.testing.assert_allclose(study().series().values, [COUNTS / 1000])


def test_a_bad_wfdb_line_is_named(study, write):
    write("a.hea", "# a note\na 1 100 64\na.dat 16 1000x/mV 16\n")
    with pytest.raises(InputError, match="Line 3 of the WFDB header"):
        study().facts()


def test_wfdb_annotations_are_those_that_the_package_wrote(tmp_path):
    random = np.random.default_rng(0)
    samples = np.cumsum(random.choice([1, 300, 1023, 1024, 200_000], 300))
    codes = random.choice(list("NLRaVFJASEj/Q~|sT*D=pB^t+u?![]en@xf()r"), 300).tolist()
    notes = random.choice(["", "(AFIB", "odd"], 300).tolist()
    extras = {key: random.integers(0, 3, 300) for key in ("subtype", "chan", "num")}
    wfdb.wrann("a", "atr", samples, codes, aux_note=notes, fs=500, write_dir=str(tmp_path), **extras)
    expected = [
        (at / 500, None, note or code, code) for at, note, code in zip(samples, notes, codes, strict=True)
    ]
    assert read_annotations(local_file(str(tmp_path / "a.atr")), 100) == expected


def noted(samples, text):
    return struct.pack("<HH", 22 << 10 | samples, 63 << 10 | len(text)) + text + b"\0" * (len(text) % 2)


def test_notes_at_sample_0_neither_hang_nor_get_lost(study, write):
    write("a.txt", "1\n2\n" * 600)
    write(
        "a.st",
        noted(0, b"## scored twice") + noted(0, b"W") + noted(300, b"N1") + noted(300, b"N2") + b"\0\0",
    )
    settings = study({"seconds": 30}, sample_rate=10, events={"file": "{record}.st"})
    assert settings.cut("a")[2] == ["W", "N1", "N2", "N2"]
    write("a.st", np.random.default_rng(0).bytes(2000))
    with pytest.raises(InputError, match="neither text nor a sound WFDB"):
        settings.facts()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_does_not_hang(study, tmp_path):
    os.mkfifo(tmp_path / "a.hea")
    assert len(find(study().archive).entries) == 1
    with pytest.raises(InputError, match="empty"):
        study().facts()


def test_an_endless_loop_is_ended(monkeypatch):
    def loop():
        with watched("a.dat", 0):
            while True:
                sum(range(100))

    monkeypatch.setattr("tfpipe.io.watchdog.LEAST_SECONDS", 0.05)
    with pytest.raises(InputError, match=r"Reading a\.dat did not end"):
        loop()
