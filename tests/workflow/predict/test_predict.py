import io
import json
import zipfile

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, RATE, STFT
from tfpipe.api.models import FittedModel
from tfpipe.cli import main
from tfpipe.learn.classify import score
from tfpipe.model.file import FORMAT, decode_model
from tfpipe.study.inputs import context_of, method_inputs
from tfpipe.workflow.predict.tables import merge_windows

MIXED = """
[representations.cwt]
freqs = 6

[[methods]]
representation = "stft"
relevance = "uncertainty"
keep = 0.5
reducer = ["pls", "pca2d"]
components = 3
classifier = ["knn", "svm"]

[[methods]]
representation = "stft+cwt"
part = "nonstationary"
reducer = "spectrum"
classifier = ["logistic", "tree"]

[evaluation]
folds = 3
average = 6
"""


def test_a_reloaded_model_gives_exactly_what_the_fitted_one_gives_on_the_stored_cubes(tmp_path, scheduler):
    steps = simulated.steps(
        simulated.archive(tmp_path, study=ARCHIVE + STFT + MIXED, strength=0.3), scheduler
    )
    fitted, views = steps["fit_model"], steps["compare_methods"].views
    assert len(fitted.members) == 6
    found = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive", scheduler=scheduler)
    scores = found[["score_fast", "score_slow"]].to_numpy()
    signals = np.array([np.loadtxt(tmp_path / f"archive/{name}.txt") for name in found["record"]], "f4")[
        :, None
    ]
    np.testing.assert_array_equal(
        scores, np.vstack([FittedModel(fitted).predict_proba(x[None]) for x in signals])
    )

    cubes = {
        name: tfpipe.open_store(tmp_path / "out/store.zarr").select(name).values for name in ("stft", "cwt")
    }
    as_in_training = []
    for member in fitted.members:
        sources = method_inputs(
            member.inputs, {name: views.groups[name].axes for name in cubes}, member.weights
        )
        seen = context_of(sources, views.segments).arranged(
            [np.hstack([own(cubes[n]) for n, own in sources.items()])]
        )
        as_in_training.append(score(member.keys["classifier"], member.fitted, member.projection(seen), 2))
    np.testing.assert_allclose(scores, np.mean(as_in_training, axis=0), atol=1e-5)


def write_edf(path, values, rate=RATE, label="Fz"):
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf([edfio.EdfSignal(values, rate, label=label, physical_dimension="uV")]).write(path)


@pytest.fixture(scope="module")
def model(tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("windows")
    for subject in range(4):
        for number, label in enumerate(("slow", "fast")):
            write_edf(folder / label / f"{subject}.edf", simulated.signal(label, [subject, number], 12, 1.5))
    text = '[archive]\nfiles = "{label}/{subject}.edf"\n[segments]\nseconds = 2\nstep = 1\n'
    (folder / "study.toml").write_text(
        text + STFT + '[[methods]]\nreducer = "spectrum"\nclassifier = "lda"\n'
    )
    simulated.run(folder / "study.toml", scheduler)
    return folder / "out/model.tfpipe"


def test_a_lone_channel_of_the_same_type_is_taken_with_a_warning(model, tmp_path):
    write_edf(tmp_path / "other.edf", simulated.signal("fast", 9, 6, 1.5), label="Oz")
    table = tfpipe.predict(model, tmp_path)
    assert set(table["label"]) == {"fast"}
    assert table.attrs["warnings"] == ["other: Its channel Oz is taken for the model's Fz."]


def test_a_recording_at_another_rate_gives_events_and_a_timeline(model, tmp_path, capsys):
    values = np.concatenate(
        [simulated.signal(label, 9, seconds, 1.5) for label, seconds in (("slow", 10), ("fast", 6))]
    )
    write_edf(tmp_path / "new/night.edf", scipy.signal.resample_poly(values, 25, 8), 200, "FZ")
    write_edf(tmp_path / "new/other.edf", values, label="ECG")
    assert main(["predict", str(model), str(tmp_path / "new"), "--out", str(tmp_path / "p.csv")]) == 0
    assert "Skipped other: It lacks the channel Fz" in capsys.readouterr().out
    table, events = pd.read_csv(tmp_path / "p.csv"), pd.read_csv(tmp_path / "p-events.csv")
    assert list(table) == ["record", "start", "label", "score_fast", "score_slow", "model"]
    assert table["start"].tolist() == list(range(15))
    assert events["label"].tolist() == ["slow", "fast"]
    np.testing.assert_allclose(events[["onset", "duration"]], [[0, 10], [10, 6]], atol=0.5)
    assert (tmp_path / "p-timeline.png").read_bytes().startswith(b"\x89PNG")
    assert (
        main(["predict", str(model), str(tmp_path / "new/other.edf"), "--out", str(tmp_path / "q.csv")]) == 2
    )
    assert "lacks the channel Fz" in capsys.readouterr().err


def test_events_end_at_a_gap_a_new_label_or_a_new_record():
    table = pd.DataFrame({"record": list("aaaaab"), "start": [0.0, 2, 4, 20, 22, 0], "label": list("xxyyyy")})
    events = merge_windows(table, np.array([0.6, 0.8, 0.9, 1, 1, 0.5]), seconds=4, step=2)
    assert events.values.tolist() == [
        ["a", 0, 5, "x", 0.7],
        ["a", 5, 3, "y", 0.9],
        ["a", 20, 6, "y", 1],
        ["b", 0, 4, "y", 0.5],
    ]


def rewritten(content, name, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        for member in source.namelist():
            if (
                new := change(source.read(member)) if member.endswith(name) else source.read(member)
            ) is not None:
                target.writestr(member, new)
    return result.getvalue()


def test_a_damaged_model_is_refused_or_still_whole(model):
    content, random = model.read_bytes(), np.random.default_rng(0)
    signal = 100 * random.standard_normal((3, 1, 2 * RATE))
    expected, refused = tfpipe.load_model(model).predict_proba(signal), 0
    for place in random.integers(len(content), size=150):
        damaged = bytearray(content)
        damaged[place] ^= 0xFF
        try:
            np.testing.assert_array_equal(
                FittedModel(decode_model(bytes(damaged), "m")).predict_proba(signal), expected
            )
        except tfpipe.InputError:
            refused += 1
    assert refused > 90
    for damaged in (
        b"",
        content[: len(content) // 2],
        rewritten(content, "bias.npy", lambda _: None),
        rewritten(content, "centre.npy", lambda _: None),
    ):
        with pytest.raises(tfpipe.InputError, match="damaged"):
            decode_model(damaged, "m")


def test_a_model_with_a_pickle_or_of_a_later_format_is_refused(model):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object), allow_pickle=True)
    with pytest.raises(tfpipe.InputError, match="allow_pickle"):
        decode_model(rewritten(model.read_bytes(), "bias.npy", lambda _: pickled.getvalue()), "m")
    later = rewritten(
        model.read_bytes(), "model.json", lambda text: json.dumps(json.loads(text) | {"format": FORMAT + 1})
    )
    with pytest.raises(tfpipe.InputError, match="Upgrade tfpipe"):
        decode_model(later, "m")
