import re
import shlex
import tomllib

import pytest

import tfpipe
from tests.simulated import PROJECT
from tfpipe import estimators
from tfpipe.cli.parser import build_parser
from tfpipe.features.pooling import POOLINGS
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.study import Evaluation
from tfpipe.study.methods import method_keys
from tfpipe.study.schema import ReportSettings, StoreSettings
from tfpipe.workflow.study_file import load_study

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "guides" or page.name == "tutorial.md"]
GUIDES.remove(PROJECT / "docs/guides/plugins.md")  # tests/plugins runs its examples


def text_of(name):
    (page,) = (page for page in PAGES if page.stem == name)
    return page.read_text("utf-8")


def links_of(page):
    """The files that a page links to, each with its anchor or ""."""
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in links]


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.+)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def undocumented(names, text):
    """Those that stand neither as `name` nor as `name = value`."""
    return [name for name in names if not re.search(rf"`{re.escape(name)}(`| = )", text)]


@pytest.mark.parametrize(
    ("names", "page"),
    [
        ([*method_keys(), *MEASURES, *REDUCERS, *CLASSIFIERS], "methods"),
        (estimators.__all__, "python"),
        ([*POOLINGS, *POOLINGS.aliases], "methods"),
        (Evaluation.model_fields, "evaluation"),
        (ReportSettings.model_fields, "report"),
        (StoreSettings.model_fields, "store"),
    ],
)
def test_every_key_and_registry_entry_is_documented(names, page):
    assert undocumented(names, text_of(page)) == []


def test_a_key_is_not_documented_by_a_longer_word():
    assert undocumented(["c", "keep", "cwt", "scale"], '`cwt`, `keeps`, `scale = "log"`') == ["c", "keep"]


def test_every_command_flag_and_public_name_is_documented():
    def words(parser):
        for action in parser._actions:
            yield from set(action.option_strings) - {"-h", "--help", "--version"}
            for name, command in action.choices.items() if isinstance(action.choices, dict) else ():
                yield from (name, *words(command))

    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [
        word
        for word in {*words(build_parser()), *tfpipe.__all__}
        if not re.search(rf"(?<![\w-]){word}(?![\w-])", text)
    ] == []


@pytest.mark.parametrize("page", [*PAGES, PROJECT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    links = links_of(page)
    assert [target for target, _ in links if not target.exists()] == []
    assert [(target, anchor) for target, anchor in links if anchor and anchor not in anchors_of(target)] == []


def test_the_readme_leads_to_the_index_and_the_index_lists_every_page():
    readme, *manual = PAGES
    index = PROJECT / "docs/index.md"
    assert index in dict(links_of(readme))
    assert set(manual) - set(dict(links_of(index))) == {index}


@pytest.mark.parametrize("page", [*PAGES, PROJECT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_the_tests_scripts_and_examples_that_a_page_names_exist(page):
    paths = re.findall(r"(?<![\w/])(?:tests|benchmarks|examples|deploy)/[\w/.-]*\w", page.read_text("utf-8"))
    assert [path for path in paths if not (PROJECT / path).exists()] == []


def test_the_api_reference_has_every_public_name():
    public = {f"{module.__name__}.{name}" for module in (tfpipe, estimators) for name in module.__all__}
    assert public - set(re.findall(r"(?m)^::: (\S+)", text_of("api"))) == set()


@pytest.mark.parametrize("page", [PAGES[0], *GUIDES], ids=lambda page: page.name)
def test_the_commands_and_studies_of_a_guide_are_valid(page, tmp_path):
    text = page.read_text("utf-8")
    commands = re.findall(r"(?m)^tfpipe ([^>\n]+)", "".join(re.findall(r"(?s)```sh\n(.*?)```", text)))
    assert commands
    for command in commands:
        build_parser().parse_args(shlex.split(command, comments=True))
    for study in re.findall(r"(?s)```toml\n(.*?)```", text):
        (tmp_path / "study.toml").write_text(study, "utf-8")
        load_study(tmp_path / "study.toml")


def test_the_citation_is_of_this_version():
    assert f"\nversion: {tfpipe.__version__}\n" in (PROJECT / "CITATION.cff").read_text("utf-8")


def test_the_architecture_shows_every_folder_in_the_order_of_the_contract():
    contracts = tomllib.loads((PROJECT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    layers = [
        {name.strip().removeprefix("tfpipe.") for name in re.split("[|:]", layer)}
        for layer in contracts[0]["layers"]
    ]
    shown = {}
    for level, names in re.findall(r"(?m)^\| (\d+) \| (.*?) \|", text_of("architecture")):
        shown.setdefault(int(level), set()).update(re.findall(r"`(?:flows/)?(\w+)(?:/|\.py)`", names))
    assert [shown[level] for level in sorted(shown, reverse=True)] == layers
    package = PROJECT / "tfpipe"
    assert {path.stem for path in package.iterdir() if path.name[0] != "_"} - {"py"} < set().union(*layers)
    inner = [path.parent.name for path in package.glob("*/*/__init__.py")]
    assert [name for name in inner if f"`{name}/`" not in text_of("architecture")] == []
