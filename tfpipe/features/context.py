"""A segment's features in context: compared with its recording's or subject's baseline, and its neighbours.

For example, an ectopic beat differs from the patient's other beats, though in another way in each patient.
Nothing here sees a label or learns, and no feature follows from a recording's length or name.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numba
import numpy as np
from pydantic import Field, PositiveInt, field_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import suggestion
from tfpipe.core.sampling import evenly, evenly_by_weight
from tfpipe.core.settings import Listed, Settings
from tfpipe.features.covariance import of_eigenvalues
from tfpipe.features.heart.beats import CycleStretch, beat_intervals, cycle_lengths
from tfpipe.features.ranks import median, ranked_columns

MOST_PIECES = 12  # into which `Deviation` divides a part
SMALLEST_PIECE = 5  # features
_TINY = 1e-30
Baseline = Literal["record", "subject", "none"]
CONTEXTS = ("segment", "relative", "baseline", "deviation", "nearby", "intervals")
BASELINE_SEGMENTS = 255
"""A longer recording's baseline is taken from this many segments, evenly spread."""
BLOCK_VALUES = 2**22
BLOCK_SEGMENTS = 256
"""The most that is read or made at once."""


@dataclass(frozen=True, eq=False)
class Deviation:
    """How features (n, feature, channel) differ from a baseline. They come in parts of these `widths`.

    Each part counts as a whole, and in pieces: stretches of a waveform, or groups of bands.
    """

    widths: Sequence[int]

    @cached_property
    def _means(self) -> Array:
        """The matrix (piece, feature) that averages over each piece."""
        rows = []
        for end, width in zip(np.cumsum(self.widths), self.widths, strict=True):
            for count in sorted({1, min(MOST_PIECES, max(1, width // SMALLEST_PIECE))}):
                for piece in np.array_split(np.arange(end - width, end), count):
                    rows.append(np.isin(np.arange(sum(self.widths)), piece) / len(piece))
        return np.array(rows, np.float32)

    @property
    def size(self) -> int:
        """The number of values for each channel."""
        return 4 * len(self._means)

    def _mean(self, values: Array) -> Array:
        return np.asarray(np.tensordot(self._means, values, (1, 1)).swapaxes(0, 1), float)

    def distances(self, values: Array, baseline: Array) -> Array:
        """(n, piece, channel): the log of the root mean square difference."""
        return np.log(self._mean(np.square(values - baseline)) + _TINY) / 2

    def __call__(self, values: Array, baseline: Array, usual_distances: Array) -> Array:
        """(n, 4 pieces, channel), of `values` (n, feature, channel). None depends on the signal's unit.

        They are the distance over the usual one, and over the baseline's own spread; one less the
        correlation with the baseline; and the ratio of the two spreads. All are logarithms.
        """
        differences = values - baseline
        level = self._mean(baseline[None])
        shift = self._mean(differences)
        squares = self._mean(np.square(differences))
        baseline_variance = (
            np.maximum(self._mean(np.square(baseline[None], dtype=float)) - level**2, 1e-6 * level**2) + _TINY
        )
        covariance = baseline_variance + self._mean(differences * baseline) - shift * level
        variance = np.maximum(
            squares - shift**2 + 2 * covariance - baseline_variance, 1e-4 * baseline_variance
        )  # well above rounding
        correlation = np.clip(covariance / np.sqrt(variance * baseline_variance), -1, 1)
        distance = np.log(squares + _TINY) / 2
        ratios = [
            distance - usual_distances,
            distance - np.log(baseline_variance) / 2,
            np.log(1.001 - correlation),
            np.log(variance / baseline_variance) / 2,
        ]
        return np.asarray(np.clip(np.concatenate(ratios, axis=1), -7, 7), np.float32)


class ContextKeys(Settings):
    context: str = "segment"
    reach: Annotated[tuple[PositiveInt, ...], Listed] = Field((5,), min_length=1)
    across_channels: bool = False
    per_cycle: bool = False

    @field_validator("context")
    @classmethod
    def _known_parts(cls, context: str) -> str:
        parts = context.lower().replace(" ", "").split("+")
        for part in parts:
            if part not in CONTEXTS:
                raise ValueError(f"'{part}' is unknown. {suggestion(part, CONTEXTS)}")
        return "+".join(part for part in CONTEXTS if part in parts)

    @property
    def contexts(self) -> list[str]:
        return self.context.split("+")

    @property
    def is_alone(self) -> bool:
        """Whether a segment's features follow from that segment alone."""
        return self.context == "segment" and not self.per_cycle

    @property
    def needs_baseline(self) -> bool:
        return bool({"relative", "baseline", "deviation"} & set(self.contexts))


class RecordFeatures(NamedTuple):
    """One recording's segments, at rising `starts` in seconds. `read` gives (n, d) at sorted indices."""

    starts: Array
    read: Callable[[Array], Array]
    weights: Array | None = None
    """How many of the recording's segments each stands for, if these are a sample."""

    def spread(self, most: int) -> Array:
        """The features of at most so many segments, evenly spread over the recording."""
        if self.weights is None:
            return self.read(evenly(len(self.starts), most))
        rows, repeated = np.unique(evenly_by_weight(self.weights, most), return_inverse=True)
        return np.asarray(self.read(rows)[repeated])


class BaselineFeatures(NamedTuple):
    """A baseline: the usual `features` (d,), and the segments' usual `distances` from them."""

    features: Array
    distances: Array
    records: int


def neighbours(starts: Array, at: Array, seconds: float) -> tuple[Array, Array]:
    """For each time `at`, the first and the end of those rising `starts` that lie within `seconds` of it."""
    return np.searchsorted(starts, at - seconds), np.searchsorted(starts, at + seconds, side="right")


@dataclass(frozen=True, eq=False)
class Context:
    """From the flat features of recordings to the cubes (n, channel, frequency, time) that a reducer gets."""

    keys: ContextKeys
    width: int
    """The number of features of one segment, without context."""
    plane: tuple[int, int] | None
    """The last two axes of cubes and matrices. Pooled features have none, and become bands of one instant."""
    by_channel: Array
    """(feature, channel): where the features lie that every channel has."""
    deviation: Deviation
    stretch: CycleStretch
    matrices: bool
    step: float
    """The usual seconds from one segment to the next."""

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        one = RecordFeatures(np.zeros(1), lambda _: self._typical())
        _, channels, bands, times = next(self.blocks(one, self.baseline([one]), np.zeros(1, int)))[1].shape
        return channels, bands, times

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _typical(self) -> Array:
        if self.matrices and self.plane:
            return np.resize(np.eye(self.plane[0], dtype=np.float32), (1, self.width))
        return np.ones((1, self.width), np.float32)

    @property
    def _baseline_segments(self) -> int:
        return max(15, min(BASELINE_SEGMENTS, 2 * BLOCK_VALUES // self.width))

    def _leave_one_out_correction(
        self, record: RecordFeatures, baseline: BaselineFeatures | None
    ) -> Array | None:
        """(n, d): how far each segment of a short record has drawn its subject's baseline towards itself.

        Left in, it would bring a short record nearer to the baseline than a long one, and so tell its length.
        """
        count = len(record.starts)
        if not (baseline and baseline.records > 1 and 1 < count <= self._baseline_segments) or self.matrices:
            return None
        values = record.read(np.arange(count))
        ordered = np.sort(values, axis=0)
        middles = (
            np.where(values > ordered[n], ordered[n], ordered[n + 1])
            for n in (count // 2 - 1, (count - 1) // 2)
        )
        return np.asarray((median(values) - sum(middles) / 2) / baseline.records)

    def baseline(self, records: Sequence[RecordFeatures]) -> BaselineFeatures | None:
        """The mean over `records` of each one's median, so that a long one counts as a short one does.

        Matrices take means throughout, which keeps them positive definite.
        """
        if not self.keys.needs_baseline:
            return None
        features = np.zeros(self.width)
        distances = np.zeros(())
        for record in map(self._per_cycle, records):
            values = record.spread(self._baseline_segments)
            typical = values.mean(axis=0) if self.matrices else median(values)
            features += typical
            if "deviation" in self.keys.contexts:
                segment_distances = self.deviation.distances(
                    values.take(self.by_channel, axis=1), typical[self.by_channel]
                )
                distances = distances + median(segment_distances)
        return BaselineFeatures(
            (features / len(records)).astype(np.float32), distances / len(records), len(records)
        )

    def blocks(
        self, record: RecordFeatures, baseline: BaselineFeatures | None, wanted: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some of the sorted rows `wanted` and their cubes, until all are done."""
        contexts = self.keys.contexts
        starts = record.starts
        record = self._per_cycle(record)
        timing = beat_intervals(starts) if "intervals" in contexts else None
        reaches = [(steps + 0.5) * self.step for steps in self.keys.reach] if "nearby" in contexts else []
        size = int(np.clip(BLOCK_VALUES // (self.width * (len(contexts) + len(reaches))), 1, BLOCK_SEGMENTS))
        if reaches:  # which bounds the neighbours that are read
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted // size)) + 1)
        else:
            runs = np.split(wanted, np.arange(size, len(wanted), size))
        correction = self._leave_one_out_correction(record, baseline) if "relative" in contexts else None
        for rows in runs:
            features, means = _with_neighbours(record, rows, reaches)
            parts = [features] if "segment" in contexts else []
            others = []
            if baseline and "deviation" in contexts:
                deviations = self.deviation(
                    features.take(self.by_channel, axis=1),
                    baseline.features[self.by_channel],
                    baseline.distances,
                )
                flat = deviations.reshape(len(features), -1)
                columns = np.arange(flat.shape[1]).reshape(deviations.shape[1:])
                others.append(_extremes(flat, columns) if self.keys.across_channels else flat)
            if baseline and "relative" in contexts:
                features, *means = (
                    self._relative(values, baseline.features) for values in (features, *means)
                )
                parts.append(features if correction is None else features + correction[rows])
            if baseline and "baseline" in contexts:
                parts.append(np.broadcast_to(baseline.features, features.shape))
            if timing is not None:
                others.append(timing[rows])
            yield rows, self.arranged([*parts, *means], others)

    def arranged(self, parts: Sequence[Array], others: Sequence[Array] = ()) -> Array:
        """Flat parts (n, d) side by side, as cubes. In a plane, the `others` repeat to fill more channels."""
        parts = [self._across_channels(part) for part in parts] if self.keys.across_channels else list(parts)
        for values in others:
            points = math.prod(self.plane or ())
            parts.append(values[:, np.arange(-(-values.shape[1] // points) * points) % values.shape[1]])
        flat = parts[0] if len(parts) == 1 else np.hstack(parts)
        return flat.reshape(len(flat), -1, *self.plane) if self.plane else flat[:, None, :, None]

    def _per_cycle(self, record: RecordFeatures) -> RecordFeatures:
        if not self.keys.per_cycle:
            return record
        cycles = cycle_lengths(record.starts, self.step)
        return record._replace(read=lambda rows: self.stretch(record.read(rows), cycles[rows]))

    def _relative(self, values: Array, baseline: Array) -> Array:
        """The difference; or matrices whitened, so that the baseline becomes the identity."""
        if not (self.matrices and self.plane):
            return np.asarray(values - baseline)
        whitening = of_eigenvalues(lambda sizes: sizes**-0.5, baseline.reshape(-1, *self.plane).astype(float))
        whitened = whitening @ values.reshape(len(values), -1, *self.plane) @ whitening
        return np.asarray(whitened.reshape(values.shape), np.float32)

    def _across_channels(self, values: Array) -> Array:
        extremes = _extremes(values, self.by_channel)
        if self.by_channel.size == self.width:
            return extremes
        return np.hstack([extremes, np.delete(values, self.by_channel.ravel(), axis=1)])


def _extremes(values: Array, columns: Array) -> Array:
    """Of `values` (n, d): the lowest, median and highest of each feature's `columns` (feature, channel)."""
    return ranked_columns(values, columns, extreme_ranks(columns.shape[1])).reshape(len(values), -1)


def extreme_ranks(channels: int) -> list[int]:
    return sorted({0, channels // 2, channels - 1})


def _with_neighbours(record: RecordFeatures, rows: Array, reaches: list[float]) -> tuple[Array, list[Array]]:
    """The features of `rows`, and their means within each of `reaches` seconds."""
    if not reaches:
        return record.read(rows), []
    starts = record.starts
    firsts, ends = neighbours(starts, starts[rows], max(reaches))
    around = np.arange(firsts[0], ends[-1])
    around = around[around < ends[np.searchsorted(firsts, around, side="right") - 1]]
    values = np.ascontiguousarray(record.read(around)).view()
    values.flags.writeable = False  # one type of array, and so one compilation
    means = [_range_means(values, *neighbours(starts[around], starts[rows], reach)) for reach in reaches]
    return values[np.searchsorted(around, rows)], means


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _range_means(values: Array, firsts: Array, ends: Array) -> Array:
    """The mean of each range of rows. Its rounding does not depend on which others are asked for."""
    means = np.zeros((len(firsts), values.shape[1]), values.dtype)
    for number in range(len(firsts)):
        for row in range(firsts[number], ends[number]):
            for column in range(values.shape[1]):
                means[number, column] += values[row, column]
        count = np.float32(ends[number] - firsts[number])
        for column in range(values.shape[1]):
            means[number, column] /= count
    return means
