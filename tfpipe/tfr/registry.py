"""The registry of the kinds of representation, and their plans. `tfr/kinds.py` fills it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from tfpipe.core.adapters import UserOptions
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.registry import Registry
from tfpipe.core.settings import Settings
from tfpipe.tfr.plans import Plan


@dataclass(frozen=True)
class Kind:
    """`build(options, samples, sample_rate)` makes the plan. Raise `version` when its values change.

    The dynamic features are made from the power kinds: raise their versions along with those.
    Power may be signed. No log or root applies to the quantity "other". `rows` says what the frequency axis
    holds, under the name that the attributes of a cube give it.
    """

    build: Callable[[Any, int, float], Plan]
    options: type[Settings]
    summary: str
    quantity: Literal["power", "amplitude", "other"] = "power"
    rows: str = "frequency"
    version: int | str = 1
    from_beats: bool = False
    """Whether a store computes it from a record's heart beats, not its segments. It may then hold NaN."""

    @property
    def is_density(self) -> bool:
        """Whether it is a power density over frequency."""
        return (self.quantity, self.rows) == ("power", "frequency")


KINDS: Registry[Kind] = Registry(
    "kind",
    {},
    spellings={
        "stft": "spectrogram, short-time Fourier transform",
        "cwt": "scalogram, continuous wavelet transform",
        "reassigned": "reassigned spectrogram, reassignment",
        "synchrosqueezed": "SST, WSST, synchrosqueezing, synchrosqueezed wavelet transform",
        "wigner_ville": "WV, WVD, Wigner-Ville distribution",
        "pseudo_wigner_ville": "PWV, PWVD",
        "smoothed_wigner_ville": "SPWV, SPWVD, SWV, SWVD, smoothed pseudo Wigner-Ville",
        "margenau_hill": "MH",
        "pseudo_margenau_hill": "PMH",
        "rihaczek": "RIH",
        "born_jordan": "BJ",
        "butterworth": "BUT",
        "choi_williams": "CW, CWD",
        "generalized_rectangular": "GRECT, generalised rectangular",
        "reduced_interference": "RI, RID",
        "zhao_atlas_marks": "ZAM",
        "tar": "TVAR, time-varying AR",
        "tarma": "TVARMA, time-varying ARMA",
        "cepstrum": "cepstral coefficients, LFCC",
        "centroids": "spectral centroids",
    },
)


def plan(kind: str, options: Settings | Mapping[str, Any], samples: int, sample_rate: float) -> Plan:
    """Prepare a transform once, for many signals of one length.

    Parameters
    ----------
    kind : str
        Such as "stft" or "cwt".
    options : dict
        The keys of that kind, as in a study's [representations] table.
    samples : int
        The length of each signal.
    sample_rate : float
        In Hz.

    Returns
    -------
    Plan
        Call it on signals (..., sample) for an array (..., frequency, time). Its `frequency` and `time` are
        the axes, in Hz and seconds.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.tfr import plan
    >>> stft = plan("stft", {"freqs": 33, "times": 8}, 256, 64)
    >>> stft(np.zeros((5, 256))).shape
    (5, 33, 8)
    """
    if not (math.isfinite(sample_rate) and sample_rate > 0):
        raise InputError(f"The sample rate is {sample_rate}. Give a positive number, in Hz.")
    entry = KINDS.find(KINDS.spelt(kind))
    settings = options if isinstance(options, Settings) else entry.options.parse(dict(options), kind)
    return _plan(entry, settings, int(samples), float(sample_rate))


@lru_cache(maxsize=32)
def _plan(kind: Kind, options: Settings, samples: int, sample_rate: float) -> Plan:
    return kind.build(options, samples, sample_rate)


def function_plan(
    function: Callable[..., Any], units: str, options: UserOptions, samples: int, sample_rate: float
) -> Plan:
    """For a user's `function` that returns (frequency, time, values). A trial on noise finds the axes."""
    arguments = options.arguments()
    name = options.entry[1]
    trial = function(np.random.default_rng(0).standard_normal(samples), sample_rate, **arguments)
    if not (isinstance(trial, tuple) and len(trial) == 3):
        raise InputError(f"The kind '{name}' must return (frequency, time, values).")
    frequency, time = (np.array(axis, float, ndmin=1) for axis in trial[:2])

    def checked(values: Any) -> Array:
        if np.shape(values) != (len(frequency), len(time)) or np.iscomplexobj(values):
            raise InputError(
                f"The kind '{name}' gave {np.asarray(values).dtype} values of shape {np.shape(values)}. "
                f"Return real ones of shape (frequency, time), here {len(frequency), len(time)}."
            )
        return np.asarray(values)

    checked(trial[2])
    return Plan(
        frequency, time, units, samples, lambda signal: checked(function(signal, sample_rate, **arguments)[2])
    )
