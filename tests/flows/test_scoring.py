"""What a scheduled scoring run does: score only what its table does not hold yet."""

from dataclasses import replace

import pytest

from tests.cluster.support import record
from tfpipe.model.file import encode_model, load_model
from tfpipe.workflow.executor import execute
from tfpipe.workflow.options import Options


@pytest.fixture
def model(direct):
    return direct / "model.tfpipe"


@pytest.fixture
def score(model, tmp_path):
    """Returns how many records were scored, once the files are seen to be those of scoring everything."""
    for name in ("007", "NA", "other"):
        record(tmp_path / "inbox", name)

    def run(model=model):
        paths = [tmp_path / "inbox"]
        options = Options(out=tmp_path / "new.csv", settle=0)
        found = execute("predict", model, options, paths=paths, only_new=True).summary
        execute("predict", model, Options(out=tmp_path / "all.csv"), paths=paths)
        for suffix in (".csv", "-events.csv"):
            assert (tmp_path / f"new{suffix}").read_text() == (tmp_path / f"all{suffix}").read_text()
        return found.computed

    assert run() == 3
    return run


def test_only_new_and_changed_recordings_are_scored(score, tmp_path):
    assert score() == 0
    record(tmp_path / "inbox", "added")
    record(tmp_path / "inbox", "007", hertz=20)
    (tmp_path / "inbox/other.txt").unlink()
    assert score() == 2


def test_a_recording_that_failed_is_tried_again(score, tmp_path):
    (tmp_path / "inbox/bad.txt").write_text("no numbers\n")
    assert score() == 0
    record(tmp_path / "inbox", "bad")
    assert score() == 1


def test_another_model_scores_everything(score, model, tmp_path):
    (tmp_path / "other.tfpipe").write_bytes(encode_model(replace(load_model(model), classes=["x", "y"])))
    assert score(tmp_path / "other.tfpipe") == 3


@pytest.mark.parametrize("name", ["new.csv", "new-scored.json"])
def test_a_table_or_ledger_that_was_cut_short_is_not_trusted(score, tmp_path, name):
    (tmp_path / name).write_text((tmp_path / name).read_text()[:-30])
    assert score() == 3
