"""How long a run will take: a rough model of its work, scaled by how earlier runs compared with the model."""

import math
from collections.abc import Mapping

from tfpipe.io.folder import Folder
from tfpipe.report.summary import Timing
from tfpipe.study import Study
from tfpipe.study.inputs import context_of
from tfpipe.workflow.ingest.portfolio import Portfolio
from tfpipe.workflow.outputs import HISTORY, SUMMARY, read_json

# Seconds on one core of the machine in docs/background/performance.md.
START, REPORT = 4.0, 6.0
PER_RECORD = 1e-3
PER_SAMPLE = 3e-8
"""Of a signal, in each representation."""
PER_STORED = 3e-8
PER_FEATURE = 6e-8
"""Each time that a method is fitted to a segment, or scores one."""
SHARED_WORK = 0.01
"""What is left of that for a method on whole cubes, which shares its statistics with the others."""
USUAL_FOLDS = 5
RECENT_RUNS, RUNS_LOOKED_AT = 5, 100


def ingestion_seconds(*, records: int, samples: int, stored: int, threads: int) -> float:
    """For so many `records`, with so many `samples` to transform and values to be `stored`."""
    work = PER_RECORD * records + PER_SAMPLE * samples + PER_STORED * stored
    return START + work / threads if work else 0.0


def comparison_seconds(study: Study, portfolio: Portfolio, segments: int, threads: int) -> float:
    evaluation = study.evaluation
    folds = evaluation.folds or USUAL_FOLDS
    sets = evaluation.repeats * (folds * (folds + 1) / 2 if evaluation.nested else folds) + 1
    scorings = evaluation.repeats * (folds if evaluation.nested else 1)
    compared = min(segments, evaluation.compared_segments)
    scored = scorings * compared + (segments if segments > compared else 0)
    sizes = {
        inputs: math.prod(context_of(portfolio.sources(method), study.segments).shape)
        for inputs, method in {method.inputs: method for method in portfolio.methods}.items()
    }
    work = 0.0
    for method in portfolio.methods:
        size = sizes[method.inputs]
        if method.inputs.is_sampled:
            fitted = min(compared, evaluation.sample_size(size), method.most_segments or compared)
            work += size * (sets * fitted + scored)
        else:
            work += SHARED_WORK * size * (sets * compared + scored)
    return REPORT + PER_FEATURE * work / threads


def expected_seconds(out: Folder, modelled: Mapping[str, float]) -> tuple[float, int]:
    """From the `modelled` seconds of each part of a run. Also returns how many earlier runs set the pace."""
    names = sorted(name for name in (out / HISTORY).files() if name.endswith(f"/{SUMMARY}"))
    earlier = [read_json(out / HISTORY, name).get("timing", {}) for name in names[-RUNS_LOOKED_AT:]]
    seconds = 0.0
    used: set[int] = set()
    for part, expected in modelled.items():
        runs = [number for number, timing in enumerate(earlier) if expected and part in timing][-RECENT_RUNS:]
        timings = [Timing.parse(earlier[number][part]) for number in runs]
        pace = sum(each.measured for each in timings) / sum(each.modelled for each in timings) if runs else 1
        seconds += pace * expected
        used.update(runs)
    return seconds, len(used)
