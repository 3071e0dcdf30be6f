"""Reading a store: lazy selections, features, quality and band power."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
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
from tfpipe.store.catalog import live, read_ranges, read_state
from tfpipe.store.chunks import read_rows
from tfpipe.store.export import as_table
from tfpipe.store.layout import DIMENSIONS, DamagedFile, Group, chunk_runs
from tfpipe.store.parquet import read_table
from tfpipe.store.segments import read_segments, rows_of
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


def is_density(attributes: Mapping[str, Any], frequencies: int) -> bool:
    """Whether cubes with these attributes and so many frequencies can be integrated over a band."""
    is_power = attributes["quantity"] == "power" and attributes["units"] != RATIO
    return bool(is_power and attributes["rows"] == "frequency" and frequencies > 1)


def unresolved(group: Group, bands: Bands) -> list[str]:
    """The bands for which the group miscounts a tone just inside or outside an edge."""
    if group.settings["kind"] not in KINDS:  # a plugin's, which is not installed here
        return []
    settings = json.dumps(group.settings)
    return [
        name
        for name, (low, high) in bands.items()
        if not _resolves(settings, group.frequency, float(low), float(high))
    ]


@lru_cache(maxsize=256)
def _resolves(settings_json: str, frequency: tuple[float, ...], low: float, high: float) -> bool:
    """Test tones go through the estimator itself, so that the window, the grid and its range all count."""
    settings = json.loads(settings_json)
    samples = settings["layout"]["samples"]
    rate = settings["layout"]["sample_rate"]
    transform = plan(settings["kind"], settings["options"], samples, rate)
    top = min(high, rate / 2)
    margin = MARGIN * (top - low)
    tones = np.array([low + margin, top - margin, low - margin, high + margin])
    expected = np.array([1, 1, 0, 0])
    possible = (tones > min(margin, rate / samples) / 2) & (tones < rate / 2)
    time = np.arange(samples) / rate
    cubes = transform(np.sqrt(2) * np.sin(2 * np.pi * tones[possible, None] * time + 1))
    widths = np.diff(np.clip(cell_edges(np.array(frequency)), low, high))
    power = cubes.mean(axis=-1, dtype=float) @ widths
    return not (np.abs(power - expected[possible]) > TOLERANCE).any()


def coarseness(groups: Mapping[str, Group], name: str, bands: Bands) -> str | None:
    """A warning if the group `name` is too coarse for some of the bands, which names a better one."""
    if not (coarse := unresolved(groups[name], bands)):
        return None
    kept = (other for other, group in groups.items() if other != name and group.has_cubes)
    others = sorted(kept, key=lambda other: other != "psd")
    densities = (n for n in others if is_density(groups[n].attributes, len(groups[n].frequency)))
    if better := next((n for n in densities if not unresolved(groups[n], bands)), None):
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
        rows = ""
        for name, group in read_state(self._folder).groups.items():
            cells = (name, f"{group.rows - group.dead:,}", " × ".join(map(str, group.cube_shape)))
            rows += f"<tr><td>{'</td><td>'.join(map(escape, cells))}</td></tr>"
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
        group, table = self._segments(name, where)
        if not group.has_cubes:
            raise InputError(
                f"the store keeps only the features of '{name}'. For its cubes, add it to `keep` in [store], "
                "and run the study again."
            )
        rows = table.pop("_row").to_numpy(int)
        slabs = group.slabs
        chunks = (
            tuple(run.stop - run.start for run in chunk_runs(rows, group.chunks[0])),
            tuple(channels.stop - channels.start for channels, bands in slabs if bands.start == 0),
            tuple(bands.stop - bands.start for channels, bands in slabs if channels.start == 0),
            (len(group.time),),
        )
        meta = np.empty((0, 0, 0, 0), np.float32)
        reader = _Reader(self._folder, group, rows)
        values = dask.array.map_blocks(reader, chunks=chunks, meta=meta, name="cube")
        unit = row_unit(group.attributes["rows"], group.frequency)
        coordinates: dict[str, Any] = {column: ("segment", table[column].to_numpy()) for column in table}
        coordinates |= {
            "channel": list(group.channels),
            "frequency": ("frequency", list(group.frequency), {"units": unit}),
            "time": ("time", list(group.time), {"units": "s"}),
        }
        cube = xarray.DataArray(values, coordinates, dims=DIMENSIONS, name=name, attrs=dict(group.attributes))
        positions = {axis: _positions(cube[axis].to_numpy(), axis, wanted) for axis, wanted in axes.items()}
        return cube.isel(positions)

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
        group, segments = self._segments(name, where)
        rows = segments.pop("_row").to_numpy(int)
        tables = [segments.reset_index(drop=True)]
        for key, table in group.features.items():
            if table.rows == group.rows:
                names = read_table(self._folder, table.names)["feature"]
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
            Which segments and channels to take, as in `select`.

        Returns
        -------
        pandas.DataFrame
            A row per segment and channel. A channel's usual range is that in the whole store.
        """
        group, segments = self._segments(name, {}, internal=["_quality"])
        quality = unpacked(segments["_quality"], len(group.channels))
        verdicts = np.array(VERDICTS)[ChannelNorms.of(quality).verdicts(quality)]
        verdicts = np.where(np.isnan(quality["level"]), "unknown", verdicts)
        channels = np.array(group.channels)
        if (wanted := where.pop("channel", None)) is not None:
            positions = sorted(set(_positions(channels, "channel", wanted)))
            channels = channels[positions]
            verdicts = verdicts[:, positions]
        picked = _picked(segments, where)
        table = picked.loc[picked.index.repeat(len(channels)), ["record", "subject", "label", "start"]]
        table = table.assign(channel=np.tile(channels, len(picked)), quality=verdicts[picked.index].ravel())
        return table.reset_index(drop=True)

    def _segments(
        self, name: str, where: dict[str, Any], internal: Sequence[str] = ()
    ) -> tuple[Group, pd.DataFrame]:
        """The group as last committed, and those of its segments that meet the conditions."""
        named = where.get("record")
        records = None if named is None or isinstance(named, slice) else [str(r) for r in np.ravel(named)]
        of_segments = ("start", "label")
        of_records = {key: wanted for key, wanted in where.items() if key.lower() not in of_segments}
        while True:
            state = read_state(self._folder)
            group = state.group(name)
            try:
                ranges = _picked(live(read_ranges(self._folder, group, records)), of_records)
                table = read_segments(self._folder, ranges, internal).assign(_row=rows_of(ranges))
                break
            except (FileNotFoundError, DamagedFile) as error:
                if read_state(self._folder).commit == state.commit:  # or else a writer has replaced it
                    key = error.key if isinstance(error, DamagedFile) else group.catalog
                    raise DamagedFile(self._folder.url, key) from None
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
        if not is_density(cube.attrs, len(frequency)):
            raise InputError(
                f"'{name}' is not a power density over frequency. Choose another representation."
            )
        edges = cell_edges(frequency)
        powers = {}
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
    """Reads one block of a selection, for Dask."""

    store: Folder
    group: Group
    rows: Array

    def __call__(self, block_info: Any = None) -> Array:
        segments, channels, bands, _ = (slice(*ends) for ends in block_info[None]["array-location"])
        return read_rows(self.store, self.group, self.rows[segments], (channels, bands))

    def __dask_tokenize__(self) -> Any:
        return self.store.url, self.group.catalogs, self.rows.tobytes()


def _picked(table: pd.DataFrame, where: dict[str, Any]) -> pd.DataFrame:
    columns = {column.lower(): column for column in table if not column.startswith("_")}
    for key, wanted in where.items():
        if wanted is None:
            continue
        if key.lower() not in columns:
            known = dict.fromkeys([*columns, "start", *DIMENSIONS[1:]])
            raise InputError(f"there is no column '{key}'. {suggestion(key, known)}")
        table = table[_matches(table[columns[key.lower()]], wanted)]
    return table


def _matches(column: pd.Series, wanted: Any) -> Any:
    """Columns from tables are text, so that subject 007 stays 007; numbers are compared as numbers."""
    if isinstance(wanted, slice):
        is_text = isinstance(wanted.start, str) or isinstance(wanted.stop, str)
        values = column if is_text else pd.to_numeric(column, errors="coerce")
        inside = values.notna()
        if wanted.start is not None:
            inside &= values >= wanted.start
        if wanted.stop is not None:
            inside &= values <= wanted.stop
        return inside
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
