import tomllib

import pytest

from tfpipe.archive import describe_folder
from tfpipe.core.errors import InputError


@pytest.fixture
def proposed(study, tmp_path):
    def read():
        text = describe_folder(str(tmp_path))
        assert "Erika" not in text
        tables = tomllib.loads(text)
        return study(tables["segments"], **tables["archive"])

    return read


def test_folders_subjects_and_mixed_rates(proposed, write_edf):
    for index in range(6):
        write_edf(
            f"{'ill' if index % 2 else 'well'}/sub-{index}_eeg.edf", rates=100 * (1 + index // 4), seconds=200
        )
    settings = proposed()
    layout, skipped = settings.layout()
    assert (layout.kind, layout.sample_rate, skipped) == ("window", 100, [])
    assert settings.entries["ill/sub-1_eeg"].columns == {"label": "ill", "subject": "sub-1"}


def test_a_table_with_the_users_own_headings(proposed, write, write_edf):
    for index in range(4):
        write_edf(f"r{index}.edf")
    write(
        "list.csv",
        "EEG;Sex;Patient;Befund\n"
        + "".join(f"r{n}.edf;{'fm'[n // 2]};0{n};{'xy'[n % 2]}\n" for n in range(4)),
    )
    assert proposed().entries["r1"].columns == {"Sex": "f", "subject": "01", "label": "y"}


def test_events_beside_the_recordings(proposed, write, write_edf):
    for index in range(3):
        write_edf(f"sub-{index}/eeg/sub-{index}_task-a_eeg.edf")
        write(
            f"sub-{index}/eeg/sub-{index}_task-a_events.tsv",
            "onset\tduration\ttrial_type\n0\t10\tx\n10\t10\ty\n",
        )
    assert proposed().cut("sub-1/eeg/sub-1_task-a_eeg")[2] == ["x", "y"]


def test_annotations_inside_the_recordings(proposed, write_edf):
    write_edf("a.edf", notes=[(0, 10, "Erika sleeps"), (10, 10, "awake")])
    assert proposed().cut("a")[2] == ["Erika sleeps", "awake"]


def test_a_folder_without_recordings(write, tmp_path):
    write("a.pdf")
    with pytest.raises(InputError, match=r"1 like a\.pdf"):
        describe_folder(str(tmp_path))
    write("a.txt", "1,5\n2,5\n" * 50)
    with pytest.raises(InputError, match="decimal comma"):
        describe_folder(str(tmp_path))


def test_without_a_rate_none_is_invented(study, write, tmp_path):
    for index in range(4):
        write(f"{'ab'[index % 2]}/{index}.txt", "1\n5\n2\n" * 100)
    text = describe_folder(str(tmp_path))
    assert "sample_rate" not in tomllib.loads(text)["archive"]
    assert "does not run yet" in text
    assert tomllib.loads(describe_folder(str(tmp_path), 128))["archive"]["sample_rate"] == 128


def test_a_table_with_other_folders_beside_a_list_of_checksums(proposed, write, write_edf):
    for index in range(4):
        write_edf(f"A0000{index}.edf")
    write("SHA256SUMS.txt", "".join(f"{'ab'[n % 2] * 64} A0000{n}.edf\n" for n in range(4)))
    write("REFERENCE.csv", "".join(f"A00/A0000{n},{'NA'[n // 2]}\n" for n in range(4)))
    assert [entry.columns["label"] for entry in proposed().entries.values()] == list("NNAA")


def test_a_table_of_patients_is_no_recording(write, tmp_path):
    write("patients.csv", "id,age,weight\n" + "".join(f"{n},{20 + n % 7},{60 + n % 11}\n" for n in range(50)))
    write("p1.unknown")
    with pytest.raises(InputError, match="No recording in"):
        describe_folder(str(tmp_path))


def test_mixed_references_get_a_montage_and_the_ecg_is_left_out(proposed, write_edf):
    for index, reference in enumerate(["REF", "LE"] * 2):
        write_edf(f"r{index}.edf", [f"EEG {name}-{reference}" for name in ("C3", "C4", "CZ", "EKG1")])
    assert proposed().layout()[0].averaged == proposed().layout()[0].channels == ("C3", "C4", "Cz")


def test_a_bids_folder(proposed, write, write_edf):
    write("dataset_description.json", "{}")
    for person in range(2):
        for task in ("rest", "sums"):
            write_edf(f"sub-{person}/eeg/sub-{person}_task-{task}_eeg.edf")
    assert [entry.columns["label"] for entry in proposed().entries.values()] == ["rest", "sums"] * 2
