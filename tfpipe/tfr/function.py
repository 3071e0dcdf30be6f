"""A user's representation: a function of one signal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfpipe.core.adapters import UserOptions
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.tfr.plans import Plan


def function_plan(
    function: Callable[..., Any], units: str, options: UserOptions, samples: int, sample_rate: float
) -> Plan:
    """`function` gives frequencies, times and values, as SciPy's spectrogram does. Noise shows its axes."""
    arguments, name = options.arguments(), options.entry[1]
    found = function(np.random.default_rng(0).standard_normal(samples), sample_rate, **arguments)
    if not (isinstance(found, tuple) and len(found) == 3):
        raise InputError(f"The kind '{name}' must return (frequency, time, values).")
    frequency, time = (np.array(axis, float, ndmin=1) for axis in found[:2])

    def checked(values: Any) -> Array:
        if np.shape(values) != (len(frequency), len(time)) or np.iscomplexobj(values):
            raise InputError(
                f"The kind '{name}' gave {np.asarray(values).dtype} values of shape {np.shape(values)}. "
                f"Return real ones of shape (frequency, time), here {len(frequency), len(time)}."
            )
        return np.asarray(values)

    checked(found[2])
    return Plan(
        frequency, time, units, samples, lambda signal: checked(function(signal, sample_rate, **arguments)[2])
    )
