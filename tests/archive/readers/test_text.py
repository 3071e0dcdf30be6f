import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfpipe.core.errors import InputError
from tfpipe.formats.numbers import plain_column
from tfpipe.io.text import decode

VALUES = np.random.default_rng(0).integers(-90_000, 90_000, (2, 50)) / 100
CLEAN = "time,Fp1 (µV),Réf\n" + "".join(f"{n / 250},{a},{b}\n" for n, (a, b) in enumerate(VALUES.T))
ROWS = CLEAN.splitlines()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Export of 3 May, ward 4\n\n" + CLEAN + "\n,,\n",
        "Export,,\n" + "\n\n".join(ROWS),
        "# " + CLEAN,
        "\n".join(
            ",".join(f'"{cell}"' for cell in row.replace(",", ";").replace(".", ",").split(";"))
            for row in ROWS
        ),
        "time,Fp1,Réf\ns,uV,\n" + "\n".join(ROWS[1:]),
        "\n".join(f"{index - 1 if index else ''},{row},note" for index, row in enumerate(ROWS)),
        "Time [ms],Fp1 (uV),Réf\n" + "".join(f"{4 * n},{a},{b}\n" for n, (a, b) in enumerate(VALUES.T)),
        "stamp,Fp1 (uV),Réf\n"
        + "".join(f"2020-01-01 10:00:00.{4 * n:03},{a},{b}\n" for n, (a, b) in enumerate(VALUES.T)),
    ],
    ids=range(18),
)
def test_ways_to_save_one_recording(study, write, content):
    write("a.csv", content)
    assert study().channels() == [("Fp1", 250, "uV"), ("Réf", 250, "")]
    np.testing.assert_array_equal(study().series().values, VALUES)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\r\n-2\r\n\r\n3", [[1, -2, 3]]),
        ("Patient Erika, ward 4\n1.5\n-2\n3e0\n", [[1.5, -2, 3]]),
        ("1,05\n-2,5\n3,25\n", [[1.05, -2.5, 3.25]]),
        ("ecg\n1,5\n-2,5\n3,25\n", [[1.5, -2.5, 3.25]]),
        ("a,b\n1,5\n-2,5\n3,25\n", [[1, -2, 3], [5, 5, 25]]),
        ("1,5\n-2,-5\n3,25\n", [[1, -2, 3], [5, -5, 25]]),
        ("  1,5  2,5\n -3,5  4\n 0  1\n", [[1.5, -3.5, 0], [2.5, 4, 1]]),
        ("a,b\n#DIV/0!,2\n1,3\n#NUM!,1\n4,-5\n", [[1, 1, 2.5, 4], [2, 3, 1, -5]]),
        ("1\nNA\n3\n", [[1, 2, 3]]),
        ("ecg\nn/a\n1\n3\n", [[1, 1, 3]]),
        ("a,b\n-,-\n1,2\n3,-1\n", [[1, 3], [2, -1]]),
        ("t,a\n,5\n0.01,2\n,3\n0.03,4\n0.04,1\n", [[5, 2, 3, 4, 1]]),
        ('"1,234.5"\n"-2.5"\n3\n', [[1234.5, -2.5, 3]]),
        ("0,1\n0.5,2.5\n0.1,3.5\n", [[0.5, 0.1], [2.5, 3.5]]),
        (" ".join(map(str, range(100))), [list(range(100))]),
    ],
)
def test_plain_numbers(study, write, content, expected):
    write("a.txt", content)
    assert study(sample_rate=100).series().values.tolist() == expected
    assert b"Erika" not in study(sample_rate=100).facts()["a"].encode()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,5\n2,5\n3,25\n", "decimal comma"),
        ("985\n1.114\n1.020\n", "decimals or thousands"),
        ("1\n2\n3\nlead off\n4\n", "Line 4, column 1"),
        ("a,b\nabout 1,2\n1,3\n4,-5\n", "Line 2, column 1"),
        ("a,b\n1.5,2 mV\n1,3 mV\n", "unit in every cell"),
        ("1\n2\n3-4\n5\n", "Line 3"),
        ("1 2\n3 1\n4\n5 0\n", "Line 3 has 1 values"),
        ("a;b\n1;2\n3;1\n4;1;7\n5;0\n", "Line 4 has 3 values"),
        ("time,a\n" + "".join(f"{n % 30 / 100},{n}\n" for n in range(60)), "goes backwards"),
    ],
)
def test_what_could_be_misread_is_refused(study, write, content, words):
    write("a.txt", content)
    with pytest.raises(InputError, match=words):
        study(sample_rate=100).facts()


def test_the_study_settles_a_comma(study, write):
    write("a.txt", "1,5\n3,5\n2,25\n")
    assert study(sample_rate=1, decimal=",").series().values.tolist() == [[1.5, 3.5, 2.25]]
    assert study(sample_rate=1, decimal=".").series().values.tolist() == [[1, 3, 2], [5, 5, 25]]


def test_a_jump_in_the_time_column_is_a_break(study, write):
    times = np.r_[0:700, 1024:2048] / 256
    write("a.csv", "t,x\n" + "".join(f"{time:.3f},{time}\n" for time in times))
    starts, signals, _ = study({"seconds": 1}).cut("a")
    assert starts.tolist() == signals[:, 0, 0].tolist() == [0, 1, 4, 5, 6, 7]
    assert signals.shape[2] == 256


def test_many_rows_of_empty_cells_are_a_gap(study, write):
    write("a.csv", "a,b\n" + "1,2\n2,1\n" * 50 + ",\n" * 100 + "1,2\n2,1\n" * 50)
    assert study({"seconds": 1}, sample_rate=100).cut("a")[0].tolist() == [0, 2]


def test_a_long_file_is_parsed_in_blocks(study, tmp_path, monkeypatch):
    monkeypatch.setattr("tfpipe.formats.delimited.BLOCK_BYTES", 1000)
    monkeypatch.setattr("tfpipe.formats.numbers.BLOCK_CHARACTERS", 5000)
    values = np.random.default_rng(0).normal(size=(3, 4000))
    np.savetxt(tmp_path / "a.txt", values.T)
    np.testing.assert_array_equal(study(sample_rate=100).series().values, values)


@given(st.lists(st.text("0123456789-", min_size=1, max_size=4), min_size=1, max_size=5))
def test_the_fast_path_reads_what_float_reads_or_nothing(lines):
    try:
        expected = [float(line) for line in lines]
    except ValueError:
        expected = None
    found = plain_column("\n".join(lines).encode())
    assert (found and (found[0], found[1]().tolist())) == (expected and (len(expected), expected))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('root = "Größe – café"\n', "cp1252"),
        (
            "запись,метка\n1,здоровый человек\n2,Приступ эпилепсии во сне, записанный ночью в отделении\n",
            "cp1251",
        ),
        ("a = 1\n", "utf-16-le"),
        ("é = 1\n", "utf-32"),
    ],
)
def test_decode(text, encoding):
    assert decode(text.replace("\n", "\r\n").encode(encoding), "study.toml") == text


def test_a_code_page_can_be_named():
    assert decode("Dvořák".encode("cp1250"), "a.csv", "cp1250") == "Dvořák"


def test_a_stray_byte_does_not_garble_the_rest():
    with pytest.raises(InputError, match=r"Line 2 of a\.csv"):
        decode("épi,tâche,Größe\n".encode() + b"caf\xe9\n", "a.csv")


def test_a_named_column_without_values_is_said_to_be_no_channel(study, write):
    write("a.csv", "Fp1,Cz,Pz\n" + "".join(f"{n % 7},,{n % 5}\n" for n in range(40)))
    archive = study(sample_rate=10)
    assert [name for name, _, _ in archive.channels()] == ["Fp1", "Pz"]
    assert "column 2 is empty" in archive.said()
