import errno
import json
import zipfile

import numpy as np
import pytest

import tfpipe
from tests import simulated
from tests.mishaps import failing
from tfpipe.archive import choose_layout, cut, find, survey
from tfpipe.io.faults import resuming, with_retries
from tfpipe.io.tree import list_tree
from tfpipe.workflow.study_file import load_study


def test_a_passing_fault_is_retried_even_when_a_reader_calls_it_damage_and_others_are_not():
    attempts = []

    def read(number):
        attempts.append(number)
        try:
            raise OSError(number, "trouble")
        except OSError:
            raise tfpipe.InputError("It is damaged.") from None

    with failing(lambda *_: False):
        with pytest.raises(OSError, match="trouble"):
            with_retries(lambda: read(errno.ESTALE))
        with pytest.raises(tfpipe.InputError):
            with_retries(lambda: read(errno.EINVAL))
    assert attempts == [errno.ESTALE] * 4 + [errno.EINVAL]


def test_reading_goes_on_where_it_was():
    faults = {2, 4}

    def items():
        for number in range(6):
            if number in faults:
                faults.remove(number)
                raise OSError(errno.EIO, "trouble")
            yield number

    assert list(resuming(items)) == list(range(6))


def test_a_recording_is_read_whole_although_every_other_opening_fails(tmp_path):
    study = load_study(simulated.archive(tmp_path, subjects=1))
    entry, opened = find(study.archive).entries[0], []
    with failing(
        lambda call, path: path == entry.file.path and len(opened) in (0, 5) and not opened.append(0)
    ):
        facts = survey(entry, study.archive, study.segments)
        assert opened
        opened += [0] * (5 - len(opened))
        layout, _ = choose_layout({"": facts}, study.archive, study.segments)
        (batch,) = cut(entry, study.archive, study.segments, layout)
    assert len(opened) == 6
    np.testing.assert_array_equal(batch.signals[0, 0], np.loadtxt(entry.file.path))


@pytest.mark.parametrize("zipped", [False, True])
def test_a_recorders_report_hides_nothing_and_tfpipes_own_results_are_named(tmp_path, zipped):
    files = {
        "bed/report.html": "",
        "bed/results.csv": "",
        "bed/summary.json": json.dumps({"device": "x", "versions": {"firmware": 3}}),
        "bed/night.edf": "",
        "ours/summary.json": json.dumps({"versions": {"tfpipe": "0.1.0"}}),
        "ours/parameters.csv": "",
    }
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
        archive.extractall(tmp_path / "all")
    tree = list_tree(str(tmp_path / ("all.zip" if zipped else "all")))
    assert (tree.paths, tree.outputs) == (sorted(name for name in files if name[0] == "b"), ["ours/"])


def test_predict_names_a_folder_that_it_cannot_read(tmp_path):
    simulated.archive(tmp_path, subjects=1)
    with failing(lambda call, path: call == "scandir" and path.endswith("fast"), errno.EACCES):
        table = tfpipe.predict(simulated.PROJECT / "tests/formats/model-1.tfpipe", tmp_path / "archive")
    assert (len(table), list(table.attrs["skipped"])) == (2, ["fast/"])
    assert "Permission denied" in table.attrs["skipped"]["fast/"]
