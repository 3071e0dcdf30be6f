"""What the report shows of the data, beside the scores."""

import io
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.evaluation.explain.differences import Differences
from tfpipe.evaluation.explain.importance import Importance

ARRAYS = ("frequency", "time", "means", "relevance", "valid")
"""The fields of an Overview that JSON does not hold."""


@dataclass(frozen=True, kw_only=True)
class Overview:
    name: str
    scale: str
    measure: str
    attributes: dict[str, Any]
    channels: tuple[str, ...]
    frequency: Array
    time: Array
    means: Array
    """(class, channel, frequency, time)"""
    relevance: Array
    """(channel, frequency, time)"""
    valid: Array | bool = True
    """Which (channel, frequency) may be featured: not a reference, nor beyond the recordings' band."""

    def peaks(self) -> list[float]:
        """The frequencies at which the relevance stands out, the most prominent first."""
        if self.attributes["rows"] != "frequency" or len(self.frequency) < 9:
            return []
        profile = self.relevance.mean(axis=(0, 2))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(profile, 5, mode="reflect"), 11)
        height = profile - np.maximum(around[:, :5].min(axis=1), around[:, 6:].min(axis=1))
        least = max(4 * np.median(np.abs(np.diff(profile))), 0.15 * np.median(profile))
        peaks = np.flatnonzero((profile >= around[:, 2:9].max(axis=1)) & (height > least))
        return [float(f"{self.frequency[peak]:.4g}") for peak in peaks[np.argsort(-height[peaks])][:8]]


def encode_overviews(overviews: list[Overview]) -> bytes:
    """Their relevance maps, so that a program can draw them again. The class means are left out."""
    arrays: dict[str, Any] = {}
    for number, overview in enumerate(overviews):
        fields = vars(overview) | {"means": np.empty(0)}
        arrays |= {f"{number}/{key}": np.asarray(fields.pop(key)) for key in ARRAYS}
        arrays[str(number)] = json.dumps(fields)
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


def decode_overviews(content: bytes) -> list[Overview]:
    with np.load(io.BytesIO(content)) as saved:
        return [
            Overview(**json.loads(saved[number].item()), **{key: saved[f"{number}/{key}"] for key in ARRAYS})
            for number in saved
            if number.isdigit()
        ]


@dataclass(frozen=True)
class Excerpt:
    """The `values` (channel, sample) around one `event` with a record, onset, duration and outcome,
    from `start` seconds on."""

    event: dict[str, Any]
    channels: tuple[str, ...]
    units: tuple[str, ...]
    sample_rate: float
    start: float
    values: Array


@dataclass(frozen=True)
class Pictures:
    overviews: list[Overview]
    differences: Differences
    limit: float
    """The top of the recordings' band, in Hz. It may be infinite."""


@dataclass(frozen=True)
class Evidence:
    pictures: Pictures
    importance: Importance | str | None
    """A text says why there is none."""
    confounds: list[dict[str, Any]]
    permutation_test: dict[str, Any] | None
