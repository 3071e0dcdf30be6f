"""Reading a store: lazy selections, features, quality and band power."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.segments.channels import find_channel
from tfpipe.segments.quality import VERDICTS, ChannelNorms, unpacked
from tfpipe.store.catalog import read_catalog, read_segments, read_state
from tfpipe.store.export import as_table
from tfpipe.store.layout import DIMENSIONS, Group, chunk_runs, read_rows
from tfpipe.tfr import KINDS, plan
from tfpipe.tfr.plans import RATIO, row_unit

Bands = Mapping[str, tuple[float, float]]
MARGIN = 1 / 8
"""Of a band's width: how far from its edges the test tones lie."""
TOLERANCE = 0.2
"""Of a tone's power: the most that may be counted on the wrong side of an edge."""


def cell_edges(frequency: Array) -> Array:
    """(F + 1,) in Hz. Each frequency stands for the band that reaches half-way to its neighbours."""
    middles = (frequency[1:] + frequency[:-1]) / 2
    return np.asarray(np.r_[max(0, 2 * frequency[0] - middles[0]), middles, 2 * frequency[-1] - middles[-1]])


def is_density(group: Group) -> bool:
    kind = group.attributes["quantity"], group.attributes["rows"]
    return kind == ("power", "frequency") and len(group.frequency) > 1


def unresolved(group: Group, bands: Bands) -> list[str]:
    """The bands for which the group miscounts a tone just inside or outside an edge.

    Tones are put through the estimator itself, so that the window, the grid and its range all count.
    """
    settings, found = group.settings, []
    if settings["kind"] not in KINDS:  # a plugin's, which is not installed here
        return []
    samples, rate = settings["layout"]["samples"], settings["layout"]["sample_rate"]
    transform = plan(settings["kind"], settings["options"], samples, rate)
    edges, time = cell_edges(np.array(group.frequency)), np.arange(samples) / rate
    for name, (low, high) in bands.items():
        margin = MARGIN * (min(high, rate / 2) - low)
        tones = np.array([low + margin, min(high, rate / 2) - margin, low - margin, high + margin])
        possible = (tones > min(margin, rate / samples) / 2) & (tones < rate / 2)
        cubes = transform(np.sqrt(2) * np.sin(2 * np.pi * tones[possible, None] * time + 1))
        power = cubes.mean(axis=-1, dtype=float) @ np.diff(np.clip(edges, low, high))
        if (np.abs(power - np.array([1, 1, 0, 0])[possible]) > TOLERANCE).any():
            found.append(name)
    return found


def coarseness(groups: Mapping[str, Group], name: str, bands: Bands) -> str | None:
    """A warning if the group `name` is too coarse for some of the bands, which names a better one."""
    if not (coarse := unresolved(groups[name], bands)):
        return None
    others = sorted((other for other in groups if other != name), key=lambda other: other != "psd")
    better = next((n for n in others if is_density(groups[n]) and not unresolved(groups[n], bands)), None)
    if better:
        remedy = f"Use '{better}'."
    elif "psd" in others:
        remedy = "Use 'psd', which is as fine as its window and the segments' length allow."
    else:
        remedy = "Ingest the study with a [representations.psd], and a `window_seconds` that is long enough."
    return f"'{name}' is too coarse for {', '.join(coarse)}, so that power may be far off. {remedy}"


def open_store(path: str | os.PathLike[str]) -> "Store":
    """Open a store for reading. A run may write to it meanwhile.

    Parameters
    ----------
    path : path or URL
        A store.zarr.

    Returns
    -------
    Store
        With `select`, `band_power`, `features` and `quality`.

    Examples
    --------
    >>> import tfpipe
    >>> _ = tfpipe.ingest(tfpipe.simulate("demo"), out="results", cluster=False, settle=0)
    >>> store = tfpipe.open_store("results/store.zarr")
    >>> store.select("stft", label="rest", frequency=slice(8, 13)).shape
    (36, 1, 6, 32)
    >>> store.representations
    ['stft']
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}. Give the path of a store.zarr.")
    return Store(path)


class Store:
    """A store that `open_store` has opened. Each call sees the latest commit."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = Folder(absolute(path))
        read_state(self._folder)

    def __repr__(self) -> str:
        return f"Store({self._folder.url!r}: {', '.join(self.representations)})"

    def _repr_html_(self) -> str:
        groups = read_state(self._folder).groups.items()
        cells = (
            (name, f"{each.rows - each.dead:,}", " × ".join(map(str, each.cube_shape)))
            for name, each in groups
        )
        rows = "".join(f"<tr><td>{'</td><td>'.join(map(escape, own))}</td></tr>" for own in cells)
        return (
            "<table><tr><th>representation</th><th>segments</th><th>channel × frequency × "
            f"time</th></tr>{rows}</table>"
        )

    @property
    def representations(self) -> list[str]:
        """The names of those that the store holds."""
        return list(read_state(self._folder).groups)

    def select(self, name: str, /, **where: Any) -> xarray.DataArray:
        """The cubes of one representation, by record and start. Nothing is read until it is needed.

        Parameters
        ----------
        name : str
            A representation in the store.
        **where
            Any of `record`, `subject`, `label`, `start`, a column of the archive, `channel`, `frequency` (Hz)
            and `time` (s). Give one value, a list, or a slice, which includes both its ends. One frequency or
            time takes the nearest.

        Returns
        -------
        xarray.DataArray
            (segment, channel, frequency, time). All four dimensions stay.
        """
        axes = {axis: where.pop(axis) for axis in DIMENSIONS[1:] if where.get(axis) is not None}
        group, table = self._segments(name, {key: value for key, value in where.items() if value is not None})
        rows, slabs = table.pop("_row").to_numpy(int), list(group.slabs())
        chunks = (
            tuple(run.stop - run.start for run in chunk_runs(rows, group.chunks[0])),
            tuple(channels.stop - channels.start for channels, bands in slabs if bands.start == 0),
            tuple(bands.stop - bands.start for channels, bands in slabs if channels.start == 0),
            (len(group.time),),
        )
        meta = np.empty((0, 0, 0, 0), np.float32)
        values = dask.array.map_blocks(
            _Reader(self._folder, group, rows), chunks=chunks, meta=meta, name="cube"
        )
        coordinates: dict[str, Any] = {column: ("segment", table[column].to_numpy()) for column in table}
        coordinates |= {
            "channel": list(group.channels),
            "frequency": (
                "frequency",
                list(group.frequency),
                {"units": row_unit(group.attributes["rows"], group.frequency)},
            ),
            "time": ("time", list(group.time), {"units": "s"}),
        }
        cube = xarray.DataArray(values, coordinates, DIMENSIONS, name, dict(group.attributes))
        return cube.isel(
            {axis: _positions(cube[axis].to_numpy(), axis, wanted) for axis, wanted in axes.items()}
        )

    def features(self, name: str, /, **where: Any) -> pd.DataFrame:
        """The pooled features that studies have stored for one representation.

        Parameters
        ----------
        name : str
            A representation in the store.
        **where
            Which segments to take, as in `select`.

        Returns
        -------
        pandas.DataFrame
            A row per segment. A column is named by its table, its channel and its feature.
        """
        group, segments = self._segments(
            name, {key: value for key, value in where.items() if value is not None}
        )
        rows, tables = segments.pop("_row").to_numpy(int), [segments.reset_index(drop=True)]
        for key, table in group.features.items():
            if table.rows == group.rows:
                names = read_catalog(self._folder, table.names)["feature"]
                values = read_rows(self._folder, group.table(key), rows).reshape(len(rows), table.width)
                tables.append(pd.DataFrame(values, columns=f"{key}: " + names.to_numpy(object)))
        return pd.concat(tables, axis=1)

    def quality(self, name: str, /, **where: Any) -> pd.DataFrame:
        """Whether each channel of each segment is good, and if not, why.

        Parameters
        ----------
        name : str
            A representation in the store.
        **where
            Which segments to take, as in `select`.

        Returns
        -------
        pandas.DataFrame
            A row per segment and channel. A channel's usual range is that in the whole store.
        """
        group, every = self._segments(name, {}, own=True)
        quality = unpacked(every.get("_quality", [b""] * len(every)), len(group.channels))
        verdicts = np.array(VERDICTS)[ChannelNorms.of(quality).verdicts(quality)]
        verdicts = np.where(np.isnan(quality["level"]), "unknown", verdicts)
        picked = _picked(every, {key: value for key, value in where.items() if value is not None})
        table = picked.loc[picked.index.repeat(len(group.channels)), ["record", "subject", "label", "start"]]
        channels = np.tile(group.channels, len(picked))
        return table.assign(channel=channels, quality=verdicts[picked.index].ravel()).reset_index(drop=True)

    def _segments(self, name: str, where: dict[str, Any], own: bool = False) -> tuple[Group, pd.DataFrame]:
        named = where.get("record")
        records = None if named is None or isinstance(named, slice) else [str(r) for r in np.ravel(named)]
        for attempts_left in range(3, -1, -1):
            group = read_state(self._folder).group(name)
            try:
                table = read_segments(self._folder, group, records, own)
                break
            except FileNotFoundError:  # a writer has committed twice since the root was read
                if not attempts_left:
                    raise InputError(f"the catalogue of '{name}' is missing. Run the study again.") from None
        return group, _picked(table, where).drop(columns=[axis for axis in DIMENSIONS if axis in table])

    def band_power(
        self, name: str, bands: Mapping[str, tuple[float, float]], /, **where: Any
    ) -> pd.DataFrame:
        """The power in frequency bands. Warns if the representation is too coarse for one.

        Parameters
        ----------
        name : str
            A representation in the store.
        bands : dict
            Each band's name, and its lowest and highest frequency in Hz.
        **where
            Which segments to take, as in `select`.

        Returns
        -------
        pandas.DataFrame
            A row per segment and channel, and a column per band, in the signal's unit squared. The density is
            averaged over time and integrated over the band.
        """
        cube = self.select(name, **where)
        frequency = cube["frequency"].to_numpy()
        is_density = cube.attrs["quantity"] == "power" and cube.attrs["units"] != RATIO
        if not is_density or cube.attrs["rows"] != "frequency" or len(frequency) < 2:
            raise InputError(
                f"'{name}' is not a power density over frequency. Choose another representation."
            )
        edges, powers = cell_edges(frequency), {}
        for band, (low, high) in bands.items():
            widths = np.diff(np.clip(edges, low, high))
            if not widths.any() or low >= high:
                raise InputError(
                    f"band '{band}' ({low:g} to {high:g} Hz) holds none of the cube's frequencies. "
                    f"Give a band within {edges[0]:g} to {edges[-1]:g} Hz."
                )
            inside = np.flatnonzero(widths)
            weights = xarray.DataArray(widths[inside], dims="frequency")
            powers[band] = (cube.isel(frequency=inside).mean("time", dtype=float) * weights).sum("frequency")
        if warning := coarseness(read_state(self._folder).groups, name, bands):
            warnings.warn(warning, stacklevel=2)
        return as_table(xarray.Dataset(powers).compute())


@dataclass(frozen=True)
class _Reader:
    store: Folder
    group: Group
    rows: Array

    def __call__(self, block_info: Any = None) -> Array:
        segments, channels, bands, _ = (slice(*ends) for ends in block_info[None]["array-location"])
        return read_rows(self.store, self.group, self.rows[segments], (channels, bands))

    def __dask_tokenize__(self) -> Any:
        return self.store.url, self.group.live_catalogs, self.rows.tobytes()


def _picked(table: pd.DataFrame, where: dict[str, Any]) -> pd.DataFrame:
    columns = {column.lower(): column for column in table if not column.startswith("_")}
    for key, wanted in where.items():
        if key.lower() not in columns:
            raise InputError(f"there is no column '{key}'. {suggestion(key, [*columns, *DIMENSIONS[1:]])}")
        table = table[_matches(table[columns[key.lower()]], wanted)]
    return table


def _matches(column: pd.Series, wanted: Any) -> Any:
    """Columns from tables are text, so that subject 007 stays 007; numbers are compared as numbers."""
    if isinstance(wanted, slice):
        ends = [end for end in (wanted.start, wanted.stop) if end is not None]
        values = (
            column if any(isinstance(end, str) for end in ends) else pd.to_numeric(column, errors="coerce")
        )
        inside = values.notna()
        inside &= True if wanted.start is None else values >= wanted.start
        return inside & (True if wanted.stop is None else values <= wanted.stop)
    listed = list(wanted) if isinstance(wanted, list | tuple | set) else np.ravel(wanted).tolist()
    texts = [value for value in listed if isinstance(value, str)]
    numbers = [value for value in listed if not isinstance(value, str)]
    if column.dtype.kind == "f":
        return column.isin(pd.to_numeric(pd.Series(listed), errors="coerce"))
    return column.isin(texts) | (pd.to_numeric(column, errors="coerce").isin(numbers) if numbers else False)


def _positions(coordinate: Array, axis: str, wanted: Any) -> Any:
    if axis == "channel":
        names = list(map(str, coordinate))
        for channel in map(str, np.ravel(wanted)):
            if find_channel(channel, names) is None:
                raise InputError(f"there is no channel '{channel}'. {suggestion(channel, names)}")
        return [find_channel(str(channel), names) for channel in np.ravel(wanted)]
    if isinstance(wanted, slice):
        return pd.Index(coordinate).slice_indexer(wanted.start, wanted.stop, wanted.step)
    return np.abs(coordinate - np.reshape(wanted, (-1, 1))).argmin(axis=1)
