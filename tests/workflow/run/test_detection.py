"""Studies that detect events, from the archive to the files that `predict` writes."""

import json

import numpy as np
import pandas as pd
import pytest

import tfpipe
from tests import exports, simulated
from tfpipe.core.errors import InputError
from tfpipe.workflow.predict import parts

RATE, SECONDS, NAMES = 64, 240, ["C3", "C4", "O1"]
STUDY = """
[archive]
root = "archive"
[segments]
seconds = 2
[detection]
label = "sz"
tolerance_before = 2
tolerance_after = 2
merge_within = 4
[evaluation]
inner_folds = 3
"""


def record(folder, subject, run=0, channel=0, names=NAMES, onsets=(31, 101, 181), flat=None):
    """Bursts of 10 s at 5 Hz, in one channel."""
    samples, times = (
        exports.noise(len(names), RATE * SECONDS, [subject, run]),
        np.arange(RATE * SECONDS) / RATE,
    )
    for onset in onsets:
        samples[channel] += 90 * np.sin(2 * np.pi * 5 * times) * (abs(times - onset - 5) < 5)
    if flat:
        samples[:, flat[0] * RATE : flat[1] * RATE] = 0
    stem = folder / f"sub-{subject}/eeg/sub-{subject}_run-{run}"
    exports.edf(stem.with_name(stem.name + "_eeg.edf"), names, samples, RATE)
    rows = [f"{onset}\t10\tsz_foc" for onset in onsets] or [f"0\t{SECONDS}\tbckg"]
    stem.with_name(stem.name + "_events.tsv").write_text("\n".join(["onset\tduration\teventType", *rows]))
    (folder / "dataset_description.json").write_text("{}")


@pytest.fixture(scope="module")
def trained(tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("detection")
    for subject in range(4):
        record(folder / "archive", subject, flat=(90, 120) if subject == 3 else None)
    record(folder / "archive", 4, names=NAMES[:2])
    (folder / "study.toml").write_text(STUDY)
    return folder, simulated.run(folder / "study.toml", scheduler)


def test_the_headline_is_by_event_and_counts_what_could_not_be_scored_as_missed(trained):
    folder, summary = trained
    events = summary["events"]
    assert [events[key] for key in ("events", "found", "false_alarms", "unscored_events")] == [15, 11, 0, 4]
    assert (events["f1"], events["sensitivity"], events["precision"]) == pytest.approx((22 / 26, 11 / 15, 1))
    assert (events["hours"], events["unscored_hours"]) == pytest.approx((930 / 3600, 270 / 3600))
    assert abs(events["delay"]) <= 1
    assert events["chance"]["f1"] < 0.5
    assert [row["found"] for row in events["subjects"]] == [3, 3, 3, 2, 0]
    assert summary["headline"][1][:2] == ["F1", "0.846"]
    assert any("4 events in them count as missed" in warning for warning in summary["warnings"])
    table = pd.read_csv(folder / "out/events.csv")
    assert table["outcome"].value_counts().to_dict() == {"found": 11, "hit": 11, "missed: not scored": 4}
    assert "Sensitivity against false alarms" in (folder / "out/report.html").read_text()


def test_predict_finds_events_in_a_new_channel_and_writes_them_for_other_programs(trained, tmp_path):
    import mne
    from epilepsy2bids.annotations import Annotations

    record(tmp_path / "new", 7, channel=2)
    record(tmp_path / "new", 8, onsets=())
    for _ in range(2):  # its own files are not taken for recordings
        found = tfpipe.predict(trained[0] / "out/model.tfpipe", tmp_path / "new", out=tmp_path / "new/p.csv")
    assert not found.attrs["skipped"]
    events, records = (pd.read_csv(tmp_path / f"new/p-{name}.csv") for name in ("events", "records"))
    np.testing.assert_allclose(events["onset"], [31, 101, 181], atol=1)
    assert records[["events", "events_per_hour"]].to_numpy().tolist() == [[3, 45], [0, 0]]
    assert records["burden"].tolist() == pytest.approx([events["duration"].sum() / SECONDS, 0])
    stem = str(tmp_path / "new/p-annotations/sub-{0}/eeg/sub-{0}_run-0_events")
    with_events, without = (Annotations.loadTsv(stem.format(subject) + ".tsv") for subject in (7, 8))
    assert with_events.getEvents() == list(
        zip(events["onset"], events["onset"] + events["duration"], strict=True)
    )
    assert (without.getEvents(), len(without.getMask(1))) == ([], SECONDS)
    assert mne.read_annotations(stem.format(7) + ".edf").onset.tolist() == events["onset"].tolist()


def test_only_new_keeps_the_counts_of_the_other_records(trained, tmp_path):
    from tfpipe.cli import main

    arguments = ["predict", trained[0] / "out/model.tfpipe", tmp_path / "new", "--out", tmp_path / "p.csv"]
    for subject in (7, 8):
        record(tmp_path / "new", subject)
        assert main([*map(str, arguments), "--only-new", "--annotations", "tsv"]) == 0
    assert pd.read_csv(tmp_path / "p-records.csv")["events_per_hour"].tolist() == [45, 45]
    assert sorted(path.suffix for path in (tmp_path / "p-annotations").rglob("*_events.*")) == [".tsv"] * 2


class Here:
    """The cluster's part in scoring, done in this process, where the size of a part can be changed."""

    share = staticmethod(lambda value: value)
    progress = staticmethod(lambda *_: None)

    def each_record(self, function, records, sizes, *needs):
        return zip(records, function(records, *needs), strict=True)


def test_a_recording_in_parts_gets_the_scores_of_the_whole(trained, tmp_path, monkeypatch):
    from tfpipe.archive import find_paths
    from tfpipe.model.file import load_model

    record(tmp_path, 7, flat=(48, 102))
    path = trained[0] / "out/model.tfpipe"
    whole, model = tfpipe.predict(path, tmp_path), load_model(path)
    monkeypatch.setattr(parts, "PART_SECONDS", 50.0)
    ((_, found),) = parts.score_in_parts(Here(), model, find_paths([str(tmp_path)], model.archive).entries)
    assert (found.starts.tolist(), found.dropped) == (whole["start"].tolist(), {"flat signal": 27})
    np.testing.assert_allclose(found.scores, whole.filter(like="score_"), atol=1e-4)


def test_a_test_subjects_events_do_not_change_its_detections(trained, tmp_path, scheduler):
    import shutil

    shutil.copytree(trained[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / "archive/sub-0/eeg/sub-0_run-0_events.tsv").write_text(
        "onset\tduration\teventType\n61\t10\tsz\n141\t10\tsz\n211\t10\tsz\n"
    )
    tables = []
    for folder in (trained[0], tmp_path):
        if folder == tmp_path:
            simulated.run(folder / "study.toml", scheduler)
        table = pd.read_csv(folder / "out/events.csv").query("subject == 'sub-0' and kind == 'detection'")
        tables.append(table[["onset", "duration", "confidence"]].to_numpy())
    np.testing.assert_allclose(*tables, atol=1e-6)
    assert len(tables[0]) == 3
    assert "The longest missed events" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("scheme", "tested"), [("leave_one_record_out", [2, 9, 10]), ("earlier_to_later", [10])]
)
def test_within_a_subject(tmp_path, scheduler, scheme, tested):
    for subject in range(2):
        for run in (2, 9, 10):
            record(tmp_path / "archive", subject, run, channel=subject)
    record(tmp_path / "archive", 2)
    share = "test_share = 0.3\n" * (scheme == "earlier_to_later")
    methods = '[[methods]]\nrepresentation = "stft"\nreducer = "spectrum"\nclassifier = "ridge"\n'
    (tmp_path / "study.toml").write_text(f'{STUDY}scheme = "{scheme}"\n{share}{methods}')
    summary = simulated.run(tmp_path / "study.toml", scheduler)
    records = set(pd.read_csv(tmp_path / "out/predictions.csv")["record"])
    assert records == {f"sub-{n}/eeg/sub-{n}_run-{run}_eeg" for n in range(2) for run in tested}
    assert (summary["events"]["events"], summary["events"]["f1"]) == (6 * len(tested), 1)
    assert "known patient" in (tmp_path / "out/report.html").read_text()
    assert any("to be tested: sub-2" in warning for warning in summary["warnings"])
    assert json.loads((tmp_path / "out/summary.json").read_text())["evaluation"]["tested_on"] == "record"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("seconds = 2", "", "finds events in windows"),
        ('label = "sz"', 'label = "zs"', "'zs'"),
        ("merge_within", "merge_witin", "Did you mean 'merge_within'"),
    ],
)
def test_studies_that_cannot_work(tmp_path, scheduler, old, new, words):
    record(tmp_path / "archive", 0)
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=words):
        simulated.run(tmp_path / "study.toml", scheduler)
