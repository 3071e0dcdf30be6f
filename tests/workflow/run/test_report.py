"""The default study's report on a planted effect, and on a site that goes with the label."""

import io
import json
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import tfpipe
from tests import simulated
from tfpipe.cli import main

STUDY = """
[archive]
root = "archive"
files = "{subject}_*.csv"
table = "people.csv"
sample_rate = 128
[evaluation]
folds = 4
inner_folds = 3
[report]
explain = 3
"""
PLANTED = {"channel": "C4", "band": "beta, 13 to 30 Hz", "time": "2.5 to 3 s"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, scheduler):
    folder, (values, labels, subjects) = (
        tmp_path_factory.mktemp("planted"),
        simulated.planted(subjects=24, each=3),
    )
    (folder / "archive").mkdir()
    for number, own in enumerate(values):
        table = pd.DataFrame(own.T, columns=simulated.PLANTED_CHANNELS)
        table.to_csv(
            folder / f"archive/s{subjects[number]:02}_{number}.csv", index=False, float_format="%.2f"
        )
    who = np.arange(24)
    people = {
        "subject": [f"s{n:02}" for n in who],
        "label": labels[::3],
        "sex": np.where(who % 4 < 2, "f", "m"),
    }
    sites = np.where((who % 2 == 1) ^ (who < 2), "north", "south")
    pd.DataFrame(people | {"site": sites}).to_csv(folder / "archive/people.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    simulated.run(folder / "study.toml", scheduler)
    return folder


@pytest.fixture(scope="module")
def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def leading(table):
    placed = table[~table["item"].str.match("no single|the whole") & (table["by"] != "family")]
    return placed.sort_values("share").groupby("by")["item"].last().to_dict()


def test_the_explanation_points_at_the_planted_effect(folder, summary):
    table = pd.read_csv(folder / "out/importance.csv")
    assert leading(table) == PLANTED
    assert table[table["item"].isin(PLANTED.values())]["first_in"].tolist() == [3, 3, 3]
    assert summary["importance"]["agreement"]["channel"] > 0.8


def test_so_does_the_largest_region(summary):
    region = summary["regions"][0]
    assert (region["channel"], region["low"] < 22 < region["high"], 2.5 < region["peak_time"] < 3) == (
        "C4",
        True,
        True,
    )
    assert (region["effect_size"] > 0) == (region["label"] == "burst")
    assert not [text for text in summary["warnings"] if text.startswith("Evidence lies")]


def test_the_site_is_named_and_held_apart(summary):
    (confound,) = summary["confounds"]
    assert (confound["column"], confound["balanced_accuracy"]) == ("site", pytest.approx(22 / 24))
    assert confound["held_apart_interval"][0] <= confound["held_apart"] <= confound["held_apart_interval"][1]
    assert [
        text for text in summary["warnings"] if "'site' predicts the label" in text and "held apart" in text
    ]
    assert [row["value"] for row in summary["by_column"]] == ["f", "m", "north", "south"]


def test_every_figure_has_its_svg_and_its_numbers(folder):
    page = (folder / "out/report.html").read_text()
    paths = re.findall(r'href="(figures/[^"]+)\.svg"', page)
    assert len(set(paths)) == page.count("<img") >= 7
    for path in paths:
        assert ElementTree.parse(folder / f"out/{path}.svg").getroot().tag.endswith("svg")
        assert len(pd.read_csv(folder / f"out/{path}.csv").select_dtypes("number").dropna(how="all"))


def test_the_page_needs_no_network_and_its_script_works(folder):
    from playwright.sync_api import sync_playwright

    names = [os.environ.get("TFPIPE_BROWSER", "chromium"), "chromium-browser", "google-chrome"]
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        assert "TFPIPE_BROWSER" not in os.environ
        pytest.skip("there is no Chromium; install it, or name it in TFPIPE_BROWSER")
    faults, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page = browser.new_page(viewport={"width": 1200, "height": 900}, offline=True)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := (folder / "out/report.html").as_uri())
        page.click("#by-column th:nth-child(2)")
        assert page.locator("#by-column td:nth-child(2)").all_inner_texts() == ["south", "north", "m", "f"]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        page.evaluate("scrollTo(0, 0)")
        for words in ("What was found", "How sure it is", "What to distrust"):
            assert page.get_by_role("heading", name=words).bounding_box()["y"] < 800
        assert "channel C4" in page.locator(".verdict").inner_text()
        assert "4-fold stratified cross-validation that never divided a subject" in page.inner_text(
            "#methods-paragraph"
        )
        browser.close()
    assert (faults, [url for url in requests if not url.startswith("data:")]) == ([], [address])


@pytest.mark.report
def test_one_prediction_is_explained_from_a_file_and_from_memory(folder, capsys):
    values = simulated.planted(seed=1, subjects=2, each=1, strength=2)[0].round(2)
    pd.DataFrame(values[1].T, columns=simulated.PLANTED_CHANNELS).to_csv(folder / "new.csv", index=False)
    command = [
        "explain",
        str(folder / "out/model.tfpipe"),
        str(folder / "new.csv"),
        "--out",
        str(folder / "why"),
    ]
    assert main(command) == 0
    table = pd.read_csv(folder / "why/importance.csv")
    assert leading(table) == PLANTED
    assert "speaks for “burst”" in (folder / "why/report.html").read_text()
    explained = tfpipe.load_model(folder / "out/model.tfpipe").explain(values, 1)
    np.testing.assert_allclose(explained.table["share"], table["share"], atol=1e-3)
    explained.plot().savefig(io.BytesIO())
    for more, words in ((["--start", "9"], "no scored segment"), (["--label", "brust"], "burst")):
        assert main([*command, *more]) != 0
        assert words in capsys.readouterr().err


def test_the_headline_against_shuffled_labels():
    values, labels, subjects = simulated.planted(subjects=12, each=2, strength=4)
    result = tfpipe.compare(
        values[:, 3],
        labels,
        128,
        subjects,
        methods={"reducer": "spectrum", "classifier": "ridge"},
        evaluation={"folds": 3},
        report={"permutations": 9, "explain": 0},
    )
    test = result.summary["permutation_test"]
    assert (len(test["scores"]), test["p"], result.summary["importance"]) == (9, 0.1, None)
    assert 0.3 < np.mean(test["scores"]) < 0.7
