"""From the power density of an RR series to the parameters of a configuration: statistics of its bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.workflow.stages.protocol import ABSOLUTE, Span, StageSettings

FEATURES = {"frequency": "Hz", "bandwidth": "Hz", "power": "ms²", "density": "ms²/Hz", "energy": "ms²·s"}
STATISTICS = ("mean", "trimmed mean", "SD")
SQUARED_MS = 1e6
LEAST_COVER = 0.5
"""The share of a section that must have signal."""
WORDING = {
    "ratio": ", ratio to {}",
    "log_ratio": ", log ratio to {}",
    "difference": ", difference from {}",
    "none": "",
    "log": ", log",
}
"""How each form is named in a parameter's column, with the name of the rest stage."""


class Density(NamedTuple):
    """`values` (frequency, time) in s²/Hz, at rising instants that each stand for `cell` seconds."""

    values: Array
    frequency: Array
    time: Array
    cell: float


def measures(settings: StageSettings) -> list[tuple[str, str]]:
    """The name and the unit of each feature of each band, and then of each ratio."""
    of_bands = [(f"{band} {feature}", unit) for band in settings.bands for feature, unit in FEATURES.items()]
    return of_bands + [(f"{'/'.join(pair)} ratio", "") for pair in settings.pairs]


def owned_cells(starts: Array, offsets: Array, reach: Span, seconds: float) -> Array:
    """A mask (window, cell) that takes each instant of a record from the nearest window that has it.

    Windows lie at rising `starts`, and their cells at `offsets` from there, in seconds. Only offsets within
    `reach`, which is centred on the window, are far enough from its ends to be trusted.
    """
    time = starts[:, None] + offsets
    borders = np.r_[-np.inf, (starts[1:] + starts[:-1] + sum(reach)) / 2, np.inf]
    nearest = (time >= borders[:-1, None]) & (time < borders[1:, None])
    owned: Array = nearest & (offsets >= reach[0]) & (offsets < reach[1]) & (time >= 0) & (time < seconds)
    return owned


def band_cells(frequency: Array, band: Span) -> tuple[Array, Array, Array]:
    """The rows that reach into a band, and the centre and the width of their share of it, in Hz."""
    edges = np.clip(np.r_[frequency[0], (frequency[1:] + frequency[:-1]) / 2, frequency[-1]], *band)
    rows = np.flatnonzero(np.diff(edges) > 1e-9 * band[1])
    return rows, (edges[rows] + edges[rows + 1]) / 2, edges[rows + 1] - edges[rows]


def describe(values: Array, trim: float) -> Array:
    """The STATISTICS of those `values` (n,) that are finite."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < 2:
        return np.full(len(STATISTICS), np.nan)
    cut = int(trim * len(ordered))
    return np.array([ordered.mean(), ordered[cut : len(ordered) - cut].mean(), ordered.std(ddof=1)])


def _local_energy(power: Array, time: Array, seconds: float) -> Array:
    """The energy (time,) in a window of `seconds` around each instant, from its mean `power`."""
    total = np.r_[0, np.cumsum(power)]
    first = np.searchsorted(time, time - seconds / 2)
    last = np.searchsorted(time, time + seconds / 2)
    energy: Array = seconds * (total[last] - total[first]) / (last - first)
    return energy


def _features(values: Array, frequency: Array, time: Array, settings: StageSettings) -> list[Array]:
    """Each of the `measures` at each instant (time,). A band's density stays (frequency in the band, time).

    Power keeps the negative values of a distribution, which cancel its cross-terms. Moments and ratios need
    weights, and take the positive part. A ratio is of local energies: at single instants its divisor would
    come close to zero.
    """
    features = []
    positive = {}
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, band in settings.bands.items():
            rows, centres, widths = band_cells(frequency, band)
            density = SQUARED_MS * values[rows].astype(float)
            weights = np.maximum(density, 0) * widths[:, None]
            total = weights.sum(axis=0)
            positive[name] = _local_energy(total, time, settings.energy_seconds)
            centre = centres @ weights / total
            spread = np.sqrt(((centres[:, None] - centre) ** 2 * weights).sum(axis=0) / total)
            power = widths @ density
            features += [centre, spread, power, density, _local_energy(power, time, settings.energy_seconds)]
        return features + [positive[above] / positive[below] for above, below in settings.pairs]


def known_mean(values: Array) -> Array:
    """The mean along the first axis of what is not NaN; NaN where there is nothing."""
    count = np.isfinite(values).sum(axis=0)
    mean: Array = np.nansum(values, axis=0) / np.where(count, count, np.nan)
    return mean


def stage_statistics(
    density: Density, spans: Sequence[Span], sections: int, settings: StageSettings
) -> Array:
    """(section, measure, statistic), averaged over a stage's occurrences. NaN where signal is lacking."""
    statistics = np.full((len(spans), sections, len(measures(settings)), len(STATISTICS)), np.nan)
    for occurrence, (start, end) in zip(statistics, spans, strict=True):
        inside = slice(*np.searchsorted(density.time, [start, end]))
        time = density.time[inside]
        features = _features(density.values[:, inside], density.frequency, time, settings)
        borders = np.searchsorted(time, np.linspace(start, end, sections + 1))
        for section, (first, last) in enumerate(pairwise(borders)):
            if (last - first) * density.cell >= LEAST_COVER * (end - start) / sections:
                cut = [feature[..., first:last] for feature in features]
                series = [feature.mean(axis=1) if feature.ndim == 2 else feature for feature in cut]
                occurrence[section] = [describe(values, settings.trim) for values in series]
    return with_ratios(known_mean(statistics), settings)


def with_ratios(values: Array, settings: StageSettings) -> Array:
    """`values` (..., measure, statistic), with the ratios of the powers' means as each ratio's means.

    The mean of a ratio over time is set by the few moments when its divisor is small. Only its SD stays.
    """
    values = values.copy()
    index = {name: number for number, (name, _) in enumerate(measures(settings))}
    for pair in settings.pairs:
        above, below = (values[..., index[f"{band} power"], :2] for band in pair)
        defined = (above >= 0) & (below > 0)
        values[..., index[f"{'/'.join(pair)} ratio"], :2] = above / np.where(defined, below, np.nan)
    return values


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
            values = self.formed(form)
            wording = WORDING[form].format(self.settings.baseline)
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
            f"{name} ({unit})" if unit else name: index
            for index, (name, unit) in enumerate(self._measures)
            if name.endswith((" power", " ratio"))
        }
        tables = {}
        for stage in dict.fromkeys(stages.tolist()):
            means = with_ratios(known_mean(self.values[:, stages == stage].swapaxes(0, 1)), self.settings)
            tables[stage] = pd.DataFrame(means[:, list(shown.values()), 0], columns=list(shown))
        return pd.concat(tables, names=["stage", "record"])
