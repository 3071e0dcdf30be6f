"""The [stages] table of a study, and where its stages lie in one record."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, PositiveInt, model_validator

from tfpipe.core.errors import suggestion
from tfpipe.core.settings import Listed, Settings, one_of
from tfpipe.formats.settings import Words
from tfpipe.io.text import matching

FORMS = ("ratio", "log_ratio", "difference", "none", "log")
"""How a section's statistic becomes a parameter. The first three compare it with the rest stage."""
ABSOLUTE = FORMS[3:]
Span = tuple[float, float]
Event = tuple[float, float, str]
"""Onset and duration in seconds, and the label."""

SLACK = 3.0
"""Seconds by which a stage may outlast the record without remark: a list of beats ends with its last beat."""


class StageRule(Settings):
    """Where a stage lies. Seconds count from the start of the record, or from each matching `event`."""

    name: str = Field(min_length=1)
    start: float = 0.0
    end: float | None = None
    event: Words = ()
    until: Words = ()
    occurrence: PositiveInt | None = None
    sections: PositiveInt | None = None

    @model_validator(mode="after")
    def _is_a_span(self) -> Self:
        if self.end is not None and self.until:
            raise ValueError(f"the stage '{self.name}' has both `end` and `until`. Remove one.")
        if self.end is not None and self.end <= self.start:
            raise ValueError(f"the stage '{self.name}' ends before it starts. Put `end` after `start`.")
        if not self.event and (self.start < 0 or self.occurrence):
            raise ValueError(
                f"the stage '{self.name}' has a negative `start` or an `occurrence`. Give it an `event`."
            )
        return self


class StageSettings(Settings):
    protocol: tuple[StageRule, ...] = Field((StageRule(name="record"),), min_length=1)
    rest: str | None = None
    sections: Annotated[tuple[PositiveInt, ...], Listed] = Field((6,), min_length=1)
    bands: dict[str, tuple[float, float]] = Field({"LF": (0.04, 0.15), "HF": (0.15, 0.4)}, min_length=1)
    ratios: Words | None = None
    relative: Annotated[tuple[Annotated[str, one_of(FORMS)], ...], Listed] = ()
    trim: float = Field(0.05, ge=0, lt=0.5)
    energy_seconds: float = Field(10.0, gt=0)
    alpha: float = Field(0.05, gt=0, lt=1)
    assumptions_alpha: float = Field(0.05, ge=0, lt=1)
    p_enter: float = Field(0.05, gt=0, lt=1)
    p_remove: float = Field(0.1, gt=0, le=1)
    max_features: PositiveInt = 20

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = self.names
        if len(set(names)) < len(names):
            raise ValueError("two stages have the same name. Rename one.")
        if self.rest is not None and self.rest not in names:
            raise ValueError(f"`rest` is '{self.rest}', which is no stage. {suggestion(self.rest, names)}")
        if len(names) == 1 and set(self.relative) - set(ABSOLUTE):
            raise ValueError('one stage has no rest to compare with. Add a stage, or set relative = "none".')
        for name, (low, high) in self.bands.items():
            if not 0 <= low < high:
                raise ValueError(f"the band '{name}' needs its lower edge first, in Hz, as in [0.04, 0.15].")
        for pair in self.pairs:
            if len(pair) != 2 or not set(pair) <= set(self.bands):
                raise ValueError(
                    f"the ratio '{'/'.join(pair)}' must be two of the bands {', '.join(self.bands)}, "
                    "with a / between them."
                )
        return self

    @property
    def names(self) -> list[str]:
        return [stage.name for stage in self.protocol]

    @property
    def pairs(self) -> list[tuple[str, ...]]:
        """The bands of each ratio: by default the first over the second."""
        if self.ratios is None:
            return [tuple(self.bands)[:2]] if len(self.bands) > 1 else []
        return list(dict.fromkeys(tuple(band.strip() for band in ratio.split("/")) for ratio in self.ratios))

    @property
    def baseline(self) -> str | None:
        """The name of the rest stage, if there is anything to compare with it."""
        return (self.rest or self.protocol[0].name) if len(self.protocol) > 1 else None

    @property
    def forms(self) -> tuple[str, ...]:
        return self.relative or (("ratio", "difference") if self.baseline else ("none",))

    def cuts(self, sections: int) -> dict[str, int]:
        """The number of sections of each stage, in a configuration of `sections`. Rest is not cut."""
        return {
            stage.name: stage.sections or (1 if stage.name == self.baseline else sections)
            for stage in self.protocol
        }


def _matching_events(events: Sequence[Event], patterns: Sequence[str]) -> list[Event]:
    labels = {label for _, _, label in events}
    wanted = {label for pattern in patterns for label in matching(pattern, labels)}
    return [event for event in events if event[2] in wanted]


def find_stage(rule: StageRule, events: Sequence[Event], seconds: float) -> tuple[list[Span], str]:
    """Each occurrence of the stage in a record of `seconds`, and a sentence on what is amiss, if anything.

    An occurrence that would start before the last has ended is the same one, marked twice.
    """
    anchors = _matching_events(events, rule.event) if rule.event else [(0.0, seconds, "")]
    if not anchors:
        return [], f"The stage '{rule.name}' is missing: no event matches '{', '.join(rule.event)}'."
    end_times = [onset for onset, _, _ in _matching_events(events, rule.until)]
    spans: list[Span] = []
    for onset, duration, _ in anchors:
        start = onset + rule.start
        end = onset + (duration if rule.end is None else rule.end)
        if rule.until:
            end = next((time for time in end_times if time > max(start, onset)), start)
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
