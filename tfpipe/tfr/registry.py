"""The kinds of representation, and the two ways to compute one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tfpipe.errors import InputError, suggestion
from tfpipe.settings import Settings
from tfpipe.tfr import dwt, dynamic, kernels, morlet, parametric, spectrogram
from tfpipe.tfr.cohen import distribution
from tfpipe.tfr.coupling import coupling
from tfpipe.tfr.grid import Grid, GridOptions, cell_means
from tfpipe.tfr.plans import Plan, as_signals

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Kind:
    """`build(options, samples, sample_rate)` makes the plan. Raise `version` when its values change.

    The dynamic features are made from the power kinds: raise their versions along with those.
    Power may be signed. No log or root applies to the quantity "other".
    """

    build: Callable[[Any, int, float], Plan]
    options: type[GridOptions]
    summary: str
    quantity: Literal["power", "amplitude", "other"] = "power"
    rows: str = "frequency"
    version: int = 1


def _samples(options: GridOptions, samples: int, sample_rate: float) -> Plan:
    grid = Grid(samples, sample_rate, np.zeros(1), min(options.times or samples, samples))
    if grid.times == samples:
        return Plan(grid.frequency, grid.time, "unit", samples, lambda signal: signal[None])
    means = cell_means(grid.edges, samples)
    return Plan(grid.frequency, grid.time, "unit", samples, lambda signal: (means @ signal)[None])


KINDS: dict[str, Kind] = {
    "stft": Kind(spectrogram.stft, spectrogram.StftOptions, "Spectrogram"),
    "multitaper": Kind(
        spectrogram.multitaper, spectrogram.MultitaperOptions, "Spectrogram of several tapers"
    ),
    "cwt": Kind(morlet.cwt, morlet.CwtOptions, "Scalogram of Morlet wavelets"),
    "wigner_ville": Kind(distribution, kernels.WignerVille, "Wigner-Ville, unsmoothed"),
    "pseudo_wigner_ville": Kind(distribution, kernels.PseudoWignerVille, "Wigner-Ville, lag window"),
    "smoothed_wigner_ville": Kind(distribution, kernels.SmoothedWignerVille, "Wigner-Ville, two windows"),
    "margenau_hill": Kind(distribution, kernels.MargenauHill, "Margenau-Hill, unsmoothed"),
    "pseudo_margenau_hill": Kind(distribution, kernels.PseudoMargenauHill, "Margenau-Hill, lag window"),
    "rihaczek": Kind(distribution, kernels.Rihaczek, "Magnitude of Rihaczek's distribution"),
    "born_jordan": Kind(distribution, kernels.BornJordan, "Born-Jordan: sinc kernel"),
    "butterworth": Kind(distribution, kernels.Butterworth, "Butterworth low-pass kernel"),
    "choi_williams": Kind(distribution, kernels.ChoiWilliams, "Choi-Williams: Gaussian kernel"),
    "generalized_rectangular": Kind(distribution, kernels.GeneralizedRectangular, "Ideal low-pass kernel"),
    "reduced_interference": Kind(distribution, kernels.ReducedInterference, "Hamming-tapered cone kernel"),
    "zhao_atlas_marks": Kind(distribution, kernels.ZhaoAtlasMarks, "Zhao-Atlas-Marks: cone kernel"),
    "tar": Kind(parametric.model_spectrum, parametric.TarOptions, "Time-varying autoregressive spectrum"),
    "tarma": Kind(parametric.model_spectrum, parametric.TarmaOptions, "Time-varying ARMA spectrum"),
    "centroids": Kind(dynamic.centroids, dynamic.CentroidOptions, "Mean frequency per band", "other", "band"),
    "centroid_energy": Kind(
        dynamic.centroid_energy, dynamic.CentroidEnergyOptions, "Power around each centroid", rows="band"
    ),
    "cepstrum": Kind(dynamic.cepstrum, dynamic.CepstrumOptions, "Linear cepstrum", "other", "coefficient"),
    "coupling": Kind(coupling, GridOptions, "Wave shape and coupling of octaves", "other", "coefficient"),
    "dwt": Kind(dwt.dwt, dwt.DwtOptions, "Discrete wavelet transform", "amplitude", "level"),
    "signal": Kind(_samples, GridOptions, "The samples themselves", "amplitude", "level"),
}


def find_kind(name: str) -> Kind:
    """The registry's entry. Raises InputError, with the nearest name, when there is none."""
    if name not in KINDS:
        raise InputError(f"unknown kind '{name}'. {suggestion(str(name), KINDS)}")
    return KINDS[name]


@lru_cache(maxsize=32)
def plan(kind: str, options: Settings, samples: int, sample_rate: float) -> Plan:
    """The plan for signals of `samples` samples at `sample_rate` Hz; `options` are those of `KINDS[kind]`."""
    if not (math.isfinite(sample_rate) and sample_rate > 0):
        raise InputError(f"The sample rate is {sample_rate}. Give a positive number, in Hz.")
    return find_kind(kind).build(options, int(samples), float(sample_rate))


def transform(
    signal: ArrayLike, sample_rate: float, kind: str = "stft", **options: Any
) -> "xarray.DataArray":
    """The representation `kind` of real signals (..., samples) taken at `sample_rate` Hz.

    Returns float32 (..., frequency, time), with coordinates in Hz and in seconds after the first sample, and
    the units of the values in `attrs`. A DataArray keeps its leading dimensions and their coordinates.
    """
    import xarray

    if isinstance(signal, xarray.DataArray) and "time" in signal.dims[:-1]:
        raise InputError("Time must be the last dimension. Use signal.transpose(..., 'time').")
    signals, rate = as_signals(signal), float(sample_rate)
    settings = find_kind(kind).options.parse(options, kind)
    cube = plan(kind, settings, signals.shape[-1], rate)(signals)
    result = _blank(kind, settings, signals.shape, rate).copy(deep=False, data=cube)
    if not isinstance(signal, xarray.DataArray):
        return result
    *leading, along = signal.dims
    coords = {name: values for name, values in signal.coords.items() if along not in values.dims}
    return result.rename(dict(zip(result.dims, leading, strict=False))).assign_coords(coords)


@lru_cache(maxsize=32)
def _blank(kind: str, options: Settings, shape: tuple[int, ...], sample_rate: float) -> "xarray.DataArray":
    """A result without values. Building its coordinates takes as long as a spectrogram, so it is kept."""
    import xarray

    entry, ready = KINDS[kind], plan(kind, options, shape[-1], sample_rate)
    coords = {
        "frequency": ("frequency", ready.frequency, {"units": "1" if entry.rows == "coefficient" else "Hz"}),
        "time": ("time", ready.time, {"units": "s"}),
    }
    dims = [f"dim_{axis}" for axis in range(len(shape) - 1)] + list(coords)
    attrs = {"units": ready.units, "quantity": entry.quantity, "rows": entry.rows, "sample_rate": sample_rate}
    nothing = np.broadcast_to(np.float32(0), (*shape[:-1], len(ready.frequency), len(ready.time)))
    return xarray.DataArray(nothing, coords, dims, kind, attrs)
