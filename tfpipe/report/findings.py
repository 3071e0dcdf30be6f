"""The first screen of a comparison's report: what was found, how sure it is, and what to distrust."""

from typing import Any

import pandas as pd

from tfpipe.evaluate.explain.importance import UNPLACED
from tfpipe.report.names import joined
from tfpipe.report.summary import RunSummary
from tfpipe.report.wording import METRICS, as_figure, as_range

FEW_SUBJECTS = 20
FEW_TESTED = 10
WEAK_SENSITIVITY = 0.5
POOR_CALIBRATION = 0.1
AGREEING = 0.6
"""The correlation between two folds' importances."""


def _segments(summary: RunSummary) -> str:
    kind = summary.layout["kind"]
    return "recordings" if kind == "record" else f"{kind}s"


def has_skill(summary: RunSummary) -> bool:
    """Whether the interval of the headline lies above chance."""
    if events := summary.events:
        return bool(events["f1_interval"][0] > events["chance"]["f1"])
    metric = summary.evaluation.metric
    return bool(summary.scores.interval(metric)[0] > summary.chance[metric])


def leading_items(importance: dict[str, Any], channels: int) -> list[str]:
    """The most important band, channel and time, each with its share; where one stands out."""
    parts = []
    for view, wording in (("band", "{}"), ("channel", "channel {}"), ("time", "the stretch from {}")):
        placed = [each for each in importance[view] if each["item"] not in UNPLACED]
        if placed and (view != "channel" or channels > 1):
            even = sum(each["share"] for each in placed) / len(placed)
            if placed[0]["share"] >= max(0.08, even * (2 if view == "time" else 1.3)):
                parts.append(f"{wording.format(placed[0]['item'])} ({placed[0]['share']:.0%})")
    return parts


def what_is_used(importance: dict[str, Any], channels: int) -> str:
    """One or two sentences."""
    family, *others = importance["family"]
    parts = leading_items(importance, channels)
    reliance = f"relies most on {joined(parts)}" if parts else "relies on no one band, channel or time"
    features = f" Its chief features are of the {family['item']} ({family['share']:.0%})." if others else ""
    return f"The model {reliance}.{features}"


def _region(region: dict[str, Any], summary: RunSummary) -> str:
    layout = summary.layout
    channel = f" in {region['channel']}" * (len(layout["channels"]) > 1)
    is_timed = region["end"] - region["start"] < 0.7 * layout["samples"] / layout["sample_rate"]
    when = f", from {region['start']:.2g} to {region['end']:.2g} s" if is_timed else ""
    return (
        f"“{region['label']}” has {'more' if region['effect_size'] > 0 else 'less'} power than "
        f"“{region['reference']}”{channel} "
        f"at {region['low']:.3g} to {region['high']:.3g} Hz{when} (peak effect size "
        f"{abs(region['effect_size']):.1f}, p = {region['p']:.3f})"
    )


def found(summary: RunSummary, tested: int) -> list[str]:
    """`tested` is the number of subjects in the largest test of a class difference."""
    scores = summary.scores
    metric = summary.evaluation.metric
    lines = []
    if not summary.events:
        shares = [f"{scores[f'sensitivity_{label}']:.0%} of “{label}”" for label in list(summary.classes)[:6]]
        line = f"Of the {_segments(summary)} in the test folds, the model recognised {joined(shares)}."
        level = next((level for level in ("subject", "record") if f"{level}_{metric}" in scores), None)
        if level and summary.segments > (summary.subjects if level == "subject" else summary.records):
            line += (
                f" For whole {level}s its {METRICS[metric]} is "
                f"{as_figure(scores[f'{level}_{metric}'], metric)}."
            )
        lines.append(
            line if has_skill(summary) else "These data do not show that the classes can be told apart."
        )
    if (importance := summary.importance) and has_skill(summary) and importance["log_odds"] > 0:
        lines.append(what_is_used(importance, len(summary.layout["channels"])))
    unit = summary.evaluation.grouped_by
    if regions := summary.regions:
        lines.append(f"The largest difference that holds across {unit}s: {_region(regions[0], summary)}.")
    elif tested:
        weak = f", but with {tested} {unit}s it can find only very large ones" * (tested < FEW_TESTED)
        lines.append(f"No difference in power survives the permutation test across {unit}s{weak}.")
    return lines


def sure(summary: RunSummary, groups: pd.DataFrame) -> list[str]:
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


def distrust(summary: RunSummary, groups: pd.DataFrame) -> list[str]:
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
    return [
        *lines,
        "All recordings come from this archive. On another site's or device's, expect lower scores.",
    ]
