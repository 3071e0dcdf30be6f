"""Where the stages of a protocol lie in one record."""

from collections.abc import Sequence

from tfpipe.analysis.protocol.options import StageRule
from tfpipe.io.text import matching

Span = tuple[float, float]
Event = tuple[float, float, str]
"""Onset and duration in seconds, and the label."""

SLACK = 3.0
"""Seconds by which a stage may outlast the record without remark: a list of beats ends with its last beat."""


def _picked(events: Sequence[Event], patterns: Sequence[str]) -> list[Event]:
    labels = {label for _, _, label in events}
    wanted = {label for pattern in patterns for label in matching(pattern, labels)}
    return [event for event in events if event[2] in wanted]


def find_stage(rule: StageRule, events: Sequence[Event], seconds: float) -> tuple[list[Span], str]:
    """Each occurrence of the stage in a record of `seconds`, and a sentence on what is amiss, if anything.

    An occurrence that would start before the last has ended is the same one, marked twice.
    """
    anchors = _picked(events, rule.event) if rule.event else [(0.0, seconds, "")]
    if not anchors:
        return [], f"The stage '{rule.name}' is missing: no event matches '{', '.join(rule.event)}'."
    closers = [onset for onset, _, _ in _picked(events, rule.until)]
    spans: list[Span] = []
    for onset, duration, _ in anchors:
        start = onset + rule.start
        end = onset + (duration if rule.end is None else rule.end)
        if rule.until:
            end = next((closer for closer in closers if closer > max(start, onset)), start)
        if end > start and not (spans and start < spans[-1][1] - 1e-6):
            spans.append((start, end))
    if not spans:
        why = f"no event '{', '.join(rule.until)}' ends it" if rule.until else "it would have no length"
        return [], f"The stage '{rule.name}' is missing: {why}."
    if rule.occurrence:
        if rule.occurrence > len(spans):
            return [], f"The stage '{rule.name}' is missing: it has no occurrence {rule.occurrence}."
        spans = [spans[rule.occurrence - 1]]
    if spans[-1][1] > seconds + SLACK:
        return spans, (
            f"The record is shorter than its protocol: it ends at {seconds:.0f} s, and the stage "
            f"'{rule.name}' at {spans[-1][1]:.0f} s."
        )
    return spans, ""
