"""Where classes differ, with subjects as the unit: effect sizes, and Maris and Oostenveld's cluster test.

Each subject gives one mean picture of each class. All that follows is made of sums over subjects, which
workers take over their own subjects and which add up.

Subjects are never exchanged between classes, since a long recording's mean varies less than a short one's.
Each keeps its class and its variance, and the sign of its departure from the common mean is drawn at random.
This is the wild bootstrap. Within subjects, it is the usual permutation of signs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from tfpipe.core.arrays import Array

PERMUTATIONS = 499
FORMING = 0.01
"""Neighbouring points whose t-test has a p under this form a cluster."""
LEVEL = 0.05
"""A cluster survives if its p is at most this."""
MOST_CONTRASTS = 4
FEWEST_SUBJECTS = 4
FEWEST_ALONE = 5
"""In a class that is much the smaller. Fewer have too few patterns of signs for a test at 5%."""
Sums = Sequence[Sequence[Array]]
"""What `ClassContrast.sums` gives, added up over all subjects."""


@dataclass(frozen=True)
class ClassContrast:
    """A class against the `reference` class: within the subjects that have both, or between subjects."""

    label: int
    reference: int
    is_paired: bool
    weights: Array
    """(subject, class): a subject's value is this sum of its class means. All 0 if it takes no part."""
    signs: Array
    """(1 + permutation, subject). The first row is all 1."""

    @property
    def subjects(self) -> int:
        return int(self.weights.any(axis=1).sum())

    @property
    def sides(self) -> list[Array]:
        """Which subjects (bool) are in each sample of the t-test: one if paired, and else two."""
        columns = [self.label] if self.is_paired else [self.label, self.reference]
        return [self.weights[:, column] != 0 for column in columns]

    @property
    def forming_limit(self) -> float:
        """What the `statistic` of a point must exceed to join a cluster."""
        return float(
            stdtrit(self.subjects - 1, 1 - FORMING / 2) if self.is_paired else ndtri(1 - FORMING / 2)
        )

    def among(self, subjects: Array) -> "ClassContrast":
        return replace(self, weights=self.weights[subjects], signs=self.signs[:, subjects])

    def sums(self, means: Array) -> list[list[Array]]:
        """From class means (subject, class, point): for each side, the signed sums and the sum of squares."""
        values = np.einsum("sc,scp->sp", self.weights, means)
        return [
            [self.signs[:, side] @ values[side], np.square(values[side]).sum(axis=0)] for side in self.sides
        ]

    def statistic(self, sums: Sums) -> Array:
        """(1 + permutation, point). Student's t if paired, and else Welch's t as a normal score."""
        counts = [int(side.sum()) for side in self.sides]
        if self.is_paired:
            mean, variance = _moments(sums[0][0], sums[0][1], counts[0])
            return np.asarray(mean / np.sqrt(variance / counts[0]), np.float32)
        observed = [
            _moments(signed[0], squares, n) for (signed, squares), n in zip(sums, counts, strict=True)
        ]
        precisions = [n / variance + 1e-300 for (_, variance), n in zip(observed, counts, strict=True)]
        common = np.average([mean for mean, _ in observed], axis=0, weights=precisions)
        means = []
        errors = []
        for (signed, squares), side, n in zip(sums, self.sides, counts, strict=True):
            departures = signed - np.outer(self.signs[:, side].sum(axis=1), common)
            mean, variance = _moments(
                departures, squares - 2 * common * signed[0] + n * common**2, n, squares
            )
            means.append(mean.astype(np.float32))
            errors.append((variance / n).astype(np.float32))
        with np.errstate(invalid="ignore"):
            share = errors[0] / (errors[0] + errors[1])
            freedom = 1 / (share**2 / (counts[0] - 1) + (1 - share) ** 2 / (counts[1] - 1))
            t = (means[0] - means[1]) / np.sqrt(errors[0] + errors[1])
            normal = (
                np.sqrt(freedom * np.log1p(t**2 / freedom)) * (8 * freedom + 1) / (8 * freedom + 3)
            )  # Wallace
        return np.asarray(np.nan_to_num(np.copysign(normal, t)), np.float32)

    def effect_size(self, sums: Sums) -> Array:
        """Hedges' g: a difference in standard deviations, of the subjects or of their paired differences."""
        counts = np.array([side.sum() for side in self.sides])
        means, variances = np.stack(
            [_moments(signed[0], squares, n) for (signed, squares), n in zip(sums, counts, strict=True)],
            axis=1,
        )
        freedom = (counts - 1).sum()
        difference = means[0] if self.is_paired else means[0] - means[1]
        return np.asarray(
            difference / np.sqrt((counts - 1) @ variances / freedom) * (1 - 3 / (4 * freedom - 1))
        )


def _moments(total: Array, squares: Array, count: int, size: Array | None = None) -> tuple[Array, Array]:
    """The mean and the variance. That is infinite where it is lost in the rounding of sums of this `size`."""
    spread = squares - total**2 / count
    is_real = spread > 1e-12 * (squares if size is None else size)
    return total / count, np.where(is_real, spread / (count - 1), np.inf)


def contrasts_of(counts: Array, seed: int) -> list[ClassContrast]:
    """From segment counts (subject, class): the largest classes, each against the commonest.

    All contrasts give a subject the same signs, which keeps the dependence between them.
    """
    has = counts > 0
    contrasts = []
    keys = np.random.default_rng(seed).random((PERMUTATIONS, len(counts)), np.float32)
    signs = np.vstack([np.ones(len(counts)), np.where(keys < 0.5, -1, 1)]).astype(np.int8)
    reference, *others = np.argsort(-counts.sum(axis=0), kind="stable")[: MOST_CONTRASTS + 1].tolist()
    for label in sorted(others):
        weights = np.zeros(counts.shape)
        both = has[:, label] & has[:, reference]
        is_paired = bool(2 * both.sum() >= has[:, label].sum())
        if is_paired:
            weights[both, label] = 1
            weights[both, reference] = -1
        else:  # the few who have both classes count for the rarer
            weights[has[:, label], label] = 1
            weights[has[:, reference] & ~has[:, label], reference] = 1
        contrast = ClassContrast(label, reference, is_paired, weights=weights, signs=signs)
        fewest = min(side.sum() for side in contrast.sides)
        if contrast.subjects >= FEWEST_SUBJECTS and fewest >= min(FEWEST_ALONE, contrast.subjects / 3):
            contrasts.append(contrast)
    return contrasts


def _clusters(t: Array, limit: float) -> tuple[Array, Array]:
    """Of (channel, frequency, time): each point's cluster, 0 for none; and each one's sum of absolute t."""
    from scipy import ndimage

    structure = np.zeros((3, 3, 3), bool)
    structure[1] = ndimage.generate_binary_structure(2, 1)
    above, count = ndimage.label(t > limit, structure)
    below, _ = ndimage.label(t < -limit, structure)
    numbers = above + np.where(below > 0, below + count, 0)
    return numbers, np.bincount(numbers.ravel(), np.abs(t).ravel()) * (np.arange(numbers.max() + 1) > 0)


class ClusterTest(NamedTuple):
    """One contrast in one representation. The first three are (channel, frequency, time)."""

    statistic: Array
    effect_size: Array
    clusters: Array
    masses: Array
    """Each cluster's sum of absolute t."""
    largest: Array
    """The largest mass in each permutation."""


def tested(contrast: ClassContrast, shape: tuple[int, ...], sums: Sums) -> ClusterTest:
    """From the contrast's `sums` over all subjects. `shape` is (channel, frequency, time)."""
    true, *shuffled = contrast.statistic(sums).reshape(-1, *shape)
    largest = np.array([_clusters(t, contrast.forming_limit)[1].max() for t in shuffled])
    return ClusterTest(
        true, contrast.effect_size(sums).reshape(shape), *_clusters(true, contrast.forming_limit), largest
    )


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
