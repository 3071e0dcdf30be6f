"""What a study will need of memory and disk. What cannot fit is refused before the first cube is computed."""

import math
import os
import shutil
from collections.abc import Mapping

import numpy as np

from tfpipe.archive import Entry, Layout, RecordInfo, label_segments
from tfpipe.core.errors import InputError
from tfpipe.io.files import exists
from tfpipe.io.folder import Folder
from tfpipe.learn.reduce import REDUCERS
from tfpipe.segments import SegmentSettings
from tfpipe.store.layout import Group
from tfpipe.study import Method, Study
from tfpipe.study.inputs import context_of
from tfpipe.workflow.ingest.portfolio import Portfolio

IDLE_WORKER = 350e6
"""Bytes of a worker that has imported its libraries."""
COPIES = 3
"""Of a training table while it is fitted: as read, as selected, and standardised."""
COMPRESSED, COMPRESSED_ROUNDED = 0.85, 0.4
"""What the store's codecs leave of float32 values."""


def expected_segments(study: Study, layout: Layout, info: RecordInfo) -> int:
    if layout.kind == "epoch":
        return len(info.events)
    return (
        max(1, info.trials)
        if layout.kind == "record"
        else max(1, int(info.seconds / study.segments.usual_step))
    )


def check_disk(
    store: Folder, segments: SegmentSettings, groups: Mapping[str, Group], values: Mapping[str, int]
) -> int:
    """`values` has the bytes of each group's new values. An object store is taken to have room."""
    added = {
        name: size * (COMPRESSED_ROUNDED if groups[name].rounded else COMPRESSED)
        for name, size in values.items()
    }
    needed = int(sum(added.values()))
    free = _free_bytes(store.url) if store.local else math.inf
    if needed > free:
        largest = max(added, key=added.__getitem__)
        share = f"{added[largest] / sum(added.values()):.0%}"
        remedy = f"Lower `freqs` or `times` in [representations.{largest}], which takes {share} of that"
        if groups[largest].has_cubes:
            remedy += "; leave it out of `keep` in [store]"
        if segments.kind == "window" and free:
            step = math.ceil(1.1 * segments.usual_step * needed / free)
            remedy += f"; set `step` in [segments] to {step} or more"
        raise InputError(
            f"the store needs about {_size(needed)} more, and the disk of {store.url} has "
            f"{_size(free)} free. {remedy}; or give --store a larger disk."
        )
    return needed


def _free_bytes(path: str) -> int:
    return shutil.disk_usage(path).free if exists(path) else _free_bytes(os.path.dirname(path))


def check_memory(
    study: Study, portfolio: Portfolio, entries: list[Entry], infos: Mapping[str, RecordInfo], memory: int
) -> int:
    """The bytes that the largest method needs in a worker, which has `memory`."""
    layout = portfolio.layout
    counts = {entry.name: expected_segments(study, layout, infos[entry.name]) for entry in entries}
    classes = len(study.archive.classes) or len({entry.columns.get("label") for entry in entries})

    def largest(segments: int) -> tuple[float, str, Method]:
        distinct = {(m.inputs, m.selection, m.projection, m.reduction): m for m in portfolio.methods}.values()
        needs = [(*_need(study, portfolio, m, segments, max(classes, 2), memory), m) for m in distinct]
        return max(needs, key=lambda need: need[0])

    needed, remedy, method = largest(sum(counts.values()))
    if needed > memory and layout.kind != "beat" and not study.scores_unlabelled(portfolio.methods):
        starts = {name: np.arange(count) * study.segments.usual_step for name, count in counts.items()}
        labels = (label_segments(e, infos[e.name], study.archive, layout, starts[e.name]) for e in entries)
        needed, remedy, method = largest(
            max(1, sum(bool(label) for of_record in labels for label in of_record))
        )
    if needed > memory:
        raise InputError(
            f"{method.describe()} needs about {_size(needed)} in a worker, which has {_size(memory)}. "
            f"{remedy}, or give each worker thread {_size(1.25 * needed)} (--memory-limit)."
        )
    return int(needed)


def _need(
    study: Study, portfolio: Portfolio, method: Method, segments: int, classes: int, memory: int
) -> tuple[float, str]:
    """The bytes of one fit, and the setting that lowers the larger part of them."""
    sources = portfolio.sources(method)
    evaluation = study.evaluation
    engine = REDUCERS[method.projection].engine
    name = method.representations[0]
    segments = min(segments, evaluation.compared_segments)
    if method.inputs.is_sampled:
        shape = context_of(sources, study.segments).shape
        segments = min(segments, evaluation.sample_size(math.prod(shape)))
        table = 4 * COPIES * segments * math.prod(shape)
        fitting = max(1, int(0.8 * (memory - IDLE_WORKER) / COPIES / 1e6))
        lower_table = f"Set training_mb = {fitting} in [evaluation]"
    else:
        shape = sources[name].axes.shape
        table = 4 * COPIES * segments * int(math.prod(shape) * method.keep) if engine.gathers else 0
        lower_table = 'Choose a pooling, such as reducer = "profile", or one that projects, such as "pca"'
    groups = (
        (evaluation.folds or evaluation.inner_folds)
        if evaluation.nested or evaluation.scheme == "kfold"
        else 1
    )
    statistics = engine.working_bytes((segments, *shape), method.reduction, groups, classes)
    lower_statistics = f"Lower `freqs` or `times` in [representations.{name}], or `components`"
    return IDLE_WORKER + table + statistics, lower_table if table > statistics else lower_statistics


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"
