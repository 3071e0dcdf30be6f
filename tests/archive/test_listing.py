import os
import pickle

import pytest

from tfpipe.archive import ArchiveSettings, find, find_paths
from tfpipe.core.errors import InputError

TABLE = "record,subject,label\na,007,épi\nb,7,normal\nc,012,normal\n"
JOINED = {
    "a": {"subject": "007", "label": "épi"},
    "b": {"subject": "7", "label": "normal"},
    "c": {"subject": "012", "label": "normal"},
}


def columns(settings):
    return {name: entry.columns for name, entry in settings.entries.items()}


@pytest.fixture
def three(write):
    for name in "abc":
        write(f"{name}.txt")


def test_patterns_ignore_case_and_make_columns(study, write):
    for path in ("Ill/s1_x_2.TXT", "ill/s2_y.txt", "ill/s3_y.txt", "ill/deep/s4_y.txt", "ill/s5_old.txt"):
        write(path)
    assert columns(study(files="{Label}/{subject}_{site}.txt", exclude="*_old.*")) == {
        "Ill/s1_x_2": {"label": "ill", "subject": "s1", "site": "x_2"},
        "ill/s2_y": {"label": "ill", "subject": "s2", "site": "y"},
        "ill/s3_y": {"label": "ill", "subject": "s3", "site": "y"},
    }
    assert list(study(files=["**/s[!1-3]_y.txt", "ILL\\s2*"]).entries) == ["ill/deep/s4_y", "ill/s2_y"]


def test_hidden_files_and_outputs_are_never_recordings(study, write, tmp_path):
    for path in (
        *("a.txt", "x/b.txt", "x/summary.json", "._a.txt", ".git/c.txt", "README.txt", "notes.pdf"),
        *(
            "out/results.csv",
            "out/model.tfpipe",
            "out/more.csv",
            "cubes.zarr/d.txt",
            "results.csv",
            "model.tfpipe",
        ),
    ):
        write(path)
    (tmp_path / "x/loop").symlink_to(tmp_path)
    (tmp_path / "gone.txt").symlink_to(tmp_path / "nowhere")
    listing = find(study().archive)
    assert [entry.name for entry in listing.entries] == ["a", "x/b"]
    assert [name for name, _ in listing.skipped] == ["gone"]
    assert pickle.loads(pickle.dumps(listing)) == listing


def test_the_signature_follows_every_file_that_is_read(study, write):
    path = write("a.txt")
    settings = study(files="*.txt", events={"file": "{record}.tsv"})
    seen = [settings.entries["a"].signature]
    assert settings.entries["a"].signature in seen
    status = path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        write("a.txt", "4\n3\n2\n1\n")
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    seen.append(settings.entries["a"].signature)
    write("a.tsv", "onset\tlabel\n0\tx\n")
    seen.append(settings.entries["a"].signature)
    seen.append(study(files="*.txt", events={"file": "{record}.tsv", "seconds": 2}).entries["a"].signature)
    assert len(set(seen)) == 4


@pytest.mark.usefixtures("three")
@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " , "),
        "Study of 2020, ward 4\n\n" + TABLE.replace("\n", "\n,,\n"),
        TABLE.replace("record,subject,label", "File Name,Participant_ID,LABEL").replace("a,", "A.TXT,"),
    ],
    ids=range(9),
)
def test_ways_to_save_one_table(study, write, content):
    write("labels.csv", content)
    assert columns(study(table="Labels.csv")) == JOINED


@pytest.mark.usefixtures("three")
def test_xlsx_beside_the_study_file(study, tmp_path_factory):
    from openpyxl import Workbook

    book = Workbook()
    folder = tmp_path_factory.mktemp("study")
    for row in (
        ["Title"],
        [],
        ["EEG", "Who", "Dx"],
        ["a", "007", "épi"],
        ["b", 7.0, "normal"],
        ["c", 12, "normal"],
    ):
        book.active.append(row)
    book.active["B6"].number_format = "000"
    book.save(folder / "t.xlsx")
    assert (
        columns(study(table="t.xlsx", study_folder=str(folder), columns={"subject": "who", "label": "DX"}))
        == JOINED
    )


def test_the_table_of_a_site_that_is_left_out_is_passed_over(study, write):
    for site in "ab":
        write(f"{site}/{site}1.txt", "1\n2\n")
        write(f"{site}/t.csv", f"record,label\n{site}1,ill\n")
    archive = study(files="*/*.txt", table="*/t.csv", exclude="a").archive
    listing = find(archive)
    assert [entry.columns for entry in listing.entries] == [{"label": "ill"}]
    assert listing.notes == ["These tables name none of the study's recordings: a/t.csv."]
    write("a/t.csv", "record,label\nmisspelt,ill\n")
    with pytest.raises(InputError, match=r"No row of a/t\.csv fits"):
        find(archive.model_copy(update={"exclude": ()}))


@pytest.mark.usefixtures("three")
def test_a_table_without_a_header_and_what_does_not_join(study, write):
    write("t.csv", "z,ill\na,well\nb,ill\n")
    listing = find(study(table="t.csv").archive)
    assert [entry.columns for entry in listing.entries] == [{"label": "well"}, {"label": "ill"}, {}]
    assert listing.notes == [
        "Rows of t.csv that have no file (1): z.",
        "Files that have no row in the table (1): c.",
    ]


@pytest.mark.usefixtures("three")
def test_rows_that_disagree_skip_their_record(study, write):
    write("t.csv", TABLE + "a,007,normal\nb,7,Normal\n")
    listing = find(study(table="t.csv").archive)
    assert [entry.name for entry in listing.entries] == ["b", "c"]
    assert "'épi' and 'normal'" in dict(listing.skipped)["a"]


def test_a_table_of_subjects_some_with_two_ids(study, write):
    for name in ("1_x", "1_y", "2_x", "3_x"):
        write(f"{name}.txt")
    write("t.csv", "Patient ID,Murmur,Other,Age\n1,yes,3.0,4\n2,no,nan,5\n3,yes,1.0,6\n")
    found = columns(
        study(files="{subject}_*.txt", table="t.csv", columns={"label": "Murmur", "same_as": "Other"})
    )
    assert [(row["subject"], row["label"], row["Age"]) for row in found.values()] == [
        *[("1", "yes", "4")] * 2,
        ("2", "no", "5"),
        ("1", "yes", "6"),
    ]


def test_each_folder_may_have_its_table(study, write):
    for site, label in (("x", "ill"), ("y", "well")):
        write(f"{site}/a.txt")
        write(f"{site}/t.csv", f"record,label\na,{label}\n")
    assert columns(study(table="*/t.csv")) == {"x/a": {"label": "ill"}, "y/a": {"label": "well"}}


def test_classes_pick_and_merge(study, write):
    for label in ("A", "B", "1", "rest"):
        write(f"{label}/x.txt")
    listing = find(study(files="{label}/*", classes={"letters": ["a", "B"], "digits": 1}).archive)
    assert [entry.columns["label"] for entry in listing.entries] == ["digits", "letters", "letters"]
    assert [entry.name for entry in listing.left_out] == ["rest/x"]


@pytest.mark.parametrize(
    ("archive", "words"),
    [
        ({"root": "absent-folder"}, "does not exist"),
        ({"files": "*.edf"}, "1 like ictal/a.txt"),
        ({"files": "*.{edf,bdf}"}, "list of patterns"),
        ({"files": "{label}/*.txt", "classes": {"x": ["ictl"]}}, "Did you mean 'ictal'"),
        ({"classes": {"x": ["ab"], "y": ["AB"]}}, "in both"),
        ({"classes": {"x": ["a"], "y": ["a"]}}, "in both"),
        ({"same_subject": [["1", "2"]]}, "needs subjects"),
        ({"table": "labels.csv"}, "Tables under the root: t.csv"),
        ({"table": "t.csv"}, "No row of t.csv fits a file"),
        ({"table": "t.csv", "columns": {"label": "diagnoses"}}, "Did you mean 'diagnosis'"),
        ({"events": {"file": "{recrod}.tsv"}}, "Did you mean 'record'"),
        ({"format": "edff"}, "Did you mean 'edf'"),
    ],
)
def test_studies_that_cannot_work(study, write, archive, words):
    write("ictal/a.txt")
    write("t.csv", "record,diagnosis\nq,ill\n")
    with pytest.raises(InputError, match=words):
        find(study(**archive).archive)


def test_new_recordings_need_no_folders_tables_or_events(write, tmp_path):
    for path in ("new/a.txt", "new/deep/b.txt", "new/notes.csv", "other/a.txt", "other/c.csv"):
        write(path)
    archive = ArchiveSettings.parse(
        {
            "root": "gone",
            "files": "{label}/{subject}_*.txt",
            "table": "gone.csv",
            "events": {"file": "{record}.tsv"},
        }
    )
    given = [str(tmp_path / path) for path in ("new", "other/a.txt", "other/c.csv", "new/a.txt")]
    names = [entry.name.removeprefix(f"{tmp_path}/") for entry in find_paths(given, archive).entries]
    assert names == ["new/a.txt", "other/a.txt", "c", "deep/b"]
    with pytest.raises(InputError, match="does not exist"):
        find_paths([str(tmp_path / "absent.txt")], archive)


def test_settings_round_trip_and_reading_ignores_labels(study):
    archive = study(table="t.csv", classes={"a": [1]}, events={"onset": 2}, beats={"channel": "II"}).archive
    assert ArchiveSettings.parse(archive.model_dump(mode="json")) == archive
    assert archive.reading() == study(root="elsewhere", beats={"channel": "II"}).archive.reading()
    assert archive.reading() != study().archive.reading()
