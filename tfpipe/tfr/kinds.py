"""The built-in kinds of representation."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.tfr import cohen, dynamic, heart, parametric, spectrogram, wavelets
from tfpipe.tfr.cohen import distribution
from tfpipe.tfr.coupling import coupling
from tfpipe.tfr.grid import Grid, GridOptions, cell_means
from tfpipe.tfr.heart import hrv
from tfpipe.tfr.measures import measures
from tfpipe.tfr.plans import Plan
from tfpipe.tfr.registry import Kind


def _samples(options: GridOptions, samples: int, sample_rate: float) -> Plan:
    grid = Grid(samples, sample_rate, np.zeros(1), min(options.times or samples, samples))
    means = cell_means(grid.edges, samples) if grid.times < samples else None

    def compute(signal: Array) -> Array:
        return (signal if means is None else (means @ signal.T).T)[..., None, :]

    return Plan(grid.frequency, grid.time, "unit", samples, compute, stack=max(1, 2**16 // samples))


BUILT_IN = {
    "stft": Kind(spectrogram.stft, spectrogram.StftOptions, "Spectrogram"),
    "multitaper": Kind(
        spectrogram.multitaper, spectrogram.MultitaperOptions, "Spectrogram of several tapers"
    ),
    "psd": Kind(spectrogram.psd, spectrogram.StftOptions, "Welch's power spectral density"),
    "cwt": Kind(wavelets.cwt, wavelets.CwtOptions, "Scalogram of Morlet wavelets"),
    "reassigned": Kind(spectrogram.reassigned, spectrogram.StftOptions, "Reassigned spectrogram"),
    "synchrosqueezed": Kind(
        wavelets.synchrosqueezed, wavelets.CwtOptions, "Synchrosqueezed wavelet transform"
    ),
    "wigner_ville": Kind(distribution, cohen.WignerVille, "Wigner-Ville, unsmoothed"),
    "pseudo_wigner_ville": Kind(distribution, cohen.PseudoWignerVille, "Wigner-Ville, lag window"),
    "smoothed_wigner_ville": Kind(distribution, cohen.SmoothedWignerVille, "Wigner-Ville, two windows"),
    "margenau_hill": Kind(distribution, cohen.MargenauHill, "Margenau-Hill, unsmoothed"),
    "pseudo_margenau_hill": Kind(distribution, cohen.PseudoMargenauHill, "Margenau-Hill, lag window"),
    "rihaczek": Kind(distribution, cohen.Rihaczek, "Magnitude of Rihaczek's distribution"),
    "born_jordan": Kind(distribution, cohen.BornJordan, "Born-Jordan: sinc kernel"),
    "butterworth": Kind(distribution, cohen.Butterworth, "Butterworth low-pass kernel"),
    "choi_williams": Kind(distribution, cohen.ChoiWilliams, "Choi-Williams: Gaussian kernel"),
    "generalized_rectangular": Kind(distribution, cohen.GeneralizedRectangular, "Ideal low-pass kernel"),
    "reduced_interference": Kind(distribution, cohen.ReducedInterference, "Hamming-tapered cone kernel"),
    "zhao_atlas_marks": Kind(distribution, cohen.ZhaoAtlasMarks, "Zhao-Atlas-Marks: cone kernel"),
    "tar": Kind(parametric.model_spectrum, parametric.TarOptions, "Time-varying autoregressive spectrum"),
    "tarma": Kind(parametric.model_spectrum, parametric.TarmaOptions, "Time-varying ARMA spectrum"),
    "centroids": Kind(dynamic.centroids, dynamic.CentroidOptions, "Mean frequency per band", "other", "band"),
    "centroid_energy": Kind(
        dynamic.centroid_energy, dynamic.CentroidEnergyOptions, "Power around each centroid", rows="band"
    ),
    "cepstrum": Kind(dynamic.cepstrum, dynamic.CepstrumOptions, "Linear cepstrum", "other", "coefficient"),
    "coupling": Kind(coupling, GridOptions, "Wave shape and coupling of octaves", "other", "coefficient"),
    "rhythm": Kind(heart.rhythm, heart.RhythmOptions, "Heart rhythm and beat shape", "other", "coefficient"),
    "median_beat": Kind(heart.median_beat, heart.BeatOptions, "The median heart beat", "amplitude", "level"),
    "median_beat_cwt": Kind(heart.median_beat_cwt, heart.BeatOptions, "Median beat's scalogram", rows="band"),
    "measures": Kind(measures, Settings, "Band powers and other EEG measures", "other", "coefficient"),
    "hrv": Kind(hrv, Settings, "Heart-rate variability", "other", "coefficient", from_beats=True),
    "dwt": Kind(wavelets.dwt, wavelets.DwtOptions, "Discrete wavelet transform", "amplitude", "level"),
    "signal": Kind(_samples, GridOptions, "The samples themselves", "amplitude", "level"),
}
