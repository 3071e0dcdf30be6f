import pytest

from tests import simulated
from tfpipe.core.errors import InputError
from tfpipe.study import Study
from tfpipe.study.methods import expand
from tfpipe.workflow.study_file import load_study

TEXT = "# Müller's ward\n" + simulated.ARCHIVE + simulated.STFT + simulated.METHODS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_reads_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(TEXT, "utf-8")
    saved = TEXT.replace("[archive]", "[Archive]").replace("sample_rate", "Sample_Rate").replace("\n", "\r\n")
    (tmp_path / "saved.toml").write_bytes(saved.encode(encoding))
    assert load_study(tmp_path / "saved.toml") == load_study(tmp_path / "clean.toml")


def test_root_counts_from_the_study_file_and_the_flag_from_here(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(TEXT, "utf-8")
    monkeypatch.chdir("/")
    assert load_study(tmp_path / "study.toml").archive.root == str(tmp_path / "archive")
    assert load_study(tmp_path / "study.toml", "data").archive.root == "/data"


def test_lists_multiply_tables_add_and_unused_axes_add_nothing():
    first = {
        "reducer": ["pca", "none"],
        "components": [2, 3],
        "classifier": ["knn", "lda"],
        "neighbors": [1, 5],
    }
    second = {"reducer": "tiles", "tile_edges": [0, 4, 8]}
    third = {"relevance": ["none", "f_ratio"], "keep": [0.2, 0.5], "representation": "b"}
    assert [len(expand([table], ["a", "b"])) for table in (first, second, third)] == [18, 2, 3]
    assert len(expand([first, second, first], ["a"])) == 10


def test_measures_that_keep_everything_are_two_rows_but_one_computation():
    methods = expand([{"relevance": ["uncertainty", "correlation"], "keep": [0.5, 1]}], ["a"])
    assert (len(methods), len({method.key for method in methods})) == (4, 3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"representation": "a+b"}, "only after pooling"),
        ({"classifier": "kl_knn"}, "compares distributions"),
        ({"reducer": "pca2d", "select": "points"}, "whole rows or columns"),
        ({"neighbors": True}, "cannot be true"),
    ],
)
def test_a_method_that_cannot_work_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        expand([table], ["a", "b"])


@pytest.mark.parametrize(
    "path", sorted((simulated.PROJECT / "examples").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_example_is_valid(path):
    assert load_study(path).archive.files


def test_the_papers_spellings_give_the_same_methods():
    def grid(**method):
        study = Study.parse(
            {"archive": {}, "representations": {"Choi-Williams": {"sigma": 2}}, "methods": [method]}
        )
        return [(each.used, study.declared()[each.representation].kind) for each in study.grid()]

    ours = grid(
        representation=["smoothed_wigner_ville", "choi_williams"],
        reducer=["pca2d", "fpls", "tiles+pls"],
        relevance="uncertainty",
        classifier="knn",
    )
    theirs = grid(
        representation=["SPWVD", "CW"],
        reducer=["2D-PCA", "Functional PLS", "Tiles + PLS"],
        relevance="Symmetrical uncertainty",
        classifier="k-NN",
    )
    assert theirs == ours
    assert [kind for _, kind in ours] == ["smoothed_wigner_ville"] * 3 + ["choi_williams"] * 3
