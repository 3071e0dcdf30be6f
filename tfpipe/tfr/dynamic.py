"""Dynamic features: a few numbers per instant that summarise another representation's spectrum."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.settings import Settings
from tfpipe.tfr.grid import DEFAULT_FREQS, GridOptions
from tfpipe.tfr.plans import Plan
from tfpipe.tfr.registry import KINDS, plan

# Band energies below this share of the segment's largest are rounding noise, and are raised to it.
_FLOOR = 1e-12


@dataclass(frozen=True)
class BaseDensity:
    """A kind of power density, with its options."""

    kind: str
    options: Settings

    @classmethod
    def parse(cls, source: Any) -> Self:
        """From a kind's name, or from a table of `kind` and that kind's options."""
        if isinstance(source, cls):
            return source
        table = source if isinstance(source, dict) else {"kind": source}
        table = {str(key).lower(): value for key, value in table.items()}
        kind = KINDS.spelt(str(table.pop("kind", "stft")))
        known = [name for name, entry in KINDS.built_in.items() if entry.is_density]
        if kind not in known:
            raise ValueError(f"'{kind}' is not a kind of power density. {suggestion(kind, known)}")
        return cls(kind, KINDS[kind].options.parse(table))

    def table(self) -> dict[str, Any]:
        """What `parse` reads."""
        return {"kind": self.kind, **self.options.model_dump(exclude_none=True)}


class _BandOptions(GridOptions):
    source: Annotated[BaseDensity, PlainValidator(BaseDensity.parse), PlainSerializer(BaseDensity.table)] = (
        Field(
            default_factory=lambda: BaseDensity.parse("stft"), description="the representation to summarise"
        )
    )
    bands: int = Field(10, ge=1, description="number of bands")


class CentroidOptions(_BandOptions):
    overlap: float = Field(0.1, ge=0, lt=1, description="share of a band that it has in common with the next")


class CentroidEnergyOptions(CentroidOptions):
    half_width: float | None = Field(None, gt=0, description="reach on each side of the centroid, Hz")


class CepstrumOptions(_BandOptions):
    coefficients: int | None = Field(None, ge=1, description="number of coefficients")

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.coefficients and self.coefficients > self.bands:
            raise ValueError(f"{self.bands} bands give at most {self.bands} coefficients. Raise bands.")
        return self


class _Spectra:
    """The source's plan, with the borders (F + 1,) of its frequency cells and the bands' spacing, in Hz."""

    def __init__(self, options: _BandOptions, samples: int, sample_rate: float) -> None:
        source = options.source
        table = {
            "freqs": max(DEFAULT_FREQS, 8 * options.bands),
            **source.options.model_dump(exclude_none=True),
            **options.model_dump(include=set(GridOptions.model_fields), exclude_none=True),
        }
        self.plan = plan(source.kind, source.options.parse(table, "source"), samples, sample_rate)
        self.frequency = frequency = self.plan.frequency
        self.borders = np.concatenate([frequency[:1], (frequency[1:] + frequency[:-1]) / 2, frequency[-1:]])
        self.spacing = (frequency[-1] - frequency[0]) / options.bands
        self.centres = frequency[0] + self.spacing * (np.arange(options.bands) + 0.5)

    def energy(self, signal: Array) -> Array:
        """The power in each cell, float64 (F, T) in unit^2; negative density counts as none."""
        return np.asarray(np.maximum(self.plan.compute(signal), 0) * np.diff(self.borders)[:, None])

    def distances(self, reach: float) -> Array:
        """From each band's centre to each frequency, (bands, F), in units of `reach` Hz."""
        distances = np.abs(self.frequency - self.centres[:, None]) / reach
        if np.any(np.sum(distances < 1, axis=1) < 2):
            raise InputError(
                f"{len(self.frequency)} frequencies are too few for {len(self.centres)} bands. "
                "Raise freqs, or lower bands."
            )
        return np.asarray(distances)

    def gaussians(self, overlap: float) -> Array:
        """Filters (bands, F) that end at two standard deviations, so that a centroid stays in its band."""
        distances = self.distances(self.spacing / (1 - overlap) / 2)
        return np.where(distances <= 1 + 1e-9, np.exp(-2 * distances**2), 0)

    def centroids(self, filters: Array, energy: Array) -> Array:
        """(bands, T) in Hz; a band without energy gives its centre."""
        total = filters @ energy
        means = np.repeat(self.centres[:, None], energy.shape[1], axis=1)
        np.divide((filters * self.frequency) @ energy, total, out=means, where=total > 0)
        return means


def centroids(options: CentroidOptions, samples: int, sample_rate: float) -> Plan:
    """The mean frequency in each band, in Hz."""
    spectra = _Spectra(options, samples, sample_rate)
    filters = spectra.gaussians(options.overlap)

    def compute(signal: Array) -> Array:
        return spectra.centroids(filters, spectra.energy(signal))

    return Plan(spectra.centres, spectra.plan.time, "Hz", samples, compute)


def centroid_energy(options: CentroidEnergyOptions, samples: int, sample_rate: float) -> Plan:
    """The power around each band's centroid, in unit^2."""
    spectra = _Spectra(options, samples, sample_rate)
    filters = spectra.gaussians(options.overlap)
    reach = options.half_width or spectra.spacing / 2
    count = len(spectra.frequency)

    def compute(signal: Array) -> Array:
        energy = spectra.energy(signal)
        middle = spectra.centroids(filters, energy)
        position = np.interp([middle - reach, middle + reach], spectra.borders, np.arange(count + 1))
        cell = np.minimum(position.astype(int), count - 1)
        instant = np.arange(energy.shape[1])
        below = np.cumsum(energy, axis=0)[cell, instant] - (cell + 1 - position) * energy[cell, instant]
        return np.asarray(np.maximum(below[1] - below[0], 0))

    return Plan(spectra.centres, spectra.plan.time, "unit^2", samples, compute)


def cepstrum(options: CepstrumOptions, samples: int, sample_rate: float) -> Plan:
    """The orthonormal cosine transform of the log energies under evenly spaced triangular filters."""
    from scipy import fft

    spectra = _Spectra(options, samples, sample_rate)
    filters = np.maximum(1 - spectra.distances(spectra.spacing), 0)
    count = options.coefficients or min(8, options.bands)

    def compute(signal: Array) -> Array:
        energy = filters @ spectra.energy(signal)
        floor = _FLOOR * energy.max() or np.finfo(np.float32).tiny
        return np.asarray(fft.dct(np.log(np.maximum(energy, floor)), axis=0, norm="ortho")[:count])

    return Plan(np.arange(float(count)), spectra.plan.time, "1", samples, compute)
