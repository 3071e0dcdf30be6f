"""What the report pictures: class means, relevance maps, class differences and the signal around errors."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import ArchiveSettings, Entry, Layout, Listing
from tfpipe.archive.cutting import open_stretches
from tfpipe.core.cubes import Cubes, Folding
from tfpipe.core.errors import InputError
from tfpipe.core.moments import gather_moments
from tfpipe.core.sampling import draw
from tfpipe.evaluation.detection import Detected
from tfpipe.evaluation.explain.differences import Differences, Effect, Spectra
from tfpipe.evaluation.explain.suspects import band_limit, valid_points
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.learn.decide.timeline import unit_means
from tfpipe.learn.relevance import relevance_of
from tfpipe.report.overview import Excerpt, Overview, Pictures
from tfpipe.segments import SegmentSettings
from tfpipe.study import Method, Study
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.cubes import remove_cubes, with_cubes
from tfpipe.workflow.run.differences import find_differences, finest_spectrum
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.run.saved import SavedStep
from tfpipe.workflow.scores import Results

MOST_PICTURED = 3
MOST_RECOMPUTED = 2048
"""Segments that are pictured, if their cubes have to be computed again."""
MOST_SHOWN, WORST_SHOWN = 4, 3
"""Of each kind of error by event; and of the worst subjects."""
SHOWN_SAMPLES = 2**13


def read_excerpts(
    results: Results,
    study: Study,
    layout: Layout,
    listing: Listing,
    run_all: Callable[..., list[Excerpt | None]],
) -> list[Excerpt]:
    """The signal around some errors."""
    errors = _event_errors(results.detected) if results.detected else _worst_errors(results, layout)
    entries = {entry.name: entry for entry in listing.entries}
    excerpts = run_all(
        partial(_excerpt, entries[row["record"]], study.archive, study.segments, layout, row)
        for row in errors
    )
    return [excerpt for excerpt in excerpts if excerpt]


def _worst_errors(results: Results, layout: Layout) -> list[dict[str, Any]]:
    """The surest error of each of the subjects, or records, with the highest share of errors."""
    calls = results.calls["segment"]
    classes = results.trials.design.classes
    table = results.trials.index.assign(called=calls.predicted, score=calls.scores.max(axis=1))
    table["is_wrong"] = table["called"] != table["truth"]
    group = pd.factorize(table["group"])[0]
    table["errors"] = unit_means(group, table[["is_wrong"]].to_numpy(), table["weight"].to_numpy())[group, 0]
    worst = table[table["is_wrong"]].sort_values(["errors", "score"], ascending=False, kind="stable")
    return [
        {
            "record": row["record"],
            "onset": row["start"],
            "duration": layout.seconds,
            "outcome": f"{classes[row['truth']]}, called {classes[row['called']]}",
        }
        for row in worst.drop_duplicates("group")[:WORST_SHOWN].to_dict("records")
    ]


def _event_errors(detected: Detected) -> list[dict[str, Any]]:
    """The longest missed events and the surest false alarms, from as many records as can be."""
    events = detected.events[detected.events["repeat"] == 0]
    picked = []
    for outcome, order in (("missed", "duration"), ("false alarm", "confidence")):
        errors = events[events["outcome"] == outcome].sort_values(order, ascending=False, kind="stable")
        turns = np.argsort(errors.groupby("record").cumcount().to_numpy(), kind="stable")
        picked += errors.iloc[turns[:MOST_SHOWN]].to_dict("records")
    return picked


def _excerpt(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, row: dict[str, Any]
) -> Excerpt | None:
    """None if the recording has gone meanwhile."""
    rate = layout.sample_rate
    margin = max(3 * layout.seconds, 2, row["duration"] / 3)
    margin = min(margin, SHOWN_SAMPLES / rate / 4)
    with (
        suppress(InputError, OSError),
        open_stretches(entry, archive, segments, layout, adapt=True) as (stretches, _),
    ):
        stretch = [stretches[0], *(each for each in stretches if each.start <= row["onset"])][-1]
        first = max(0, round((row["onset"] - margin - stretch.start) * rate))
        last = min(
            stretch.samples, first + SHOWN_SAMPLES, first + round((row["duration"] + 2 * margin) * rate)
        )
        if last - first >= 32:
            values = stretch.read(first, last).values.astype(np.float32)
            return Excerpt(row, layout.channels, layout.units, rate, stretch.start + first / rate, values)
    return None


def picture_data(ingested: Ingested, sweep: SweepResult, out: Folder) -> Pictures:
    """Of the best representations, over all compared segments. No score uses them."""
    ranking = sweep.comparison.ranking
    groups = ingested.groups
    ranked = list(dict.fromkeys(name for method in ranking for name in method.representations))
    planes = [name for name in ranked if min(groups[name].cube_shape[1:]) > 1]
    methods = {}
    for name in (planes or ranked)[:MOST_PICTURED]:
        candidates = [method for method in ranking if name in method.representations]
        methods[name] = next((method for method in candidates if method.relevance != "none"), candidates[0])
    names = list(dict.fromkeys(filter(None, [*methods, finest_spectrum(sweep.views, list(methods))])))
    saved = SavedStep(
        out,
        "pictures",
        sweep.fingerprint,
        [(name, method.key) for name, method in methods.items()],
        [(groups[name].stamp, groups[name].has_cubes) for name in names],
    )
    pictures: Pictures | None = saved.load([Pictures, Overview, Differences, Effect, Spectra])
    if not pictures:
        pictures = _picture(ingested, sweep, methods, names)
        saved.save(pictures)
    return pictures


def _picture(
    ingested: Ingested, sweep: SweepResult, methods: dict[str, Method], names: list[str]
) -> Pictures:
    """`names` are the representations whose cubes are needed.

    Segments with a bad channel are left out, if every class has others: a flat one would fill the picture.
    """
    design = sweep.comparison.trials.design
    views = sweep.views
    labels = design.labels
    if views.quality is not None:
        valid = np.where(sweep.norms.replaceable(views.quality).any(axis=1), -1, labels)
        labels = valid if len(np.unique(valid[valid >= 0])) == len(design.classes) else labels
    rows = np.arange(len(labels))
    notes = []
    if lacking := [name for name in names if not views.groups[name].has_cubes]:
        rows, _ = draw(labels, MOST_RECOMPUTED)
        drawn = views.among(np.isin(np.arange(len(labels)), rows))
        views = with_cubes(ingested, sweep.compared.segments.take(rows), drawn, lacking)
        notes.append(
            f"The store keeps no cubes of {some(lacking)}. The pictures are of "
            f"{len(rows):,} segments, whose cubes were computed again."
        )
    try:
        overviews = _overviews(views, methods, Folding.whole(labels[rows], len(design.classes)))
        differences = find_differences(views, list(methods), labels[rows], design.groups[rows], design)
    finally:
        if lacking:
            remove_cubes(views)
    bandpass = ingested.study.segments.bandpass
    limit = min(band_limit(differences.spectra), 1.5 * bandpass[1] if bandpass else np.inf)
    overviews = [
        replace(each, valid=valid_points(each.channels, each.frequency, limit)) for each in overviews
    ]
    return Pictures(overviews, replace(differences, notes=differences.notes + notes), limit)


def _overviews(views: Views, methods: dict[str, Method], folding: Folding) -> list[Overview]:
    overviews = []
    for done, (name, method) in enumerate(methods.items()):
        views.cluster.progress("Mapping relevance", done, len(methods))
        measure = "correlation" if method.relevance == "none" else method.relevance
        cubes = views.spread(name, method.scale)
        group = views.groups[name]
        overview = Overview(
            name=name,
            scale=method.scale,
            measure=measure,
            attributes=group.attributes,
            channels=group.channels,
            frequency=np.array(group.frequency),
            time=np.array(group.time),
            relevance=relevance_of(cubes, folding, [(0,)], measure, **method.options)[0],
            means=_class_means(cubes, folding),
        )
        overviews.append(overview)
    views.cluster.progress("Mapping relevance", len(methods), len(methods))
    return overviews


def _class_means(cubes: Cubes, folding: Folding) -> Any:
    _, offsets, mean = gather_moments(cubes, folding, [(0,)]).of(0)
    return (offsets + mean).reshape(-1, *cubes.shape[1:])
