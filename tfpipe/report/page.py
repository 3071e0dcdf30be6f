"""What all pages share: the look of the figures, and the templates."""

import base64
import io
import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
from markupsafe import Markup
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#555555")
"""Okabe and Ito's, which readers with a colour deficiency can tell apart."""
FIGURES = "figures"
"""The folder beside report.html that has each figure as SVG, and its numbers as CSV."""
Files = dict[str, bytes]
"""A page and its figures, by their paths in the output folder."""
MOST_VERTICES = 20_000


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def plain(text: object) -> str:
    """A user's name for something, kept from Matplotlib's reading of $ as mathematics."""
    return str(text).replace("$", r"\$")


class _Figure(Figure):
    numbers: pd.DataFrame

    def _repr_png_(self) -> bytes:
        """A notebook shows other figures only once pyplot has been used."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=96)
        return content.getvalue()


def figure(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    """A figure of that size in inches, and its axes (rows, columns)."""
    made = _Figure((width, height), layout="constrained")
    grid = made.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return made, grid


def showing(made: Figure, numbers: pd.DataFrame) -> Figure:
    """The figure with the `numbers` that it shows. A page takes no figure without them."""
    assert isinstance(made, _Figure)
    made.numbers = numbers
    return made


def long_table(**axes: Any) -> pd.DataFrame:
    """A row for each combination of the axes' values, in the order of a flattened array with those axes."""
    return pd.MultiIndex.from_product([list(values) for values in axes.values()], names=list(axes)).to_frame(
        index=False
    )


class Drawn(NamedTuple):
    """A figure as its two files, and its width in inches."""

    svg: bytes
    csv: bytes
    width: float


def _svg(made: Figure) -> bytes:
    """Text stays text, for an editor. Pictures and long traces become bitmaps, which keeps the file small."""
    for axes in made.axes:
        is_dense = sum(np.size(line.get_xdata()) for line in axes.lines) > MOST_VERTICES
        meshes = [artist for artist in axes.collections if isinstance(artist, QuadMesh)]
        for artist in [*meshes, *(axes.lines if is_dense else ())]:
            artist.set_rasterized(True)
    if engine := made.get_layout_engine():  # savefig would draw everything once more for this
        engine.execute(made)
        made.set_layout_engine(None)
    content = io.BytesIO()
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "tfpipe"}):
        made.savefig(content, format="svg", dpi=120, metadata=no_metadata)
    return content.getvalue()


def _csv(numbers: pd.DataFrame) -> bytes:
    """pandas takes ten times as long to write a picture's values."""
    texts = {name: "string" for name, kind in numbers.dtypes.items() if kind.kind not in "biuf"}
    content = io.BytesIO()
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(numbers.astype(texts), preserve_index=False), content)
    return content.getvalue()


def drawn(made: Figure | Callable[[], Figure]) -> Drawn:
    """Of a figure, or of a function that makes one, which may be sent to a worker."""
    made = made if isinstance(made, Figure) else made()
    assert isinstance(made, _Figure)
    return Drawn(_svg(made), _csv(made.numbers), made.get_figwidth())


def _image(files: Files, made: Figure | Drawn, description: str, name: str) -> Markup:
    path = f"{FIGURES}/{re.sub(r'[^A-Za-z0-9_]+', '-', name)}"
    image = made if isinstance(made, Drawn) else drawn(made)
    files |= {f"{path}.svg": image.svg, f"{path}.csv": image.csv}
    tag = Markup(
        '<figure><img alt="{0}" width="{1}" src="data:image/svg+xml;base64,{2}">'
        '<figcaption><a href="{3}.svg">SVG</a> · <a href="{3}.csv">CSV</a></figcaption></figure>'
    )
    return tag.format(description, round(image.width * 96), base64.b64encode(image.svg).decode(), path)


def _missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _percent(value: float | None) -> str:
    return "–" if value is None or _missing(value) else f"{100 * value:.1f}%"


def _number(value: Any) -> str:
    return "–" if _missing(value) else f"{value:.4g}" if isinstance(value, float) else str(value)


def render(template: str, summary: dict[str, Any], **values: Any) -> Files:
    """A page that extends templates/base.html, which shows the warnings, skipped files and settings."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tfpipe.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    files: Files = {}
    environment.filters |= {"image": partial(_image, files), "percent": _percent, "number": _number}
    page = environment.get_template(template).render(summary=summary, **values)
    return files | {"report.html": page.encode()}
