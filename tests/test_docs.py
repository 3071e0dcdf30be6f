import re

import pytest

import tfpipe
from tests.simulated import PROJECT
from tfpipe import estimators
from tfpipe.classify import CLASSIFIERS
from tfpipe.cli.parser import build_parser
from tfpipe.reduce import POOLINGS, REDUCERS
from tfpipe.relevance import MEASURES
from tfpipe.study import Evaluation, Method

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def text_of(*names):
    return "".join((PROJECT / "docs" / f"{name}.md").read_text("utf-8") for name in names)


@pytest.mark.parametrize(
    ("names", "pages"),
    [
        ([*Method.model_fields, *MEASURES, *REDUCERS, *CLASSIFIERS, *estimators.__all__], ["methods"]),
        (POOLINGS, ["methods", "default-study"]),
        (Evaluation.model_fields, ["evaluation"]),
    ],
)
def test_every_key_and_registry_entry_is_documented(names, pages):
    assert [name for name in names if f"`{name}" not in text_of(*pages)] == []


def test_every_command_flag_and_public_name_is_documented():
    def words(parser):
        for action in parser._actions:
            yield from set(action.option_strings) - {"-h", "--help", "--version"}
            for name, command in action.choices.items() if isinstance(action.choices, dict) else ():
                yield from (name, *words(command))

    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [word for word in {*words(build_parser()), *tfpipe.__all__} if word not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_every_page(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")
