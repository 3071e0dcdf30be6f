"""The first screen of a report: what was found, how sure it is, and what to distrust."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

import pandas as pd

from tfpipe.evaluation.explain.importance import UNPLACED, Importance
from tfpipe.report.names import joined
from tfpipe.report.summary import ExternalSummary, RunSummary, ScoredSummary
from tfpipe.report.wording import METRICS, as_figure, as_range
from tfpipe.segments import SegmentSettings

FEW_SUBJECTS = 20
FEW_TESTED = 10
WEAK_SENSITIVITY = 0.5
POOR_CALIBRATION = 0.1
AGREEING = 0.6
"""The correlation between two folds' importances."""
STABLE = 0.8
"""The share of the folds in which an item must come first to be named."""
RR_TOP = 0.4
"""Hz. A heart samples its own rhythm once a beat, so an RR series holds little above this."""


def _segments(summary: ScoredSummary) -> str:
    kind = summary.layout["kind"]
    return "recordings" if kind == "record" else f"{kind}s"


def has_skill(summary: ScoredSummary) -> bool:
    """Whether the interval of the headline lies above chance."""
    if events := summary.events:
        return bool(events["f1_interval"][0] > events["chance"]["f1"])
    metric = summary.evaluation.metric
    return bool(summary.scores.interval(metric)[0] > summary.chance[metric])


def signal_band(segments: SegmentSettings, limit: float) -> tuple[float, float]:
    """The frequencies that the segments can hold. `limit` is where the recordings' own band ends."""
    low, high = segments.bandpass or (segments.highpass or 0, limit)
    return low, min(high, limit, RR_TOP if segments.rr else limit)


def _leader(importance: dict[str, Any], view: str, impossible: Collection[str]) -> dict[str, Any] | None:
    """The first item of a view, if it stands out, in nearly all folds, and the signal can hold it."""
    items = [each for each in importance[view] if each["item"] not in UNPLACED]
    if len(items) < 2:
        return None
    first = items[0]
    even = sum(each["share"] for each in items) / len(items)
    stands_out = first["share"] >= max(0.08, even * (2 if view == "time" else 1.3))
    is_stable = first["first_in"] >= STABLE * importance["folds"]
    return first if stands_out and is_stable and first["item"] not in impossible else None


def what_is_used(importance: dict[str, Any], impossible: Collection[str] = ()) -> str:
    """One or two sentences. The `impossible` items are never named."""
    parts = [
        f"{wording.format(leader['item'])} ({leader['share']:.0%})"
        for view, wording in (("band", "{}"), ("channel", "channel {}"), ("time", "the stretch from {}"))
        if (leader := _leader(importance, view, impossible))
    ]
    text = (
        f"The model relies most on {joined(parts)}."
        if parts
        else "No one band, channel or time leads steadily in what the model uses."
    )
    if family := _leader(importance, "family", impossible):
        text += f" Its chief features are of the {family['item']} ({family['share']:.0%})."
    return text


def _region(region: dict[str, Any], summary: RunSummary, band: tuple[float, float]) -> str:
    layout = summary.layout
    channel = f" in {region['channel']}" * (len(layout["channels"]) > 1)
    is_timed = region["end"] - region["start"] < 0.7 * layout["samples"] / layout["sample_rate"]
    when = (
        f", from {region['start']:.2g} to {region['end']:.2g} s"
        if is_timed and layout["kind"] != "window"
        else ""
    )
    return (
        f"“{region['label']}” has {'more' if region['effect_size'] > 0 else 'less'} power than "
        f"“{region['reference']}”{channel} "
        f"at {max(region['low'], band[0]):.3g} to {min(region['high'], band[1]):.3g} Hz{when} (peak effect "
        f"size {abs(region['effect_size']):.1f}, p = {region['p']:.3f})"
    )


def found(summary: ScoredSummary) -> list[str]:
    if summary.events:
        return []
    if not has_skill(summary):
        return ["These data do not show that the classes can be told apart."]
    scores, evaluation = summary.scores, summary.evaluation
    metric, level = evaluation.metric, evaluation.label_level
    present = [label for label, count in summary.classes.items() if count]
    shares = [
        f"{as_figure(scores[f'sensitivity_{label}'], 'accuracy')} of “{label}”" for label in present[:6]
    ]
    line = f"Of the tested {_segments(summary)}, the model recognised {joined(shares)}."
    if level != "segment" and summary.diagnostic and summary.diagnostic[0]["count"] < summary.segments:
        key = f"{level}_{metric}"
        line += (
            f" For whole {level}s its {METRICS[metric]} is {as_figure(scores[key], metric)} "
            f"({as_range(scores.interval(key), metric)})"
        )
        if evaluation.positive:
            rates = [
                f"{rate} {as_figure(scores[f'{level}_{rate}'], 'accuracy')}"
                for rate in ("sensitivity", "specificity")
            ]
            line += f", with {joined(rates)} for “{evaluation.positive}”"
        line += "."
    return [line]


def explained(
    summary: RunSummary, importance: Importance | None, tested: int, band: tuple[float, float]
) -> list[str]:
    """What the model uses and where the classes differ, as far as that is stable and within the `band`.

    `tested` is the number of subjects in the largest test of a class difference.
    """
    lines = []
    if importance and summary.importance and has_skill(summary) and importance.total > 0:
        atlas = importance.atlas
        bands = zip(pairwise(atlas.bands), atlas.band_names, strict=True)
        impossible = [name for (low, high), name in bands if high <= band[0] or low >= band[1]]
        if summary.layout["kind"] == "window":  # it starts at no particular moment
            impossible += atlas.stretch_names
        lines.append(what_is_used(summary.importance, impossible))
    unit = summary.evaluation.grouped_by
    if regions := [region for region in summary.regions if band[0] <= region["peak_frequency"] <= band[1]]:
        lines.append(
            f"The largest difference that holds across {unit}s: {_region(regions[0], summary, band)}."
        )
    elif tested:
        weak = f", but with {tested} {unit}s it can find only very large ones" * (tested < FEW_TESTED)
        where = " within the signal's band" * bool(summary.regions)
        lines.append(f"No difference in power{where} survives the cluster test across {unit}s{weak}.")
    return lines


def against(summary: ExternalSummary) -> list[str]:
    if not summary.against:
        return []
    metric = summary.evaluation.metric
    name = METRICS[metric]
    value, ends = summary.against.difference[metric], summary.against.difference.interval(metric)
    if events := summary.against.events:
        metric = "f1"
        name = "F1 by event"
        value, ends = events["f1_difference"], events["f1_difference_interval"]
    verdict = "is better than" if ends[0] > 0 else "is worse than" if ends[1] < 0 else "cannot be told from"
    return [
        f"It {verdict} the model {summary.against.model_id}: the difference in {name} is "
        f"{as_figure(value, metric)} ({as_range(ends, metric)})."
    ]


def sure(summary: ScoredSummary, groups: pd.DataFrame) -> list[str]:
    """`groups` has the accuracy of each subject, or record."""
    scores, evaluation = summary.scores, summary.evaluation
    unit = evaluation.grouped_by
    lines = [evaluation.question]
    if events := summary.events:
        each = pd.DataFrame(events["subjects"])["f1"].dropna()
        lines.append(
            f"The F1 by event ranges from {each.min():.2f} to {each.max():.2f} over the "
            f"{len(each):,} {unit}s."
        )
    else:
        others = [
            f"{METRICS[key]} {as_figure(scores[key], key)} ({as_range(scores.interval(key), key)})"
            for key in ("balanced_accuracy", "macro_f1", "kappa", "roc_auc")
            if key != evaluation.metric
        ]
        lines.append(f"With 95% intervals over {groups[unit].nunique():,} {unit}s: {joined(others)}.")
        if groups["segments"].median() > 2 and groups["accuracy"].min() < 1:
            right = groups["accuracy"]
            lines.append(
                f"The median {unit} had {right.median():.0%} of its {_segments(summary)} right, and "
                f"the worst {right.min():.0%}."
            )
    if column := evaluation.harmonise:
        lines.append(
            f"Features were centred and scaled within each '{column}', from its own signals, the tested ones "
            "too, and without labels."
        )
    return lines


def checked(summary: RunSummary) -> list[str]:
    """What shuffled labels and the explanations of several folds add to `sure`."""
    lines = []
    if test := summary.permutation_test:
        lines.append(f"Against {len(test['scores'])} runs with shuffled labels, p = {test['p']:.3g}.")
    if (importance := summary.importance) and has_skill(summary):
        known = {
            view: value
            for view, value in importance["agreement"].items()
            if value == value and view != "family"
        }
        agreed, others = (
            [f"{view}s" for view, value in known.items() if (value >= AGREEING) == side]
            for side in (True, False)
        )
        parts = [f"agree on the {joined(agreed)}"] * bool(agreed) + [
            f"differ on the {joined(others)}"
        ] * bool(others)
        lines += [f"The folds {', but '.join(parts)} that matter."] * bool(parts)
    return lines


def distrust(summary: ScoredSummary, groups: pd.DataFrame) -> list[str]:
    """What the summary's warnings do not already say."""
    scores = summary.scores
    unit = summary.evaluation.grouped_by
    lines: list[str] = []
    if not summary.events and has_skill(summary):
        for key, words in (
            ("sensitivity", "Most {1} of “{0}” are missed: {2:.0%} are found."),
            ("precision", "Most calls of “{0}” are wrong: {2:.0%} are right."),
        ):
            lines += [
                words.format(label, _segments(summary), scores[f"{key}_{label}"])
                for label in summary.classes
                if scores[f"{key}_{label}"] < WEAK_SENSITIVITY
            ][:2]
        lines = [" ".join(lines)] * bool(lines)
        if (error := summary.calibration_error) > POOR_CALIBRATION + summary.segments**-0.5:
            lines.append(
                f"The scores are not probabilities: they are off by {100 * error:.0f} percentage "
                "points on average."
            )
    if (count := groups[unit].nunique()) < FEW_SUBJECTS:
        lines.append(f"There are only {count} {unit}s. They may not be like the next patients.")
    if isinstance(summary, RunSummary) and not summary.evaluation.hold_apart:
        lines.append(
            "All recordings come from this archive. On another site's or device's, expect lower scores."
        )
    return lines
