"""Joining channels across records, and montages."""

import numpy as np
import pytest

from tests import exports
from tfpipe.archive import cut
from tfpipe.core.errors import InputError
from tfpipe.segments.channels import BIPOLAR
from tfpipe.segments.quality import VERDICTS

TEN_TWENTY = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz".split()  # noqa: SIM905
OLD = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
SCALP = exports.noise(19, 400)
AT = dict(zip(TEN_TWENTY, SCALP, strict=True))


def test_three_namings_are_joined_and_their_references_reported(study, tmp_path):
    for name, names in {"a": ["EEG FP1-REF", "EEG T3-REF"], "b": ["EEG FP1-LE", "EEG T3-LE"]}.items():
        exports.edf(tmp_path / f"{name}.edf", names, SCALP[:2], 100)
    exports.edf(tmp_path / "c.edf", ["T7", "Fp1"], SCALP[1::-1], 100)
    exports.edf(tmp_path / "d.edf", ["Fp1-F7", "T7-P7"], SCALP[:2], 100)
    for channels in (["*FP1*", "*T[37]*"], ["Fp1", "T3"]):
        settings = study(channels=channels)
        layout, skipped = settings.layout()
        assert (layout.channels, [name for name, _ in skipped]) == (("Fp1", "T7"), ["d"])
        for name in "abc":
            np.testing.assert_allclose(settings.cut(name)[1][0], SCALP[:2], atol=0.01)
    assert (
        "!The EEG has mixed references: the recorder's reference in a, c; linked ears in b" in settings.said()
    )
    assert "mixed" not in study({"montage": ["Fp1-T7"]}, exclude="d.edf").said()


def test_the_usual_spelling_stays_the_name(study, tmp_path):
    for name in "abc":
        exports.edf(tmp_path / f"{name}.edf", ["T7" if name == "c" else "EEG T3-REF"], SCALP[:1], 100)
    assert study().layout() == (study(exclude="c.edf").layout()[0], [])


def test_an_alias_joins_a_record_and_leaves_the_others_content(study, tmp_path):
    exports.edf(tmp_path / "a.edf", ["Cz", "Pz"], SCALP[:2], 100)
    exports.edf(tmp_path / "b.edf", ["Pz", "EEG 17"], SCALP[1::-1], 100)
    assert "[archive.aliases]" in study().layout()[1][0][1]
    aliased = study(aliases={"Cz": ["Vertex", "EEG 17"]})
    np.testing.assert_allclose(aliased.cut("b")[1][0], SCALP[:2], atol=0.01)
    assert aliased.facts()["a"].content == study().facts()["a"].content
    assert aliased.archive.reading() == study().archive.reading()
    with pytest.raises(InputError, match="both 'Cz' and 'Pz'"):
        study(aliases={"Cz": "x", "Pz": "X"})


def test_triggers_are_signals_only_when_asked_for(study, write_edf):
    write_edf("a.bdf", ["C3", "ECG", "Status"])
    picks = {
        (): ("C3", "ECG"),
        ("*",): ("C3", "ECG"),
        ("C3", "status"): ("C3", "Status"),
        ("type:ecg",): ("ECG",),
    }
    assert {channels: study(channels=channels).layout()[0].channels for channels in picks} == picks
    assert "Status (trigger)" in study().said()


@pytest.fixture
def mixed(tmp_path):
    """One EEG, against four references."""
    old = [OLD.get(name, name) for name in TEN_TWENTY]
    ears = exports.noise(1, 400, seed=1)
    exports.edf(tmp_path / "plain.edf", [*TEN_TWENTY, "ECG", "A1"], [*SCALP, *ears, *ears], 100)
    exports.edf(
        tmp_path / "ears.edf", [f"EEG {name.upper()}-LE" for name in old[::-1]], (SCALP - ears)[::-1], 100
    )
    exports.edf(tmp_path / "left.edf", [f"{name}-A1" for name in old], (SCALP - ears) / 1000, 100, units="mV")
    others = [name for name in TEN_TWENTY if name != "Cz"]
    exports.edf(
        tmp_path / "vertex.edf",
        [f"{name}-Cz" for name in others],
        [AT[name] - AT["Cz"] for name in others],
        100,
    )
    return ["plain", "ears", "left", "vertex"]


def test_the_bipolar_montage_is_mnes_whatever_the_reference(study, tmp_path, mixed):
    import mne

    anodes, cathodes = map(list, zip(*(name.split("-") for name in BIPOLAR), strict=True))
    raw = mne.set_bipolar_reference(exports.raw(TEN_TWENTY, SCALP, 100), anodes, cathodes, verbose="error")
    expected = 1e6 * raw.get_data(list(BIPOLAR))
    exports.edf(tmp_path / "chain.edf", [name.upper() for name in BIPOLAR], expected, 100)
    settings = study({"montage": "bipolar"})
    assert settings.layout()[0].channels == BIPOLAR
    for name in [*mixed, "chain"]:
        np.testing.assert_allclose(settings.cut(name)[1][0], expected, atol=0.03)


def test_the_average_leaves_out_the_ears_and_the_heart(study, mixed):
    settings = study({"montage": "average"})
    channels = settings.layout()[0].channels
    assert sorted(channels) == sorted(TEN_TWENTY)
    for name in mixed:
        np.testing.assert_allclose(
            settings.cut(name)[1][0], [AT[each] - SCALP.mean(0) for each in channels], atol=0.03
        )
    with_heart = study({"montage": "average"}, files="plain.edf", channels=["C3", "C4", "ECG"]).cut("plain")[
        1
    ][0]
    np.testing.assert_allclose(with_heart[0], (AT["C3"] - AT["C4"]) / 2, atol=0.01)
    np.testing.assert_allclose(with_heart[2], exports.noise(1, 400, seed=1)[0], atol=0.01)


def test_a_derivation_in_the_file_comes_before_a_computed_one(study, tmp_path):
    exports.edf(tmp_path / "a.edf", ["C3", "A2", "C3-A2", "O1-C3"], SCALP[:4], 100)
    found = study({"montage": ["C3-M2", "C3-O1", "C3"]}).cut("a")[1][0]
    np.testing.assert_allclose(found, [SCALP[2], -SCALP[3], SCALP[0]], atol=0.01)


@pytest.mark.parametrize(
    ("names", "segments", "archive", "words"),
    [
        (["Fp1-REF", "F7-LE"], {"montage": ["Fp1-F7"]}, {}, "No recording has 'Fp1-F7', or its electrodes"),
        (["Fp1", "F7"], {}, {"channels": "Fp1-F7"}, "list it as a `montage`"),
        (["Fp1-F7", "F7-T7"], {"montage": ["Fp1"]}, {}, "No recording has 'Fp1'"),
        (["A3", "B1", "B2", "C3", "F3"], {"montage": "bipolar"}, {}, "electrodes of the bipolar"),
        (["Cz"], {"montage": "average"}, {}, "electrodes of the average"),
    ],
)
def test_what_cannot_be_derived_is_refused(study, tmp_path, names, segments, archive, words):
    exports.edf(tmp_path / "a.edf", names, SCALP[: len(names)], 100)
    with pytest.raises(InputError, match=words):
        study(segments, **archive).layout()


def test_a_dead_electrode_spoils_its_derivations(study, tmp_path):
    exports.through_mne(
        tmp_path / "a_raw.fif", ["Fp1", "F7", "T7", "P7"], SCALP[:4] * [[1], [0], [1], [1]], 100
    )
    settings = study({"montage": "bipolar"})
    batch = next(cut(settings.entries["a_raw"], settings.archive, settings.segments, settings.layout()[0]))
    assert [VERDICTS[fault] for fault in batch.quality["fault"][0]] == ["flat", "flat", "good"]
    assert "goes without P7-O1" in settings.said()
