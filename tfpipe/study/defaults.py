"""The portfolio of a study that names no representations or no methods."""

from typing import Any

from tfpipe.archive import Layout

AVERAGE = 3
"""The portfolio's headline averages the scores of this many methods."""


def default_representations(layout: Layout) -> dict[str, dict[str, Any]]:
    """[representations] tables for segments of this kind, length and sample rate."""
    return {"stft": {"freqs": 64, "times": 64}}


def default_methods(
    layout: Layout, representations: list[str], segments: int, balanced: bool
) -> list[dict[str, Any]]:
    """[[methods]] tables for the default representations, or for the study's own."""
    common = {"class_weight": "balanced" if balanced else "none"}
    return [common | {"reducer": "envelope", "classifier": ["ridge", "logistic"]}]
