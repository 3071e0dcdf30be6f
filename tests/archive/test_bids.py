import numpy as np
import pytest

from tests import exports
from tfpipe.archive import cut
from tfpipe.segments.quality import VERDICTS

SAMPLES = exports.noise(4, 2000)


@pytest.fixture
def folder(tmp_path, write):
    """Two people with two tasks each, in two formats."""
    write("dataset_description.json", "{}")
    write("participants.tsv", "participant_id\tage\tgroup\nsub-01\t30\tcontrol\nsub-02\tn/a\tpatient\n")
    for person, suffix in (("01", ".edf"), ("02", ".vhdr")):
        for task in ("rest", "sums"):
            path = tmp_path / f"sub-{person}/ses-a/eeg/sub-{person}_ses-a_task-{task}_eeg{suffix}"
            exports.save(path, ["C3", "C4", "Cz", "X9"], SAMPLES, 100)
    exports.edf(tmp_path / "derivatives/clean/sub-01/eeg/sub-01_task-rest_eeg.edf", ["C3"], SAMPLES[:1], 100)
    return "sub-02/ses-a/eeg/sub-02_ses-a_task-rest_eeg"


def test_only_the_root_is_needed(study, folder):
    entries = study().entries
    assert len(entries) == 4
    expected = {"subject": "sub-02", "session": "a", "task": "rest", "group": "patient", "label": "rest"}
    assert entries[folder].columns == expected
    assert study(columns={"label": "Group"}).entries[folder].columns["label"] == "patient"
    assert study(classes={"ill": "patient", "well": "control"}).entries[folder].columns["label"] == "ill"


def test_events_label_windows_and_may_be_inherited(study, folder, write):
    write("task-rest_events.tsv", "onset\tduration\ttrial_type\n0\t10\topen\n10\t10\tclosed\n")
    assert study({"seconds": 10}).cut(folder)[2] == ["open", "closed"]
    write(folder.removesuffix("eeg") + "events.tsv", "onset\tduration\ttrial_type\tvalue\n10\t10\tn/a\t7\n")
    assert study({"seconds": 10}).cut(folder)[2] == [None, "7"]
    assert study().cut(folder)[2] == ["rest"]


def test_szcores_seizures_lie_in_background(study, folder, write):
    write(
        folder.removesuffix("eeg") + "events.tsv",
        "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"
        "10.00\t10.00\tsz\tn/a\tn/a\t2021-03-04 22:00:00\t20.00\n",
    )
    settings = study({"seconds": 10}, events={})
    assert settings.cut(folder)[2] == ["bckg", "sz"]
    assert "!" not in settings.said()


def test_channels_tsv_gives_types_and_bad_channels(study, folder, write):
    before = study().facts()[folder].content
    write("sub-02/sub-02_channels.tsv", "name\ttype\tstatus\nC3\tEEG\tgood\nC4\tEEG\tbad\nX9\tTRIG\tn/a\n")
    settings = study({"montage": "average"}, files=folder + ".vhdr")
    assert study(files=folder + ".vhdr").layout()[0].channels == ("C3", "C4", "Cz")
    batch = next(cut(settings.entries[folder], settings.archive, settings.segments, settings.layout()[0]))
    assert [VERDICTS[fault] for fault in batch.quality["fault"][0]] == ["good", "marked bad", "good"]
    np.testing.assert_allclose(batch.signals[0, 0], (SAMPLES[0] - SAMPLES[2]) / 2, atol=0.01)
    assert study().facts()[folder].content != before
