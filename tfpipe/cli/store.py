"""tfpipe store info, query, verify and compact."""

import json
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from typing import Any

from tfpipe.cli.terminal import print_table
from tfpipe.core.errors import InputError, StoreError, reason
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.store import damage, upkeep


def info(arguments: Namespace) -> None:
    summary = upkeep.info(Folder(absolute(arguments.store)))
    if arguments.json:
        print(json.dumps(summary, indent=2))
        return
    print(f"Format {summary['format']}, commit {summary['commit']}")
    for name, group in summary["representations"].items():
        axis = "{count} from {first:.4g} to {last:.4g}"
        print(f"\n{name} ({group['kind']}), {group['bytes'] / 1e6:,.1f} MB")
        frequency = group["frequency"]
        if frequency["units"] == "Hz":
            frequencies = axis.format(**frequency) + " Hz"
        else:
            frequencies = f"none: {frequency['count']} rows of other values"
        rows = {
            "records": group["records"],
            "segments": "{segments} ({absent_segments} absent, {dead_segments} dead)".format(**group),
            "channels": ", ".join(group["channels"]),
            "frequency": frequencies,
            "time": axis.format(**group["time"]) + " s",
            "labels": ", ".join(f"{label or 'none'}: {count}" for label, count in group["labels"].items()),
            "columns": ", ".join(group["columns"]),
            "cubes": ("rounded" if group["rounded"] else "exact") if group["has_cubes"] else "not kept",
            "features": f"{group['features']:,} pooled, {group['feature_bytes'] / 1e6:,.1f} MB",
        }
        print_table(["", ""], rows.items())


def verify(arguments: Namespace) -> None:
    store = Folder(absolute(arguments.store))
    damaged = damage.verify(store)
    for key in damaged:
        print(f"Missing or damaged: {key}")
    try:
        damage.report_damage(store, damaged)
    except (OSError, StoreError) as error:
        print(f"This could not be noted in the store ({reason(error)}). Verify it again with write access.")
    print("Run the study again to mend the store." if damaged else "The store is sound.")
    if damaged:
        raise SystemExit(1)


def compact(arguments: Namespace) -> None:
    print(f"Freed {max(upkeep.compact(Folder(absolute(arguments.store))), 0) / 1e6:,.1f} MB.")


def _range(text: str, flag: str) -> Any:
    """A slice from "8:13", "8:" or ":13"; a number from "8"."""
    try:
        ends = [float(end) if end.strip() else None for end in text.split(":")]
        low, high = ends if len(ends) > 1 else ends * 2
    except ValueError:
        raise InputError(f"{flag} '{text}' is no range of numbers. Write it as in 8:13.") from None
    return slice(low, high) if len(ends) > 1 else low


def _named(text: str, flag: str, example: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} '{text}' has no '='. Write it as in {example}.")
    return name.strip(), value


def _conditions(arguments: Namespace) -> dict[str, Any]:
    where: dict[str, Any] = {
        key: getattr(arguments, key) for key in ("record", "subject", "label", "channel")
    }
    for key in ("frequency", "time", "start"):
        if text := getattr(arguments, key):
            where[key] = _range(text, f"--{key}")
    for text in arguments.where or ():
        column, value = _named(text, "--where", "site=north")
        if ":" in value:
            with suppress(InputError):  # then it is text with a colon in it
                where[column] = _range(value, "--where")
                continue
        earlier = where.get(column)
        where[column] = [*earlier, value] if isinstance(earlier, list) else [value]
    return where


def _bands(texts: list[str]) -> dict[str, tuple[float, float]]:
    named = (_named(text, "--band", "alpha=8:13") for text in texts)
    ranges = {band: _range(text, "--band") for band, text in named}
    if not all(isinstance(ends, slice) for ends in ranges.values()):
        raise InputError("--band needs two frequencies. Write it as in alpha=8:13.")
    return {band: (ends.start or 0.0, ends.stop or float("inf")) for band, ends in ranges.items()}


def _representation(arguments: Namespace, stored: list[str]) -> str:
    if arguments.representation:
        return str(arguments.representation)
    if (arguments.band or arguments.quality) and "psd" in stored:
        return "psd"
    if len(stored) != 1:
        raise InputError(f"name a representation after the store: {', '.join(stored) or 'it has none'}.")
    return stored[0]


def query(arguments: Namespace) -> None:
    from tfpipe.store.export import export
    from tfpipe.store.query import open_store

    store = open_store(arguments.store)
    where = _conditions(arguments)
    name = _representation(arguments, store.representations)
    result: Any
    if arguments.band:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            result = store.band_power(name, _bands(arguments.band), **where)
        for warning in raised:
            print(f"Warning: {warning.message}", file=sys.stderr)
    elif arguments.quality:
        result = store.quality(name, **{key: where[key] for key in where.keys() - {"frequency", "time"}})
    else:
        result = store.select(name, **where)
    if not result.size:
        raise InputError("nothing matches. `tfpipe store info` lists the labels, the columns and the axes.")
    if arguments.out:
        export(result, arguments.out)
        print(f"Wrote {arguments.out}")
    else:
        print(result.to_csv(index=False).rstrip() if arguments.band or arguments.quality else result)
