from pathlib import Path

import pytest

from tfpipe.formats import FORMATS
from tfpipe.formats.settings import ArchiveSettings, BeatSettings, ColumnSettings, EventSettings
from tfpipe.segments import SegmentSettings

DOCS = Path(__file__).parents[2] / "docs/reference"


def table_under(page, heading):
    """The rows of a section's table, by the names in their first cell."""
    section = (DOCS / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    return {name.strip(" `"): row for row in rows for name in row.split("|")[1].split(",")}


@pytest.mark.parametrize(
    ("page", "heading", "settings"),
    [
        ("archives.md", "Keys", ArchiveSettings),
        ("labels.md", "Label tables", ColumnSettings),
        ("labels.md", "Labels over time", EventSettings),
        ("labels.md", "Heart beats", BeatSettings),
        ("segments.md", "Keys", SegmentSettings),
    ],
)
def test_every_key_is_documented(page, heading, settings):
    assert set(table_under(page, heading)) == set(settings.model_fields)


def test_every_format_is_documented():
    rows = table_under("archives.md", "Formats")
    assert list(rows) == list(FORMATS)
    for name, kind in FORMATS.items():
        assert all(f"`{suffix}`" in rows[name] for suffix in kind.suffixes)
