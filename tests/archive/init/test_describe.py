import tomllib

import pytest

from tfpipe.archive import describe_folder
from tfpipe.errors import InputError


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
