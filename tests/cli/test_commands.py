import subprocess
import sys

import pytest

from tests import simulated
from tfpipe.cli import main


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sample_rate", "sampel_rate", "unknown key 'sampel_rate'. Did you mean 'sample_rate'?"),
        ("[evaluation]", "[evalution]", "Did you mean 'evaluation'?"),
        ("components", "componets", "Did you mean 'components'?"),
        ("freqs", "frqs", "representations.stft: unknown key 'frqs'. Did you mean 'freqs'?"),
        ('"pca2d"', '"pca2"', "Did you mean 'pca2d'?"),
        ('"uncertainty"', '"uncertainity"', "Did you mean 'uncertainty'?"),
        ("*.txt", "*.edf", "It holds 24 like"),
        ('"archive"', '"nowhere"', "nowhere"),
        ("sample_rate = 64", "", "sample_rate"),
        ("[representations", '[archive.classes]\nall = ["slow", "fast"]\n[representations', "one class only"),
        ("folds = 3", "folds = 7", "7 folds, but class 'fast' has 6 subjects. Set `folds` to 6 or fewer"),
        ("times = 12", "fmax = 40", "32"),
        ("0.3, 1.0", "30, 100", "methods.keep: it must be less than or equal to 1"),
        ("components = 3", "components = 2.5", "neither a count"),
        ("components = 3", "components = []", "empty list"),
        ("components = 3", 'representation = "sftf"', "there is no [representations.sftf]"),
        ('relevance = "uncertainty"', "", "need a measure"),
        ("folds = 3", "folds = 3\nfolds = 4", "not valid TOML"),
        ("folds = 3", "test_share = 0.2", 'needs scheme = "holdout"'),
    ],
)
def test_a_study_that_cannot_work_exits_2_before_anything_starts(
    tmp_path, capsys, monkeypatch, old, new, message
):
    monkeypatch.setattr("tfpipe.workflow.cluster.client.Cluster.client", None)
    study = simulated.archive(tmp_path)
    study.write_text(study.read_text().replace(old, new))
    assert main(["run", str(study), "--out", str(tmp_path / "out"), "--settle", "0"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "tfpipe", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"dask", "distributed", "prefect", "sklearn", "numpy"}


def test_the_demo_says_that_it_is_simulated_and_its_folder_inits(tmp_path, scheduler, capsys):
    assert main(["demo", "--out", str(tmp_path), "--scheduler", scheduler]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "108 records" in printed
    assert "simulated" in (tmp_path / "report.html").read_text()
    assert main(["init", str(tmp_path / "simulated")]) == 0
    assert "{label}" in capsys.readouterr().out
