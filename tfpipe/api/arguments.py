"""Checking what a program passes, and turning keyword arguments into the options of a command."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.signals import Signals, signals_of
from tfpipe.tfr.plans import as_signals
from tfpipe.workflow.options import Options

_PATH = (str, os.PathLike), "a path"
_TYPES: dict[str, tuple[Any, str]] = dict.fromkeys(("root", "out", "store", "subjects"), _PATH)
_TYPES |= dict.fromkeys(("settle", "max_skipped", "sample_rate"), (Real, "a number"))
_TYPES |= {
    "site": (str, "a name"),
    "workers": (Integral, "a whole number"),
    "scheduler": (str, "an address. A Dask client goes in `client`"),
}


def options_of(given: Mapping[str, Any]) -> Options:
    """Beside the flags of the commands there are `client`, and `cluster=False`."""
    known = [field.name for field in fields(Options) if field.name != "security"] + ["client"]
    for key, value in given.items():
        if key not in known:
            raise InputError(f"unknown option '{key}'. {suggestion(key, known)}")
        if key in _TYPES and value is not None and not isinstance(value, _TYPES[key][0]):
            raise InputError(f"{key} is {value!r}. Give {_TYPES[key][1]}.")
    values = dict(given)
    client = values.pop("client", None)
    has_cluster = values.get("cluster", True)
    if not isinstance(has_cluster, bool):
        raise InputError(
            "cluster is True or False. To use a cluster of your own, give its Dask client as `client`."
        )
    has_workers = bool(values.get("workers") or values.get("scheduler"))
    if has_workers + (client is not None) + (not has_cluster) > 1:
        raise InputError("give only one of workers, scheduler, client and cluster=False.")
    if client is not None:
        address = getattr(getattr(client, "scheduler", None), "address", None)
        if not isinstance(address, str):
            raise InputError(f"client is {client!r}. Give an open distributed.Client.")
        values |= {"scheduler": address, "security": client.security}
    return Options(**values)


def checked_study(study: Any) -> Any:
    if not isinstance(study, str | os.PathLike | Mapping):
        raise InputError(
            f"a study is the path of a TOML file, or a dict of its tables, and not {type(study).__name__}. "
            "For signals in memory, use tfpipe.compare(X, y, sample_rate=...)."
        )
    return study


def segments_of(given: Any, sample_rate: Any) -> Signals:
    """With finite `values` (segment, channel, sample). Those of one recording are its only segment."""
    signals = signals_of(given, sample_rate)
    values = as_signals(signals.values)
    if values.ndim > 3 or not values.size:
        raise InputError(
            f"X has the shape {values.shape}. Give (segment, channel, sample), or (segment, sample)."
        )
    if signals.is_continuous or signals.channels or values.ndim == 1:
        values = values.reshape((1,) * (3 - values.ndim) + values.shape)
    values = values[:, None] if values.ndim == 2 else values
    if not signals.is_continuous and not (finite := np.isfinite(values).all(axis=(1, 2))).all():
        raise InputError(
            f"Segment {finite.argmin()} of X holds NaN or infinite values. Fill them, or leave it out."
        )
    return replace(signals, values=values)


def per_segment(given: Any, what: str, count: int) -> Array:
    values = np.asarray(given)
    if values.shape != (count,):
        raise InputError(
            f"{what} has the shape {values.shape}, and X has {count} segments. Give one for each."
        )
    if (missing := pd.isna(values) | (values.astype(str) == "")).any():
        raise InputError(
            f"{what} lacks a value for segment {missing.argmax()}. Fill it, or leave the segment out."
        )
    return np.array(values.tolist()) if values.dtype.kind == "O" else values
