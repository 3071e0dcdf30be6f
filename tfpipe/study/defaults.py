"""The portfolio of a study that names no representations or no methods. docs/default-study.md says why.

It follows the study file and the segments' shape and modality: neither the labels, nor the archive's size.
"""

import math
from typing import Any

from tfpipe.archive import Layout
from tfpipe.features.covariance import LINE_REACH
from tfpipe.segments.modality import Modality
from tfpipe.study.schema import Study
from tfpipe.tfr.grid import FEWEST_SAMPLES
from tfpipe.tfr.heart import LOWEST_RATES

Keys = dict[str, Any]
Members = list[tuple[Keys, list[Keys]]]
"""What is read, and the classifiers that are fitted to it."""

_KERNEL = {"classifier": "kernel_ridge", "emphasis": 0.75, "landmarks": 1000}
SHARP = _KERNEL | {"gamma": 1.0, "alpha": 0.05}
"""Follows the training segments closely."""
SMOOTH = _KERNEL | {"gamma": 0.35, "alpha": 0.3}
TREES = {
    "classifier": "boosted_trees",
    "trees": 100,
    "leaves": 12,
    "feature_share": 0.12,
    "most_segments": 12_000,
}
LINEAR = {"classifier": "ridge", "alpha": 1000.0, "most_segments": 12_000}

HEART = ("rhythm", "median_beat", "median_beat_cwt")
SHORTEST_RHYTHM = {"ecg": 4.0, "pcg": 3.0, "rr": 10.0}
"""Seconds of a segment that holds a few beats."""
FEW_CHANNELS = 4
MOST_COUPLED = 32
MOST_COVARIED = 64
MOST_OCTAVES = 11


def default_representations(layout: Layout, modality: Modality | None = None) -> dict[str, Keys]:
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
    tables["signal"] = {
        "times": min(samples, 2048 if 1 < channels <= MOST_COVARIED or layout.kind == "epoch" else 128)
    }
    if modality and _shows_rhythm(layout, modality):
        tables |= {kind: {"modality": modality} for kind in (HEART[:1] if modality == "rr" else HEART)}
    if layout.kind == "epoch" and samples >= 4 * FEWEST_SAMPLES:
        tables["stft"] = _fine_spectrogram(layout)
    return tables | ({"psd": {}} if samples >= FEWEST_SAMPLES else {})


def _fine_spectrogram(layout: Layout) -> Keys:
    """A steady response to a stimulus is a narrow line, which a wavelet's band would drown."""
    window = min(2.0, layout.seconds / 2)
    top = min(layout.sample_rate / 2, 90 / window)
    return {"window_seconds": window, "fmax": top, "freqs": round(top * window) + 1, "times": 16}


def _shows_rhythm(layout: Layout, modality: str) -> bool:
    return (
        layout.kind != "beat"
        and layout.samples
        >= max(FEWEST_SAMPLES, SHORTEST_RHYTHM.get(modality, math.inf) * layout.sample_rate)
        and layout.sample_rate >= LOWEST_RATES[modality]
    )


def default_methods(study: Study, layout: Layout, modality: Modality | None, names: list[str]) -> list[Keys]:
    """[[methods]] tables for the representations `names`: the default ones, or the study's own."""
    channels, own, baseline = len(layout.channels), bool(study.declared()), study.evaluation.baseline
    many = channels > FEW_CHANNELS
    names = [name for name in names if own or name != "psd"]  # which is there for queries
    # Where a record has one label, its windows' differences from it can tell only how long it is.
    clips = layout.kind == "record" or (layout.kind == "window" and study.archive.events is None)
    alone = baseline == "none" or (clips and baseline == "record")
    every = "+".join(names)
    pictures = every if own else "+".join(name for name in names if name in ("cwt", "signal"))
    spectra = every if own else names[0]
    cells = 8 if many else 24 if layout.kind == "beat" else 16
    clip = {"representation": every, "reducer": "profile_and_time_course", "cells": cells}
    views: Members = [(clip, [SHARP, SMOOTH] if alone else [SHARP])]
    if study.detection:
        views = _of_events(every if own else names[0], not alone, channels)
    elif layout.kind == "epoch":
        views += _of_epochs(
            every if own else "stft" if "stft" in names else spectra,
            pictures,
            not alone,
            not own and layout.samples >= 4 * LINE_REACH,
        )
    elif alone:
        views += _of_clips(every, pictures, cells, many)
    elif layout.kind == "beat":
        views += _of_beats(pictures, spectra, modality == "pcg", many)
    else:
        views += _in_context(every, spectra, not clips, many)
    if own and len(names) > 1 and not study.detection:
        views += [(clip | {"representation": name}, [SHARP]) for name in names]
    if not (own or study.detection) and 1 < channels <= MOST_COVARIED:
        spatial = {"representation": "signal", "context": "relative" if baseline == "subject" else "segment"}
        views.append((spatial | {"reducer": "tangent"}, [LINEAR]))
        views += [(spatial | {"reducer": "csp"}, [LINEAR | {"alpha": 10.0}])] * many
    return [
        view | classifier | {"class_weight": "none"}
        for view, classifiers in views
        for classifier in classifiers
    ]


def _of_clips(every: str, pictures: str, cells: int, many: bool) -> Members:
    """Each segment by itself: without its course in time, and with little else."""
    profile = {"representation": every, "reducer": "profile"} | ({"across_channels": True} if many else {})
    course = {"representation": pictures, "reducer": "time_course", "cells": cells}
    return [(profile, [SHARP, TREES, LINEAR]), (course, [SHARP])]


def _in_context(every: str, spectra: str, nearby: bool, many: bool) -> Members:
    context: Keys = {"representation": every, "context": "segment+relative" + "+nearby" * nearby}
    if not many:
        course = context | {"reducer": "time_course", "cells": 8, "reach": [5, 20]}
        return [
            (course, [SMOOTH, TREES, LINEAR]),
            (context | {"reducer": "profile", "context": "segment+relative"}, [SMOOTH]),
        ]
    by_channel = {"representation": spectra, "reducer": "contrasts", "context": "relative"}
    return [
        (context | {"reducer": "profile", "across_channels": True}, [SMOOTH, TREES]),
        (by_channel, [SMOOTH, LINEAR]),
    ]


def _of_events(spectra: str, in_context: bool, channels: int) -> Members:
    """A focal event may lie in any channel, so no feature belongs to one."""
    keys: Keys = {"representation": spectra, "context": "relative+nearby" if in_context else "segment"}
    if channels > 1:
        return [(keys | {"reducer": "quantiles", "across_channels": True, "reach": [2]}, [TREES, SMOOTH])]
    course = keys | {"reducer": "time_course", "cells": 16, "reach": [2, 20]}
    return [(course, [TREES, SMOOTH, LINEAR])]


def _of_epochs(spectra: str, pictures: str, in_context: bool, has_lines: bool) -> Members:
    """An induced response is in the spectrum, an evoked one in the waveform, a steady one in a line."""
    context = {"context": "relative" if in_context else "segment"}
    spectrum = context | {"representation": spectra, "reducer": "contrasts", "across_channels": True}
    course = context | {"representation": pictures, "reducer": "time_course", "cells": 8}
    lines = context | {"representation": "signal", "reducer": "lines"}
    return [(spectrum, [SMOOTH, TREES]), (course, [LINEAR]), *[(lines, [SMOOTH, LINEAR])] * has_lines]


def _of_beats(pictures: str, spectra: str, sounds: bool, many: bool) -> Members:
    """An ectopic beat differs from its record's others. A murmur is in all, at one phase of the cycle."""
    beat = {"representation": pictures, "reducer": "time_course", "cells": 8}
    odd = beat | {"context": "relative+deviation+intervals"} | ({"across_channels": True} if many else {})
    whole = odd | {"context": "segment+relative+deviation+intervals"}
    if not sounds:
        trees = TREES | {"feature_share": 0.25}
        return [(whole, [trees, SMOOTH, LINEAR]), (odd, [trees])]
    cycle = beat | {"representation": spectra, "cells": 8 if many else 24, "per_cycle": True}
    return [(whole, [SMOOTH]), (cycle | {"context": "segment+baseline"}, [SHARP, TREES, LINEAR])]
