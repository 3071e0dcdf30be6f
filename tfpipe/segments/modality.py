"""What kind of signal a study holds, from its channels' names or else from the signals."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, cast, get_args

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments import heartbeats, sounds
from tfpipe.segments.channels import channel_type
from tfpipe.segments.conditioning import array_reader, band_pass
from tfpipe.segments.heartbeats import LONGEST_INTERVAL, SHORTEST_INTERVAL

Modality = Literal["eeg", "ecg", "pcg", "rr", "other"]

MOST_CHANNELS = 4  # examined in each stretch
FEWEST_SECONDS = 3.0  # needed to recognise beats
FASTEST_RR_RATE = 16.0  # Hz
MAINS = (50, 60)  # Hz


def find_modality(channel_names: Sequence[str], signals: Sequence[Array], sample_rate: float) -> Modality:
    """The modality that more than half of the names tell, or else the one that most of the signals show.

    `signals` are a few stretches (channel, samples) of up to 30 s at `sample_rate` Hz, from several records.
    Flat channels, and those with missing samples, are ignored.
    """
    if named := named_modality(channel_names):
        return named
    votes = Counter(
        _from_signal(np.asarray(channel, float), sample_rate)
        for stretch in signals
        for channel in stretch[:: max(1, -(-len(stretch) // MOST_CHANNELS))]
        if len(channel) and np.isfinite(channel).all() and channel.min() < channel.max()
    )
    return votes.most_common(1)[0][0] if votes else "other"


def named_modality(channel_names: Sequence[str]) -> Modality | None:
    named = Counter(filter(None, map(_from_name, channel_names))).most_common(1)
    return named[0][0] if named and 2 * named[0][1] > len(channel_names) else None


def _from_name(name: str) -> Modality | None:
    kind = channel_type(name)
    if not kind:
        return None
    return cast(Modality, kind) if kind in get_args(Modality) else "other"


def _from_signal(signal: Array, sample_rate: float) -> Modality:
    from scipy.signal import welch

    if sample_rate <= FASTEST_RR_RATE:
        return "rr" if signal.min() >= SHORTEST_INTERVAL and signal.max() <= LONGEST_INTERVAL else "other"
    if sample_rate < heartbeats.LOWEST_RATE or len(signal) < sample_rate / 2:
        return "other"
    signal = signal - signal.mean()
    signal /= np.abs(signal).max()
    frequency, power = welch(signal, sample_rate, nperseg=min(len(signal), round(sample_rate)))
    if len(signal) >= FEWEST_SECONDS * sample_rate:
        counted = (frequency > 3) & (np.abs(frequency[:, None] - MAINS).min(axis=1) > 2)
        audible = power[counted & (frequency > 25)].sum() / (power[counted].sum() + 1e-30)
        if audible < 0.4 and _has_qrs_complexes(signal, sample_rate):
            return "ecg"
        if audible > 0.25 and sample_rate >= sounds.LOWEST_RATE and _has_heart_sounds(signal, sample_rate):
            return "pcg"
    # An EEG's spectrum falls from the slow rhythms to the gamma band. Medians take no notice of a tone.
    top = min(45, 0.48 * sample_rate)
    slow = power[(frequency > 0) & (frequency < 13)]
    fast = power[(frequency > 0.7 * top) & (frequency <= top)]
    return "eeg" if np.median(slow) > 4 * np.median(fast) else "other"


def _has_qrs_complexes(signal: Array, sample_rate: float) -> bool:
    """Whether there are beats of one shape that are far steeper than the rest of `signal` (samples,).

    The spikes of a seizure are alike too, but the signal does not rest between them.
    """
    beats = heartbeats.r_peaks(array_reader(signal[None], sample_rate))
    if len(beats) < max(3, len(signal) / sample_rate / LONGEST_INTERVAL):
        return False
    around = np.rint((beats[:, None] + np.arange(-0.08, 0.08, 1 / sample_rate)) * sample_rate).astype(int)
    around = np.clip(around, 0, len(signal) - 1)
    filtered = band_pass(signal, sample_rate, 5, 30)
    slope = np.abs(np.gradient(filtered))
    waves = filtered[around]
    template = np.median(waves, axis=0)
    correlations = waves @ template / (np.linalg.norm(waves, axis=1) * np.linalg.norm(template) + 1e-30)
    return bool(
        np.median(correlations) > 0.9 and np.median(slope[around].max(axis=1)) > 12 * np.median(slope)
    )


def _has_heart_sounds(signal: Array, sample_rate: float) -> bool:
    """Whether `signal` (samples,) has bursts of low sound that come back at the rate of a pulse."""
    power = sounds.frame_power(band_pass(signal, sample_rate, sounds.SOUND_BAND[0], 150), sample_rate)
    quiet, loud = np.quantile(power, [0.3, 0.95])
    return bool(loud > 8 * quiet and sounds.find_cycles(signal, sample_rate).periodicity > 0.15)
