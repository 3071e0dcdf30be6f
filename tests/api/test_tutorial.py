"""The tutorial, the first comparison in Python, and the README's next steps, word for word."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from tests.simulated import PROJECT

TUTORIAL = "docs/start/tutorial.md"


def blocks(text, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def section(page, heading):
    return (PROJECT / page).read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]


def follow(heading, folder):
    """Run the commands and then the Python of a section of the tutorial, and return what they print."""
    text = section(TUTORIAL, heading)
    (folder / "script.py").write_text(blocks(text, "python"), "utf-8")
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["sh", "-ec", blocks(text, "sh") + "python script.py"],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def quoted(heading):
    """The lines of output that a section of the tutorial shows."""
    return blocks(section(TUTORIAL, heading), "text").splitlines()


@pytest.mark.long
def test_the_tutorial_gives_the_outputs_that_it_quotes(data, tmp_path):
    (tmp_path / "eegmat").mkdir()
    for recording in (data / "eegmat").glob("Subject0[0-7]_[12].edf"):  # in place of the download
        shutil.copyfile(recording, tmp_path / "eegmat" / recording.name)
    set_aside = "mkdir" + blocks(section(TUTORIAL, "Get the data"), "sh").split("mkdir")[1]
    subprocess.run(["sh", "-ec", set_aside], cwd=tmp_path, check=True)

    follow("Write the study", tmp_path)
    proposed = (tmp_path / "study.toml").read_text("utf-8")
    assert set(quoted("Write the study")) < set(proposed.splitlines())
    study = blocks(section(TUTORIAL, "Write the study"), "toml")
    edited = tomllib.loads(proposed + study[study.index("[archive.classes]") :])
    edited["archive"]["root"] = "eegmat"
    assert edited == tomllib.loads(study)
    (tmp_path / "study.toml").write_text(study, "utf-8")

    follow("Run it", tmp_path)
    summary = json.loads((tmp_path / "results/summary.json").read_text("utf-8"))
    for line in quoted("Run it")[1:]:
        row, accuracy, balanced = line.replace("%", "").split()[:3]
        scores = [100 * summary[row]["accuracy"], 100 * summary[row]["balanced_accuracy"]]
        assert scores == pytest.approx([float(accuracy), float(balanced)], abs=2)  # libraries differ a little
    report = (tmp_path / "results/report.html").read_text("utf-8")
    assert "These data do not show that the classes can be told apart." in report
    assert "182 s against 62 s" in report

    follow("Score a new person", tmp_path)
    records = pd.read_csv(tmp_path / "predictions-records.csv")
    assert records[["record", "label"]].to_numpy().tolist() == [
        line.split() for line in quoted("Score a new person")
    ]

    printed = follow("Query the store", tmp_path)
    assert set(quoted("Query the store")) < set(printed.splitlines())
    assert len(pd.read_csv(tmp_path / "alpha.csv")) == summary["segments"]


def test_the_notebook_shows_scores_a_picture_and_a_prediction_in_under_20_lines(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    notebook = nbformat.read(PROJECT / "docs/tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert sum(bool(line.strip()) for cell in code for line in cell.source.splitlines()) < 20
    assert [output.output_type for cell in code for output in cell.outputs] == ["execute_result"] * 3
    scores, picture, labels = (cell.outputs[0].data for cell in code[1:])
    assert "nested" in scores["text/html"]
    assert "image/png" in picture
    assert "['open', 'closed', 'open', 'closed']" in labels["text/plain"]
    assert code[0].source in section("docs/start/python.md", "A first comparison")


def test_the_readme_and_the_first_comparison_work_from_a_wheel(tmp_path):
    """The wheel is unpacked ahead of the checkout on the path, and brings its own templates."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"]
    subprocess.run(build, cwd=PROJECT, check=True, capture_output=True)
    shutil.unpack_archive(next((tmp_path / "dist").iterdir()), tmp_path / "site", "zip")
    for cache in (PROJECT / "tfpipe").rglob("*.nb[ic]"):  # compiled code, where it is still valid
        target = tmp_path / "site" / cache.relative_to(PROJECT)
        target.parent.mkdir(exist_ok=True)
        shutil.copy(cache, target)
    for source in (PROJECT / "tfpipe").rglob("*.py"):
        shutil.copystat(source, tmp_path / "site" / source.relative_to(PROJECT))
    start = section("README.md", "Next steps")
    demo = re.search(r"tfpipe demo.*\n", (PROJECT / "Makefile").read_text("utf-8"))[0]
    script = blocks(start, "python") + blocks(section("docs/start/python.md", "A first comparison"), "python")
    (tmp_path / "script.py").write_text(script + "print(tfpipe.__file__)", "utf-8")
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["sh", "-ec", demo + blocks(start, "sh") + "python script.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-2:] == [
        "['open' 'closed' 'open' 'closed']",
        str(tmp_path / "site/tfpipe/__init__.py"),
    ]
