"""`tfpipe stages` from files to a report. Hearts are simulated, except in the tests that take `data`."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, signal, stats

from tests.simulated import PROJECT
from tfpipe import InputError

EXAMPLES = PROJECT / "examples"
COHORT = """
[archive]
root = "rr"
files = "{label}/{subject}.csv"
[stages]
protocol = [
    { name = "rest", end = 120 },
    { name = "effort", start = 120, end = 240 },
    { name = "recovery", start = 240, end = 360 },
]
"""


def read(folder, name):
    return pd.read_csv(folder / "out" / name, dtype={"subject": str})


def wave(t):
    return 0.8 + 0.03 * np.sin(0.6 * t) + 0.02 * np.sin(1.6 * t)


@pytest.fixture(scope="module")
def planted(tmp_path_factory, command, write_cohort):
    folder = tmp_path_factory.mktemp("planted")
    write_cohort(folder / "rr", np.random.default_rng(0), 1)
    return folder, command("stages", folder, COHORT + "sections = [1, 2]"), read(folder, "screening.csv")


def test_planted_parameters_are_found(planted):
    _, summary, screening = planted
    sure = screening["parameter"][screening["passed"] & (screening["p_adjusted"] < 0.001)]
    slow = sure.str.match(r"(LF (power|density|energy)|LF/HF ratio), .*, effort")
    fast = sure.str.match(r"HF frequency, .*, recovery")
    assert slow.any()
    assert fast.any()
    assert (slow | fast).mean() > 0.9
    assert summary["honest"]["accuracy"] > 0.75
    assert summary["groups"] == {"a": 11, "b": 10, "c": 6}
    counts = [row["discriminating"] for row in summary["configurations"]]
    assert counts == sorted(counts, reverse=True)


def test_the_planted_rise_of_heart_rate_is_that_of_the_files(planted):
    folder, summary, _ = planted
    rates = []
    for path in sorted(folder.glob("rr/*/*.csv")):
        beats = pd.read_csv(path)
        rates.append(60 / beats["rr_s"].groupby(beats["time_s"] // 120).mean().iloc[:3])
    np.testing.assert_allclose(read(folder, "hrv.csv")["heart_rate"], np.ravel(rates), rtol=1e-4)
    tests = read(folder, "paired_tests.csv")
    assert len(tests) == len(summary["paired_tests"]) == 4 * 3 * 8
    tests = tests[tests["within"].isna()].set_index(["reference", "compared", "measure"])
    rest, effort, _ = np.transpose(rates)
    assert tests["t"]["rest", "effort", "heart_rate"] == pytest.approx(stats.ttest_rel(effort, rest)[0], 1e-3)
    assert not tests["significant"]["rest", "recovery", "heart_rate"]


def test_the_written_coefficients_give_the_written_scores(planted, command):
    folder = planted[0]
    summary = command("stages", folder, COHORT + "sections = 3\nbands = {LF = [0.04, 0.14], HF = [0.2, 0.4]}")
    assert (summary["computed"], summary["reused"]) == (0, 27)
    functions = read(folder, "discriminant.csv").set_index("parameter")[["function_1", "function_2"]]
    places = read(folder, "parameters.csv").reindex(columns=functions.index, fill_value=1) @ functions
    np.testing.assert_allclose(places, read(folder, "predictions.csv")[functions.columns], atol=1e-8)
    page = (folder / "out" / "report.html").read_text()
    assert page.count("<img") == 4 + len(summary["examples"]) == 7
    assert "From rest to effort, heart rate rose by" in page
    assert "LF (0.04 to 0.14 Hz) and HF (0.2 to 0.4 Hz)" in page
    assert functions.index[0] in page


def test_when_nothing_passes_the_screen_the_rest_is_kept(planted, command):
    folder = planted[0]
    summary = command("stages", folder, COHORT + "sections = 1\nalpha = 1e-200")
    assert summary["computed"] == 0
    assert any("No parameter passed the screen" in warning for warning in summary["warnings"])
    assert (summary["paper"], summary["honest"]["undecided"]) == (None, 27)
    assert summary["honest"]["accuracy"] == pytest.approx(1 / 3)
    assert len(read(folder, "parameters.csv")) == 27
    assert not (folder / "out" / "discriminant.csv").exists()


def test_a_rhythm_keeps_its_frequency_and_power_at_any_heart_rate(tmp_path, command, write_beats):
    for rate in (50, 100):
        write_beats(
            tmp_path / f"rr/{rate}.csv", lambda t, r=rate: 60 / r + 0.03 * np.sin(0.2 * np.pi * t), 300
        )
    tables = "".join(f"[representations.{kind}]\n" for kind in ("choi_williams", "stft", "cwt"))
    summary = command("stages", tmp_path, f'[archive]\nroot = "rr"\n{tables}[stages]\nsections = 3')
    assert summary["honest"] is None
    assert "not two groups" in summary["notes"][-1]
    means = read(tmp_path, "sections.csv").query("section == 2").set_index("measure")["mean"]
    np.testing.assert_allclose(means["LF frequency"], [0.1] * 6, atol=0.003)
    np.testing.assert_allclose(means["LF power"], [30**2 / 2] * 6, rtol=0.1)
    np.testing.assert_allclose(read(tmp_path, "hrv.csv")["lf"], 30**2 / 2, rtol=0.05)
    assert read(tmp_path, "paired_tests.csv").empty
    picture = read(tmp_path, "figures/record-1.csv").groupby("frequency")["value"].mean()
    assert picture.idxmax() == pytest.approx(0.1)
    assert picture.sum() * 0.005 == pytest.approx(30**2 / 2, rel=0.1)


def test_what_a_record_lacks_is_said_and_the_rest_is_kept(tmp_path, command, write_beats):
    generator = np.random.default_rng(0)
    names = ["a/1", "a/2", "a/unmarked", "b/3", "b/short", "b/gap", "b/blank", "alone/4"]
    for name in names:
        size, silent = generator.uniform(0.5, 1), (130, 145) if name == "b/gap" else (0, 0)
        seconds = 190 if name == "b/short" else 300
        write_beats(tmp_path / f"rr/{name}.csv", lambda t, s=size: s * wave(s * t), seconds, silent)
        events = {"a/unmarked": "0,lie", "b/blank": "0,other"}.get(name, "0,lie\n100,stand")
        (tmp_path / f"rr/{name}.tsv").write_text(f"onset,label\n{events}\n")
    (tmp_path / "rr/a/broken.csv").write_text("not a number\n")
    study = """
    [archive]
    root = "rr"
    files = "{label}/*.csv"
    events = { file = "{record}.tsv" }
    [stages]
    sections = 2
    protocol = [{ name = "rest", event = "lie", end = 100 }, { name = "up", event = "stand", end = 200 }]
    """
    summary = command("stages", tmp_path, study)
    said = "\n".join(summary["warnings"])
    assert "a/unmarked: The stage 'up' is missing" in said
    assert "b/short: The record is shorter than its protocol" in said
    assert "b/gap: The stage 'up' has too little signal in 1 of 2 sections" in said
    assert "The group 'alone' has one subject only" in said
    skipped = {item["record"]: item["reason"] for item in summary["skipped"]}
    assert set(skipped) == {"a/broken", "b/blank"}
    assert "no event matches 'lie'" in skipped["b/blank"]
    table = (
        read(tmp_path, "parameters.csv")
        .set_index("record")
        .filter(like="HF power, mean")
        .filter(like="ratio")
    )
    lacking = {name: row.isna().tolist() for name, row in table.iterrows() if row.isna().any()}
    assert lacking == {"a/unmarked": [True, True], "b/gap": [True, False], "b/short": [False, True]}
    assert "alone/4" in table.index
    assert read(tmp_path, "hrv.csv").query("occurrences == 0")["record"].tolist() == ["a/unmarked", "b/short"]
    assert "missing or incomplete in 3 records" in (tmp_path / "out/report.html").read_text()
    assert len(read(tmp_path, "predictions.csv")) == 6
    with pytest.raises(InputError, match=r"no record has any stage.*Its events are: lie, stand"):
        command("stages", tmp_path, study.replace('"lie"', '"x"').replace('"stand"', '"y"'))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[[stages.protocol]]\nname = "a"\nevent = "b"', r"Add \[archive.events\]"),
        ("[stages.bands]\nfast = [1, 3]", "raise `resample`"),
        ("[stages.bands]\nthin = [0.1, 0.101]", "Widen it"),
        ("[representations.dwt]", "not a power density"),
        ("[representations.stft]\nfmax = 0.2", "does not cover the bands"),
    ],
)
def test_a_study_that_cannot_work_is_refused(tmp_path, command, write_beats, tables, message):
    write_beats(tmp_path / "rr/1.csv", wave, 60)
    with pytest.raises(InputError, match=message):
        command("stages", tmp_path, f'[archive]\nroot = "rr"\n{tables}')


def welch_power(beats, start, end):
    series = interpolate.CubicSpline(beats["time_s"], beats["rr_s"])(np.arange(start, end, 0.25))
    frequency, density = signal.welch(series, 4, nperseg=256)
    return 1e6 * frequency[1] * density[(frequency >= 0.15) & (frequency < 0.4)].sum()


def test_tilting_up_changes_hf_power_as_welch_has_it(tmp_path, command, data):
    command("stages", tmp_path, (EXAMPLES / "tilt.toml").read_text(), root=data / "tilt")
    sections = read(tmp_path, "sections.csv").query("measure == 'HF power'")
    power = sections.pivot_table("mean", "subject", "stage")
    assert len(power) == 7
    rise = read(tmp_path, "paired_tests.csv").iloc[0]
    assert rise[["compared", "measure", "higher", "significant"]].tolist() == [
        "upright",
        "heart_rate",
        7,
        True,
    ]
    for subject, own in power.iterrows():
        beats = pd.read_csv(data / f"tilt/{subject}_rr.csv")
        typical = beats["rr_s"].rolling(11, center=True, min_periods=1).median()
        beats = beats[(beats["rr_s"] / typical - 1).abs() < 0.3]
        events = pd.read_csv(data / f"tilt/{subject}_posture_events.csv").set_index("label")["time_s"]
        up, down = (events.filter(regex=word).to_numpy().reshape(4, 2) for word in ("tilt up", "tilt.* dow"))
        supine = np.mean([welch_power(beats, start - 180, start) for start in up[:, 0]])
        upright = np.mean([welch_power(beats, *span) for span in zip(up[:, 1], down[:, 0], strict=True)])
        assert [own["supine"], own["upright"]] == pytest.approx([supine, upright], rel=0.25)
        assert (own["upright"] <= own["supine"] / 2) == (subject in ("12726", "12734", "12755", "12814"))


def test_jogging_is_told_from_sitting_in_unseen_subjects(tmp_path, command, data):
    summary = command("stages", tmp_path, (EXAMPLES / "gudb.toml").read_text(), root=data / "gudb")
    assert (summary["records"], summary["subjects"]) == (49, 25)
    assert summary["honest"]["accuracy"] > 0.9
