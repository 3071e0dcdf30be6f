"""The parameters of a configuration: statistics of sections, set against the rest stage and named."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tfpipe.analysis.protocol.bands import STATISTICS, known_mean, measures, with_ratios
from tfpipe.analysis.protocol.options import ABSOLUTE, StageSettings
from tfpipe.core.arrays import Array

WORDING = {
    "ratio": ", ratio to {}",
    "log_ratio": ", log ratio to {}",
    "difference": ", difference from {}",
    "none": "",
    "log": ", log",
}


def in_form(values: Array, rest: Array, form: str) -> Array:
    """NaN where the form is undefined, such as a ratio to a rest value that is not positive."""
    if form == "difference":
        values = values - rest
    elif form not in ABSOLUTE:
        values = values / np.where(rest > 0, rest, np.nan)
    return np.log10(np.where(values > 0, values, np.nan)) if form.startswith("log") else values


@dataclass(frozen=True)
class Configuration:
    """One representation, cut one way. `values` is (record, slot, measure, statistic)."""

    representation: str
    sections: int
    settings: StageSettings
    values: Array

    @property
    def name(self) -> str:
        return f"{self.representation}, {self.sections} section{'s' * (self.sections > 1)}"

    @cached_property
    def slots(self) -> list[tuple[str, int, int]]:
        """The stage, the section from 1, and the stage's number of sections."""
        cuts = self.settings.cuts(self.sections)
        return [(stage, section + 1, count) for stage, count in cuts.items() for section in range(count)]

    @cached_property
    def at_rest(self) -> Array:
        return np.array([stage == self.settings.baseline for stage, _, _ in self.slots])

    def formed(self, form: str) -> Array:
        """`values` in one of the FORMS."""
        return in_form(self.values, known_mean(self.values[:, self.at_rest].swapaxes(0, 1))[:, None], form)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """A row per record, and columns such as 'HF power, mean, tilt 2 of 6, ratio to rest'."""
        columns = {}
        for form in self.settings.forms:
            values, wording = self.formed(form), WORDING[form].format(self.settings.baseline)
            for slot, measure, statistic in np.ndindex(values.shape[1:]):
                if form in ABSOLUTE or not self.at_rest[slot]:
                    stage, section, count = self.slots[slot]
                    name, unit = self._measures[measure]
                    where = f"{stage} {section} of {count}" if count > 1 else stage
                    unit = f" ({unit})" if unit and "ratio" not in form else ""
                    column = f"{name}, {STATISTICS[statistic]}, {where}{wording}{unit}"
                    columns[column] = values[:, slot, measure, statistic]
        return pd.DataFrame(columns)

    @cached_property
    def _measures(self) -> list[tuple[str, str]]:
        return measures(self.settings)

    def course(self, records: pd.DataFrame) -> pd.DataFrame:
        """The statistics as they are: a row per record, section and measure, led by `records`."""
        record, slot, measure = np.indices(self.values.shape[:3]).reshape(3, -1)
        stages, sections, _ = map(np.array, zip(*self.slots, strict=True))
        names, units = map(np.array, zip(*self._measures, strict=True))
        statistics = self.values.reshape(len(record), -1).T
        return records.iloc[record].assign(
            representation=self.representation,
            sections=self.sections,
            stage=stages[slot],
            section=sections[slot],
            measure=names[measure],
            unit=units[measure],
            **{name.replace(" ", "_").lower(): v for name, v in zip(STATISTICS, statistics, strict=True)},
        )

    def stage_means(self) -> pd.DataFrame:
        """The mean power of each band, and their ratios, with a row per stage and record number."""
        stages = np.array([stage for stage, _, _ in self.slots])
        shown = {
            f"{name} ({unit})" if unit else name: place
            for place, (name, unit) in enumerate(self._measures)
            if name.endswith((" power", " ratio"))
        }
        tables = {}
        for stage in dict.fromkeys(stages.tolist()):
            means = with_ratios(known_mean(self.values[:, stages == stage].swapaxes(0, 1)), self.settings)
            tables[stage] = pd.DataFrame(means[:, list(shown.values()), 0], columns=list(shown))
        return pd.concat(tables, names=["stage", "record"])
