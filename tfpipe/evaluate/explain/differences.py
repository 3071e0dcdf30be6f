"""Where classes differ, with subjects as the unit: effect sizes, and Maris and Oostenveld's cluster test.

Each subject gives one mean picture of each class. All that follows is made of sums over subjects, which
workers take over their own subjects and which add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tfpipe.core.arrays import Array

PERMUTATIONS = 499
FORMING = 0.01
"""Neighbouring points whose t-test has a p under this form a cluster."""
LEVEL = 0.05
"""A cluster survives if its p is at most this."""
MOST_CONTRASTS = 4
FEWEST_SUBJECTS = 4


@dataclass(frozen=True)
class ClassContrast:
    """A class against the `reference` class: within the subjects that have both, or between subjects."""

    label: int
    reference: int
    is_paired: bool
    weights: Array
    """(subject, class): a subject's value is this sum of its class means. All 0 if it takes no part."""
    design: Array
    """(1 + permutation, subject), the true assignment first: signs if paired, and else 1 for `label`."""

    @property
    def subjects(self) -> int:
        return int(self.weights.any(axis=1).sum())

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the t-test."""
        return self.subjects - (1 if self.is_paired else 2)

    def among(self, subjects: Array) -> "ClassContrast":
        return replace(self, weights=self.weights[subjects], design=self.design[:, subjects])

    def sums(self, means: Array) -> list[Array]:
        """From class means (subject, class, point): the sums over subjects that `t_values` needs."""
        values = np.einsum("sc,scp->sp", self.weights, means)
        return [self.design @ values, values.sum(axis=0), np.square(values).sum(axis=0)]

    def t_values(self, sums: Sequence[Array]) -> Array:
        """Student's t (1 + permutation, point), from the sums over all subjects."""
        by_design, total, squares = sums
        count = self.subjects
        if self.is_paired:
            spread = squares
            size = float(count)
        else:
            members = int(self.design[0].sum())
            by_design = by_design - members / count * total
            spread = squares - total**2 / count
            size = members * (1 - members / count)
        correlation = by_design / np.sqrt(size * np.where(spread > 1e-12 * squares, spread, np.inf))
        return np.asarray(
            correlation * np.sqrt(self.freedom / np.maximum(1 - correlation**2, 1e-12)), np.float32
        )

    def effect_size(self, t: Array) -> Array:
        """Hedges' g: a difference in standard deviations, of the subjects or of their paired differences."""
        members = self.design[0].sum(dtype=float)
        size = self.subjects if self.is_paired else members * (1 - members / self.subjects)
        return np.asarray(t / np.sqrt(size) * (1 - 3 / (4 * self.freedom - 1)))


def contrasts_of(counts: Array, seed: int) -> list[ClassContrast]:
    """From segment counts (subject, class): the largest classes, each against the commonest.

    All contrasts shuffle a subject in the same way, which keeps the dependence between them.
    """
    has = counts > 0
    contrasts = []
    keys = np.random.default_rng(seed).random((PERMUTATIONS, len(counts)), np.float32)
    reference, *others = np.argsort(-counts.sum(axis=0), kind="stable")[: MOST_CONTRASTS + 1].tolist()
    for label in sorted(others):
        weights = np.zeros(counts.shape)
        design = np.zeros((1 + PERMUTATIONS, len(counts)), np.int8)
        both = has[:, label] & has[:, reference]
        is_paired = bool(2 * both.sum() >= has[:, label].sum())
        if is_paired:
            weights[both, label] = 1
            weights[both, reference] = -1
            design[:, both] = np.vstack([np.ones(both.sum()), np.where(keys[:, both] < 0.5, -1, 1)])
        else:  # the few who have both classes count for the rarer
            taken = has[:, label] | has[:, reference]
            weights[has[:, label], label] = 1
            weights[taken & ~has[:, label], reference] = 1
            member = has[taken, label]
            design[:, taken] = np.vstack([member, member[keys[:, taken].argsort(axis=1).argsort(axis=1)]])
        contrast = ClassContrast(label, reference, is_paired, weights=weights, design=design)
        if contrast.subjects >= FEWEST_SUBJECTS and (is_paired or design[0].sum() < contrast.subjects):
            contrasts.append(contrast)
    return contrasts


def _clusters(t: Array, freedom: int) -> tuple[Array, Array]:
    """Of (channel, frequency, time): each point's cluster, 0 for none; and each one's sum of absolute t."""
    from scipy import ndimage

    structure = np.zeros((3, 3, 3), bool)
    structure[1] = ndimage.generate_binary_structure(2, 1)
    limit = stdtrit(freedom, 1 - FORMING / 2)
    above, count = ndimage.label(t > limit, structure)
    below, _ = ndimage.label(t < -limit, structure)
    numbers = above + np.where(below > 0, below + count, 0)
    return numbers, np.bincount(numbers.ravel(), np.abs(t).ravel()) * (np.arange(numbers.max() + 1) > 0)


class ClusterTest(NamedTuple):
    """One contrast in one representation. `t` and `clusters` are (channel, frequency, time)."""

    t: Array
    clusters: Array
    masses: Array
    """Each cluster's sum of absolute t."""
    largest: Array
    """The largest mass in each permutation."""


def tested(contrast: ClassContrast, shape: tuple[int, ...], sums: Sequence[Array]) -> ClusterTest:
    """From the contrast's `sums` over all subjects. `shape` is (channel, frequency, time)."""
    true, *shuffled = contrast.t_values(sums).reshape(-1, *shape)
    largest = np.array([_clusters(t, contrast.freedom)[1].max() for t in shuffled])
    return ClusterTest(true, *_clusters(true, contrast.freedom), largest)


def p_values(masses: Array, tests: Sequence[ClusterTest]) -> Array:
    """Compares `masses` with each permutation's largest cluster in any of `tests`, which corrects for all."""
    largest = np.sort(np.max([test.largest for test in tests], axis=0))
    return np.asarray((1 + len(largest) - np.searchsorted(largest, masses * (1 - 1e-5))) / (1 + len(largest)))


@dataclass(frozen=True)
class Effect:
    """One contrast as the report shows it. `frequency` and `time` have the edges of the cells."""

    representation: str
    label: str
    reference: str
    subjects: int
    is_paired: bool
    channels: tuple[str, ...]
    frequency: Array
    time: Array
    size: Array
    """Hedges' g (channel, frequency, time)."""
    clusters: Array
    masses: Array
    """Each cluster's sum of absolute t."""
    p: Array

    @property
    def survives(self) -> Array:
        return np.asarray(self.p[self.clusters] <= LEVEL)

    def regions(self) -> list[dict[str, Any]]:
        """The clusters that survive."""
        regions = []
        for number in np.flatnonzero(self.p <= LEVEL):
            points = np.nonzero(self.clusters == number)
            channel, rows, columns = points
            peak = int(np.abs(self.size[points]).argmax())
            regions.append(
                {
                    "representation": self.representation,
                    "label": self.label,
                    "reference": self.reference,
                    "channel": self.channels[channel[0]],
                    "low": self.frequency[rows.min()],
                    "high": self.frequency[rows.max() + 1],
                    "start": self.time[columns.min()],
                    "end": self.time[columns.max() + 1],
                    "peak_frequency": self.frequency[rows[peak] : rows[peak] + 2].mean(),
                    "peak_time": self.time[columns[peak] : columns[peak] + 2].mean(),
                    "effect_size": float(self.size[points][peak]),
                    "mass": self.masses[number],
                    "p": self.p[number],
                }
            )
        return regions


@dataclass(frozen=True)
class Spectra:
    """The mean over subjects (class, channel, frequency) in dB, and half the width of its 95% interval."""

    representation: str
    channels: tuple[str, ...]
    frequency: Array
    mean: Array
    margin: Array

    @staticmethod
    def estimate(subjects: Array, total: Array, squares: Array) -> tuple[Array, Array]:
        """From the number of `subjects` (class,), and the sums of their log spectra and of the squares."""
        count = subjects[:, None, None].astype(float)
        decibels = 10 / np.log(10)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1) / count)
            return decibels * total / count, decibels * error * stdtrit(count - 1, 0.975)


@dataclass(frozen=True)
class Differences:
    effects: list[Effect]
    spectra: Spectra | None
    unit: str
    """What was counted: "subject" or "record"."""
    notes: list[str]

    def regions(self) -> list[dict[str, Any]]:
        """The clusters that survive, the largest first."""
        regions = [region for effect in self.effects for region in effect.regions()]
        return sorted(regions, key=lambda region: -region["mass"])
