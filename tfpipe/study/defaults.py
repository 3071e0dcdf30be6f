"""The portfolio of a study that names no representations or no methods. docs/default-study.md says why."""

import math
from typing import Any

from tfpipe.archive import Layout
from tfpipe.tfr.grid import FEWEST_SAMPLES

Keys = dict[str, Any]

AVERAGE = 4
"""The portfolio's headline averages the scores of this many methods."""
KERNELS = ({"gamma": 1.0, "alpha": 0.05}, {"gamma": 0.35, "alpha": 0.3})
"""One that follows the training segments closely, and one that is smoother."""

FEW_CHANNELS = 4
MOST_COUPLED = 32
MOST_COVARIED = 64
MOST_OCTAVES = 11
FEATURES_PER_CHANNEL = 1200
"""Roughly, of the `portrait` of the default representations."""
MOST_FEATURE_VALUES = 2**27
"""A table of features stays in a worker's memory. Archives that would pass this get the light poolings."""


def default_representations(layout: Layout) -> dict[str, Keys]:
    """[representations] tables for segments of this length, sample rate and number of channels."""
    samples, channels = layout.samples, len(layout.channels)
    tables: dict[str, Keys] = {}
    if samples >= FEWEST_SAMPLES:
        octaves = min(max(math.log2(samples / 8), 1), MOST_OCTAVES)  # down to four cycles in a segment
        few, beats = channels <= FEW_CHANNELS, layout.kind == "beat"
        per_octave = (3 if beats else 5) if few else 2
        tables["cwt"] = {
            "fmin": float(f"{layout.sample_rate / 2 / 2**octaves:.3g}"),
            "freqs": int(octaves * per_octave) + 1,
            "times": min(max(samples // 16, 8), 128 if few else 32),
            "cycles": 5 if beats else 8,  # within a beat, timing says more than pitch
        }
        if channels <= MOST_COUPLED:
            tables["coupling"] = {}
    return tables | {"signal": {"times": min(samples, 2048 if _covaried(layout) else 128)}}


def default_methods(layout: Layout, representations: list[str], segments: int, balanced: bool) -> list[Keys]:
    """[[methods]] tables for the default representations, or for the study's own."""
    channels, together = len(layout.channels), "+".join(representations)
    heavy = segments * channels * FEATURES_PER_CHANNEL > MOST_FEATURE_VALUES
    own = representations != list(default_representations(layout))
    pictures = "+".join(name for name in representations if own or name != "coupling")
    views = [(together, "contrasts" if heavy else "portrait"), (pictures, "course")]
    if not heavy and layout.kind != "beat":
        views.append((together, "profile"))
    if own and len(representations) > 1:
        views += [(name, "course" if heavy else "portrait") for name in representations]
    if not own and _covaried(layout) and 4 * segments * channels**2 <= MOST_FEATURE_VALUES:
        views.append(("signal", "covariance"))
    common = {
        "cells": 8 if heavy or channels > FEW_CHANNELS else 24 if layout.kind == "beat" else 16,
        "classifier": "kernel_ridge",
        "emphasis": 0.75,
        "landmarks": min(max(segments // 40, 500), 2000),
        "class_weight": "balanced" if balanced else "none",
    }
    return [
        {"representation": names, "reducer": pooling, **common, **kernel}
        for names, pooling in views
        for kernel in KERNELS
    ]


def _covaried(layout: Layout) -> bool:
    return 1 < len(layout.channels) <= MOST_COVARIED
