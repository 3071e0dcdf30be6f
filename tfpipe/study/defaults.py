"""The portfolio of a study that names no representations or no methods: docs/reference/default-study.md.

It follows the study file and the segments' shape and modality: neither the labels, nor the archive's size.
"""

import math
from collections import Counter
from typing import Any

from tfpipe.archive import Layout
from tfpipe.features.covariance import LINE_REACH
from tfpipe.segments.channels import channel_type
from tfpipe.segments.modality import Modality
from tfpipe.study.schema import Study
from tfpipe.tfr.grid import FEWEST_SAMPLES
from tfpipe.tfr.heart import LOWEST_RATES

Keys = dict[str, Any]
Members = list[tuple[Keys, list[Keys]]]
"""Pairs of the keys that choose features, and the classifiers that are fitted to those."""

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
BOUNDED = {"most_segments": 4000}
"""For the windows of a montage, which come by the million and have thousands of features each."""

HEART = ("rhythm", "median_beat", "median_beat_cwt")
SHORTEST_RHYTHM = {"ecg": 4.0, "pcg": 3.0, "rr": 10.0}
"""Seconds of a segment that holds a few beats."""
FEW_CHANNELS = 4
MOST_COUPLED = 32
MOST_COVARIED = 64
MOST_OCTAVES = 11
LIKE_CHANNELS = 0.8
"""The share of the channels that are of one type in a montage, as they are not in a polysomnogram."""


def default_representations(layout: Layout, modality: Modality | None = None) -> dict[str, Keys]:
    """[representations] tables for segments of this length, sample rate and number of channels."""
    samples = layout.samples
    channels = len(layout.channels)
    tables: dict[str, Keys] = {}
    if samples >= FEWEST_SAMPLES:
        octaves = min(max(math.log2(samples / 8), 1), MOST_OCTAVES)  # down to four cycles in a segment
        few = channels <= FEW_CHANNELS
        beats = layout.kind == "beat"
        per_octave = 2
        if few:
            per_octave = 3 if beats else 5
        tables["cwt"] = {
            "fmin": float(f"{layout.sample_rate / 2 / 2**octaves:.3g}"),
            "freqs": int(octaves * per_octave) + 1,
            "times": min(max(samples // 16, 8), 128 if few else 32),
            "cycles": 5 if beats else 8,  # within a beat, timing says more than pitch
        }
        if channels <= MOST_COUPLED:
            tables["coupling"] = {}
    most_times = 2048 if 1 < channels <= MOST_COVARIED or layout.kind == "epoch" else 128
    tables["signal"] = {"times": min(samples, most_times)}
    if modality and _shows_rhythm(layout, modality):
        tables |= {kind: {"modality": modality} for kind in (HEART[:1] if modality == "rr" else HEART)}
    if layout.kind == "epoch" and samples >= 4 * FEWEST_SAMPLES:
        tables["stft"] = _fine_spectrogram(layout)
    if samples >= FEWEST_SAMPLES:
        tables["psd"] = {}
    return tables


def _fine_spectrogram(layout: Layout) -> Keys:
    """A steady response to a stimulus is a narrow line, which a wavelet's band would drown."""
    window = min(2.0, layout.seconds / 2)
    top = min(layout.sample_rate / 2, 90 / window)
    return {"window_seconds": window, "fmax": top, "freqs": round(top * window) + 1, "times": 16}


def _shows_rhythm(layout: Layout, modality: str) -> bool:
    fewest = max(FEWEST_SAMPLES, SHORTEST_RHYTHM.get(modality, math.inf) * layout.sample_rate)
    return layout.kind != "beat" and layout.samples >= fewest and layout.sample_rate >= LOWEST_RATES[modality]


def default_methods(study: Study, layout: Layout, modality: Modality | None, names: list[str]) -> list[Keys]:
    """[[methods]] tables for the representations `names`: the default ones, or the study's own."""
    channels = len(layout.channels)
    declared = bool(study.declared())
    baseline = study.evaluation.baseline
    many_channels = channels > FEW_CHANNELS
    names = [name for name in names if declared or name != "psd"]  # which is there for queries
    # Where a record has one label, its windows' differences from it can tell only how long it is.
    clips = layout.kind == "record" or (layout.kind == "window" and study.archive.events is None)
    no_context = baseline == "none" or (clips and baseline == "record")
    is_monitoring = layout.kind == "window" and _is_montage(layout) and not (clips or no_context or declared)
    all_names = "+".join(names)
    pictures = all_names if declared else "+".join(name for name in names if name in ("cwt", "signal"))
    spectra = all_names if declared else names[0]
    cells = 24 if layout.kind == "beat" else 16
    if many_channels:
        cells = 8
    clip = {"representation": all_names, "reducer": "profile_and_time_course", "cells": cells}
    members: Members = [(clip, [SHARP, SMOOTH] if no_context else [SHARP])]
    if study.detection:
        members = _of_events(spectra, in_context=not no_context, channels=channels)
    elif modality == "pcg" and clips and "rhythm" in names and not declared:
        members = _of_heart_sounds(in_context=not no_context, has_sites=bool(study.evaluation.site_column))
    elif modality == "pcg" and layout.kind == "beat" and not no_context:
        members = (members if declared else []) + _of_sound_beats(spectra, many_channels)
    elif layout.kind == "epoch":
        fine_spectra = "stft" if "stft" in names and not declared else spectra
        has_lines = not declared and layout.samples >= 4 * LINE_REACH
        members += _of_epochs(fine_spectra, pictures, in_context=not no_context, has_lines=has_lines)
    elif no_context:
        members += _of_clips(all_names, pictures, cells, many_channels)
    elif layout.kind == "beat":
        members += _of_beats(pictures, many_channels)
    elif is_monitoring:
        members = _of_monitoring(all_names, spectra)
    else:
        members += _in_context(all_names, spectra, nearby=not clips, many_channels=many_channels)
    if declared and len(names) > 1 and not study.detection:
        members += [(clip | {"representation": name}, [SHARP]) for name in names]
    if not (declared or study.detection) and 1 < channels <= MOST_COVARIED:
        spatial = {"representation": "signal", "context": "relative" if baseline == "subject" else "segment"}
        if not is_monitoring:
            members.append((spatial | {"reducer": "tangent"}, [LINEAR]))
        if many_channels:
            linear = LINEAR | {"alpha": 10.0}
            members.append((spatial | {"reducer": "csp"}, [linear | BOUNDED if is_monitoring else linear]))
    return [
        view | classifier | {"class_weight": "none"}
        for view, classifiers in members
        for classifier in classifiers
    ]


def _is_montage(layout: Layout) -> bool:
    commonest = max(Counter(map(channel_type, layout.channels)).values())
    return len(layout.channels) > FEW_CHANNELS and commonest >= LIKE_CHANNELS * len(layout.channels)


def _of_clips(all_names: str, pictures: str, cells: int, many_channels: bool) -> Members:
    """For segments without context: one member pools over time, and one keeps the time course."""
    profile = {"representation": all_names, "reducer": "profile"} | (
        {"across_channels": True} if many_channels else {}
    )
    course = {"representation": pictures, "reducer": "time_course", "cells": cells}
    return [(profile, [SHARP, TREES, LINEAR]), (course, [SHARP])]


def _of_heart_sounds(in_context: bool, has_sites: bool) -> Members:
    """A stethoscope colours the whole spectrum, so no feature compares one band with another.

    Trees gain within a site, and lose at a new one.
    """
    keys = {
        "representation": "rhythm+median_beat_cwt",
        "reducer": "within_bands",
        "context": "segment+relative" if in_context else "segment",
    }
    return [(keys, [{"classifier": "consistent"}, LINEAR, *([] if has_sites else [TREES])])]


def _in_context(all_names: str, spectra: str, nearby: bool, many_channels: bool) -> Members:
    contexts = "segment+relative+nearby" if nearby else "segment+relative"
    context: Keys = {"representation": all_names, "context": contexts}
    if not many_channels:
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


def _of_monitoring(all_names: str, spectra: str) -> Members:
    """Windows of a montage, labelled by events. They keep no time with those, so no member has a course."""
    leaner: dict[object, Keys] = {
        "kernel_ridge": {"landmarks": 500},
        "boosted_trees": {"most_features": 600, "feature_share": 0.25},
    }
    return [
        (
            keys,
            [classifier | BOUNDED | leaner.get(classifier["classifier"], {}) for classifier in classifiers],
        )
        for keys, classifiers in _in_context(all_names, spectra, nearby=True, many_channels=True)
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
    members = [(spectrum, [SMOOTH, TREES]), (course, [LINEAR])]
    if has_lines:
        members.append((context | {"representation": "signal", "reducer": "lines"}, [SMOOTH, LINEAR]))
    return members


def _of_beats(pictures: str, many_channels: bool) -> Members:
    """An ectopic beat differs from its record's others."""
    relative = {
        "representation": pictures,
        "reducer": "time_course",
        "cells": 8,
        "context": "relative+deviation+intervals",
    }
    if many_channels:
        relative["across_channels"] = True
    whole = relative | {"context": "segment+relative+deviation+intervals"}
    trees = TREES | {"feature_share": 0.25}
    return [(whole, [trees, SMOOTH, LINEAR]), (relative, [trees])]


def _of_sound_beats(spectra: str, many_channels: bool) -> Members:
    """A murmur is in all beats, at one phase of the cycle. Each band counts against its own mean."""
    cycle = {
        "representation": spectra,
        "reducer": "picture",
        "cells": 8 if many_channels else 24,
        "per_cycle": True,
    }
    return [
        (cycle | {"context": "segment+baseline"}, [SHARP, TREES, LINEAR]),
        (cycle | {"cells": 8, "context": "segment+deviation+intervals"}, [SMOOTH]),
    ]
