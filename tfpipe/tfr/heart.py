"""The kinds `rhythm`, `median_beat`, `median_beat_cwt` and `hrv`."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import Settings, one_of
from tfpipe.features.heart import ecg, pcg
from tfpipe.features.heart.hrv import UNITS, of_ecg
from tfpipe.features.heart.intervals import rr_rows
from tfpipe.features.heart.statistics import median
from tfpipe.segments import heartbeats, sounds
from tfpipe.segments.quality import without_mirror
from tfpipe.tfr.grid import Grid, GridOptions, cell_means
from tfpipe.tfr.plans import Plan, named_plan
from tfpipe.tfr.wavelets import CwtOptions, cwt

LOWEST_RATES = {"ecg": heartbeats.LOWEST_RATE, "pcg": sounds.LOWEST_RATE, "rr": 0.0}  # Hz
SCALOGRAM_BANDS = {"ecg": (3.0, 40.0), "pcg": sounds.SOUND_BAND}  # Hz
SCALOGRAM_FREQS = 12
SCALOGRAM_TIMES = 40


class RhythmOptions(GridOptions):
    modality: Annotated[str, one_of("ecg", "pcg", "rr")] = Field("ecg", description="what the signal is")


class BeatOptions(GridOptions):
    modality: Annotated[str, one_of("ecg", "pcg")] = Field("ecg", description="what the signal is")


def rhythm(options: RhythmOptions, samples: int, sample_rate: float) -> Plan:
    """A named row per statistic of the intervals and of the beats' shapes, in one time cell."""
    _check_signal(options.modality, samples, sample_rate)
    describe = {"ecg": ecg.ecg_rows, "pcg": pcg.pcg_rows, "rr": rr_rows}[options.modality]
    names = tuple(describe(np.zeros(min(samples, 64)), sample_rate))

    def compute(signal: Array) -> Array:
        prepared = without_mirror(signal) if options.modality == "rr" else _standardised(signal)[0]
        return np.fromiter(describe(prepared, sample_rate).values(), float)[:, None]

    return named_plan(names, "1", samples, sample_rate, compute)


def median_beat(options: BeatOptions, samples: int, sample_rate: float) -> Plan:
    """The median beat of an ECG, or the median envelope of a heart sound's beats, in the signal's unit.

    Time is in seconds from the R peak or the first heart sound.
    """
    _check_signal(options.modality, samples, sample_rate)
    lags = ecg.LAGS if options.modality == "ecg" else pcg.LAGS
    means = _averaging_matrix(len(lags), options.times or len(pcg.LAGS))

    def compute(signal: Array) -> Array:
        values, peak = _standardised(signal)
        if options.modality == "ecg":
            return np.asarray(peak * (means @ ecg.find_beats(values, sample_rate).template))[None]
        return np.asarray(peak * (means @ pcg.median_envelope(values, sample_rate)))[None]

    return Plan(np.zeros(1), means @ lags, "unit", samples, compute)


def median_beat_cwt(options: BeatOptions, samples: int, sample_rate: float) -> Plan:
    """The scalogram of an ECG's median beat, or the median of the scalograms of a heart sound's beats."""
    _check_signal(options.modality, samples, sample_rate)
    is_ecg = options.modality == "ecg"
    lags = ecg.LAGS if is_ecg else pcg.LAGS
    low, high = SCALOGRAM_BANDS[options.modality]
    means = _averaging_matrix(len(lags), options.times or SCALOGRAM_TIMES)
    limits = {"fmin": options.fmin or low, "fmax": options.fmax or min(high, sample_rate / 2)}
    frames = len(lags) if is_ecg else math.ceil(samples * sounds.FRAME_RATE / sample_rate)
    wavelets = CwtOptions.parse(
        limits | {"freqs": options.freqs or SCALOGRAM_FREQS, "times": frames, "cycles": 3 if is_ecg else 5}
    )
    scalogram = cwt(wavelets, len(lags), ecg.BEAT_RATE) if is_ecg else cwt(wavelets, samples, sample_rate)

    def of_ecg(signal: Array) -> Array:
        values, peak = _standardised(signal)
        return np.asarray(scalogram.compute(peak * ecg.find_beats(values, sample_rate).template) @ means.T)

    def of_sound(signal: Array) -> Array:
        times = sounds.find_cycles(_standardised(signal)[0], sample_rate).first_sounds[:, None] + lags
        cells = np.clip((times * sample_rate / samples * frames).astype(int), 0, frames - 1)
        return np.asarray((means @ median(scalogram.compute(signal).T[cells])).T)

    return Plan(scalogram.frequency, means @ lags, scalogram.units, samples, of_ecg if is_ecg else of_sound)


def _check_signal(modality: str, samples: int, sample_rate: float) -> None:
    Grid.of(GridOptions(), samples, sample_rate)  # refuses too few samples
    if sample_rate < LOWEST_RATES[modality]:
        raise InputError(
            f"The sample rate of {sample_rate:g} Hz is too low to find the beats of modality '{modality}'. "
            f"Give {LOWEST_RATES[modality]:g} Hz or more, or set another modality."
        )


def _standardised(signal: Array) -> tuple[Array, float]:
    """`signal` (samples,) without mirrored padding, centred and at unit peak; and the peak that it had."""
    values = without_mirror(signal)
    values = values - values[0]  # exactly zero for a flat signal
    values -= values.mean()
    peak = float(np.abs(values).max())
    return values / (peak or 1), peak


def _averaging_matrix(points: int, cells: int) -> Array:
    """The matrix (at most `cells`, points) that averages over equal cells."""
    return np.asarray(cell_means(np.linspace(0, points, min(cells, points) + 1), points).toarray(), float)


def hrv(options: Settings, samples: int, sample_rate: float) -> Plan:
    return named_plan(UNITS, "various", samples, sample_rate, lambda lead: of_ecg(lead, sample_rate)[:, None])
