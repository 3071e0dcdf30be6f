"""The beats of an ECG: their median, and how they differ from it."""

from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.heart.intervals import irregularity, padded_intervals, variability
from tfpipe.features.heart.statistics import (
    Rows,
    correlation,
    dissimilarity,
    fraction,
    log,
    median,
    moments,
    prefixed,
    quantiles,
    rms,
)
from tfpipe.segments.conditioning import array_reader, band_pass
from tfpipe.segments.heartbeats import r_peaks

BAND = (0.7, 40.0)  # Hz
BEAT_RATE = 200.0  # Hz: beats are interpolated, so that no row depends on the recording's rate
BEFORE, AFTER = 0.32, 0.48  # seconds from the R peak
LAGS = np.arange(-round(BEFORE * BEAT_RATE), round(AFTER * BEAT_RATE)) / BEAT_RATE
NORMAL_CORRELATION = 0.85
"""The correlation with the median QRS complex from which a beat counts as normal."""
SPECTRUM_EDGES = (0, 1, 3, 5, 9, 15, 25, 40)  # Hz


def _between(first: float, last: float) -> slice:
    return slice(round((first + BEFORE) * BEAT_RATE), round((last + BEFORE) * BEAT_RATE))


WAVES = {"p": _between(-0.28, -0.06), "qrs": _between(-0.07, 0.09), "t": _between(0.1, 0.4)}
_PEAK = round(BEFORE * BEAT_RATE)
_PR_SEGMENT = _between(-0.09, -0.05)


class Complexes(NamedTuple):
    """R peaks (n,) in seconds, the `waves` (n, LAGS) around them, their `template` (LAGS,), which is their
    median, and the filtered `signal` (samples,). All are turned so that the complex points up."""

    peaks: Array
    waves: Array
    template: Array
    signal: Array


def find_beats(ecg: Array, sample_rate: float) -> Complexes:
    """The beats of `ecg` (samples,). Where there is none, its largest deflection stands for one."""
    signal = band_pass(ecg, sample_rate, *BAND)
    peaks = r_peaks(array_reader(ecg[None], sample_rate))
    if not len(peaks):
        peaks = np.array([np.abs(signal).argmax() / sample_rate])
    waves = np.interp((peaks[:, None] + LAGS) * sample_rate, np.arange(len(signal)), signal)
    template = median(waves)
    sign = 1 if template[_PEAK] >= template[_PR_SEGMENT].mean() else -1
    return Complexes(peaks, sign * waves, sign * template, sign * signal)


def ecg_rows(ecg: Array, sample_rate: float) -> Rows:
    """The rows of the kind `rhythm` for `ecg` (samples,) of about unit size."""
    peaks, waves, template, signal = find_beats(ecg, sample_rate)
    height = np.ptp(template[WAVES["qrs"]]) + 1e-9
    waves = waves / height
    template = template / height
    intervals = np.diff(peaks)
    correlations = correlation(waves[:, WAVES["qrs"]], template[WAVES["qrs"]])
    noise = _noise(waves - template)
    normal = correlations > NORMAL_CORRELATION
    clean = noise < 2 * median(noise) + 0.005
    between_normal, between_clean = (
        padded_intervals(intervals[mask[1:] & mask[:-1]]) for mask in (normal, clean)
    )
    return (
        irregularity(padded_intervals(intervals))
        | prefixed("normal", variability(between_normal))
        | prefixed("clean", irregularity(between_clean))
        | {
            "abnormal_beats": fraction(~normal) ** 0.5,
            "clean_abnormal_beats": fraction(clean & ~normal) ** 0.5,
        }
        | quantiles("noise", np.log(noise + 1e-3), "p10 median p90 max")
        | quantiles("clean_unlikeness", dissimilarity(np.where(clean, correlations, 1)), "p90 max")
        | _template_rows(template)
        | _difference_rows(waves, template)
        | _odd_beats(intervals, waves, correlations, noise)
        | _quality_rows(ecg / height, signal / height, sample_rate)
        | _atrial_activity(waves - template)
    )


def _noise(residuals: Array) -> Array:
    """The size (beats,) of the quick changes beside the QRS complex, in `residuals` (beats, LAGS)."""
    bends = np.abs(residuals[:, 6:] - 2 * residuals[:, 3:-3] + residuals[:, :-6])
    return np.asarray(np.delete(bends, _between(-0.1, 0.12), axis=1).mean(axis=1))


def _width(waves: Array) -> Array:
    """The duration (...) of the QRS complexes of `waves` (..., LAGS) in seconds, as size over steepness."""
    part = waves[..., _between(-0.1, 0.12)]
    return np.asarray((part.std(axis=-1) + 1e-9) / (np.diff(part).std(axis=-1) + 1e-9) / BEAT_RATE)


def _template_rows(template: Array) -> Rows:
    """Heights, as fractions of the QRS complex's, and times in seconds of the median beat's waves."""
    level = template - median(template[_PR_SEGMENT])
    rows = {"qrs_width": log(float(_width(template))), "st_level": level[_between(0.08, 0.12)].mean()}
    near = _between(-0.12, 0.14)
    slope = np.abs(np.diff(template[near]))
    for percent in (8, 20):
        steep = LAGS[near][:-1][slope >= percent / 100 * slope.max()]
        rows |= {f"qrs_onset_{percent}": steep[0], f"qrs_offset_{percent}": steep[-1]}
        rows[f"qrs_duration_{percent}"] = steep[-1] - steep[0]
    for name, part in WAVES.items():
        wave = level[part] - np.linspace(level[part][0], level[part][-1], len(level[part]))
        rows |= {f"{name}_height": log(wave.max(), 0.005), f"{name}_depth": log(-wave.min(), 0.005)}
        rows |= {f"{name}_trough_time": LAGS[part][wave.argmin()]}
        if name != "qrs":
            rows[f"{name}_peak_time"] = LAGS[part][wave.argmax()]
    bump = 2 * template[8:-8] - template[:-16] - template[16:]
    early = slice(0, _between(-0.32, -0.09).stop - 8)
    return rows | {"p_sharpness": log(bump[early].max(), 0.005), "pr_time": -LAGS[8 + bump[early].argmax()]}


def _difference_rows(waves: Array, template: Array) -> Rows:
    """How each wave of the beats (n, LAGS) differs from the median beat's, in shape and in size."""
    rows: Rows = {}
    for name, part in WAVES.items():
        rows |= quantiles(f"{name}_unlikeness", dissimilarity(correlation(waves[:, part], template[part])))
        residual = (waves[:, part] - template[part]).std(axis=1)
        rows |= quantiles(f"{name}_residual", np.log(residual + 1e-3), "p10 median p90")
    slopes = waves[:, 4:] - waves[:, :-4]
    early = slopes[:, _between(-0.28, -0.08)]
    rows |= quantiles("p_slope_likeness", correlation(early, median(early)), "p10 p25 median p75")
    heights = np.log(np.ptp(waves[:, WAVES["qrs"]], axis=1) + 1e-2)
    rows |= quantiles("beat_height", np.arcsinh(heights / 0.1), "min p10 p25 p75 p90 max")
    widths = np.log(_width(waves) / _width(template))
    return rows | quantiles("beat_width", np.arcsinh(widths / 0.1), "min p10 p90 max")


def _odd_beats(intervals: Array, waves: Array, correlations: Array, noise: Array) -> Rows:
    """The earliest, the latest and the least normal beat: is each ectopic, or an artefact?"""
    timing = np.pad(np.log(intervals / median(padded_intervals(intervals))), 1)
    widths = np.log(_width(waves))
    heights = np.log(np.ptp(waves[:, WAVES["qrs"]], axis=1) + 1e-2)
    before, after = timing[:-1], timing[1:]
    chosen = {
        "earliest": before.argmin(),
        "latest": before.argmax(),
        "most_compensated": (np.minimum(after, 0.3) - before - 2 * np.maximum(before, 0)).argmax(),
        "oddest": (dissimilarity(correlations) - np.log(noise + 1e-3)).argmax(),
    }
    rows: Rows = {}
    for name, beat in chosen.items():
        similarities = correlation(waves[:, WAVES["qrs"]], waves[beat, WAVES["qrs"]])
        similarities[beat] = 0
        rows |= {
            f"{name}_beat_unlikeness": dissimilarity(correlations[beat]).item(),
            f"{name}_beat_nearest_unlikeness": dissimilarity(similarities.max()).item(),
            f"{name}_beat_noise": log(noise[beat]),
            f"{name}_beat_width": np.arcsinh((widths[beat] - median(widths)) / 0.1),
            f"{name}_beat_height": np.arcsinh(heights[beat] / 0.1),
            f"{name}_beat_interval_before": np.arcsinh(before[beat] / 0.05),
            f"{name}_beat_interval_after": np.arcsinh(after[beat] / 0.05),
        }
    # A beat that is early, yet has the normal shape amid little noise, comes from the atria.
    valid = (correlations > NORMAL_CORRELATION) & (noise < 3 * median(noise))
    early = np.where(valid & np.roll(valid, 1), before, 0)
    return rows | {"earliest_normal_beat": np.arcsinh(early.min() / 0.05)}


def _quality_rows(ecg: Array, signal: Array, sample_rate: float) -> Rows:
    """The spread and the spectrum of `ecg` and of the filtered `signal` (samples,), in QRS heights."""
    from scipy import fft

    size = fft.next_fast_len(len(ecg), real=True)
    power = np.append(0, np.cumsum(np.abs(fft.rfft(ecg, size)) ** 2))
    edges = np.minimum(np.array(SPECTRUM_EDGES) * size / sample_rate, len(power) - 1).astype(int)
    shares = np.diff(power[edges]) / (power[-1] + 1e-12)
    rows = {
        f"power_below_{edge}_hz": log(share) for edge, share in zip(SPECTRUM_EDGES[1:], shares, strict=True)
    }
    second = min(len(signal), round(sample_rate))
    swings = np.ptp(signal[: len(signal) // second * second].reshape(-1, second), axis=1)
    rows |= quantiles("swing_in_a_second", np.log(swings + 1e-2), "min p10 median p90 max")
    return rows | moments("signal", signal) | {"signal_size": log(rms(signal))}


def _atrial_activity(residuals: Array) -> Rows:
    """The median spectrum of what the median beat leaves before the QRS complex: fibrillation shows there."""
    part = residuals[:, _between(-0.32, -0.06)]
    tapered = (part - part.mean(axis=1, keepdims=True)) * np.hanning(part.shape[1])
    power = median(np.abs(np.fft.rfft(tapered, round(BEAT_RATE / 2))) ** 2)
    return {f"residual_at_{hertz}_hz": log(power[hertz // 2], 1e-5) for hertz in (4, 8, 12, 20, 32)}
