"""tfpipe store info, query, verify and compact."""

import json
import sys
import warnings
from argparse import Namespace
from typing import Any

from tfpipe.cli.terminal import print_table
from tfpipe.core.errors import InputError, StoreError, reason
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.store import upkeep
from tfpipe.store.writer import report_damage


def info(given: Namespace) -> None:
    found = upkeep.info(Folder(absolute(given.store)))
    if given.json:
        print(json.dumps(found, indent=2))
        return
    print(f"Format {found['format']}, commit {found['commit']}")
    for name, group in found["representations"].items():
        axis = "{count} from {first:.4g} to {last:.4g}"
        print(f"\n{name} ({group['kind']}), {group['bytes'] / 1e6:,.1f} MB")
        rows = {
            "records": group["records"],
            "segments": "{segments} ({absent_segments} absent, {dead_segments} dead)".format(**group),
            "channels": ", ".join(group["channels"]),
            "frequency": axis.format(**group["frequency"]) + " Hz"
            if group["frequency"]["units"] == "Hz"
            else f"none: {group['frequency']['count']} rows of other values",
            "time": axis.format(**group["time"]) + " s",
            "labels": ", ".join(f"{label or 'none'}: {count}" for label, count in group["labels"].items()),
            "columns": ", ".join(group["columns"]),
            "features": f"{group['features']:,} pooled, {group['feature_bytes'] / 1e6:,.1f} MB",
        }
        print_table(["", ""], rows.items())


def verify(given: Namespace) -> None:
    store = Folder(absolute(given.store))
    damaged = upkeep.verify(store)
    for key in damaged:
        print(f"Missing or damaged: {key}")
    try:
        report_damage(store, damaged)
    except (OSError, StoreError) as error:
        print(f"This could not be noted in the store ({reason(error)}). Verify it again with write access.")
    print("Run the study again to mend the store." if damaged else "The store is sound.")
    if damaged:
        raise SystemExit(1)


def compact(given: Namespace) -> None:
    print(f"Freed {max(upkeep.compact(Folder(absolute(given.store))), 0) / 1e6:,.1f} MB.")


def _range(text: str, flag: str) -> Any:
    try:
        ends = [float(end) if end.strip() else None for end in text.split(":")]
        (low, high) = ends if len(ends) > 1 else ends * 2
    except ValueError:
        raise InputError(f"{flag} '{text}' is no range of numbers. Write it as in 8:13.") from None
    return slice(low, high) if len(ends) > 1 else low


def _named(text: str, flag: str, example: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} '{text}' has no '='. Write it as in {example}.")
    return name.strip(), value


def _conditions(given: Namespace) -> dict[str, Any]:
    where: dict[str, Any] = {key: getattr(given, key) for key in ("record", "subject", "label", "channel")}
    where |= {
        key: _range(text, f"--{key}")
        for key in ("frequency", "time", "start")
        if (text := getattr(given, key))
    }
    for column, value in (_named(text, "--where", "site=north") for text in given.where or ()):
        try:
            is_range = ":" in value and isinstance(ends := _range(value, "--where"), slice)
        except InputError:
            is_range = False
        earlier = where.get(column)
        where[column] = ends if is_range else [*(earlier if isinstance(earlier, list) else ()), value]
    return where


def query(given: Namespace) -> None:
    from tfpipe.store.export import export
    from tfpipe.store.query import open_store

    store, where = open_store(given.store), _conditions(given)
    usual = "psd" if (given.band or given.quality) and "psd" in store.representations else None
    if not (given.representation or usual) and len(store.representations) != 1:
        raise InputError(
            f"name a representation after the store: {', '.join(store.representations) or 'it has none'}."
        )
    name = given.representation or usual or store.representations[0]
    result: Any = store.select(name, **where)
    if not result.size:
        raise InputError("nothing matches. `tfpipe store info` lists the labels, the columns and the axes.")
    if given.band:
        ranges = {
            band: _range(text, "--band")
            for band, text in (_named(t, "--band", "alpha=8:13") for t in given.band)
        }
        if not all(isinstance(ends, slice) for ends in ranges.values()):
            raise InputError("--band needs two frequencies. Write it as in alpha=8:13.")
        bands = {band: (ends.start or 0.0, ends.stop or float("inf")) for band, ends in ranges.items()}
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            result = store.band_power(name, bands, **where)
        for warning in raised:
            print(f"Warning: {warning.message}", file=sys.stderr)
    elif given.quality:
        channels = result["channel"].to_numpy()
        result = store.quality(name, **{key: where[key] for key in where.keys() - set(result.dims)})
        result = result[result["channel"].isin(channels)]
    if given.out:
        export(result, given.out)
        print(f"Wrote {given.out}")
    else:
        print(result.to_csv(index=False).rstrip() if given.band or given.quality else result)
