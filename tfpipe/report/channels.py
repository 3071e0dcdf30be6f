"""Naming the bad channels of some recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.text import some
from tfpipe.segments.channel_quality import VERDICTS

SERIOUS = 0.1
"""A channel that is bad in this share of a record's segments gets a warning, and otherwise a note."""


def bad_channels(records: Sequence[str], verdicts: Array, channels: Sequence[str]) -> list[dict[str, Any]]:
    """An item for each record, channel and fault, from `records` (n,) and `verdicts` (n, channel)."""
    segment, channel = np.nonzero(verdicts)
    names = pd.Series(records, dtype=object)
    table = {"record": names.to_numpy()[segment], "channel": channel, "fault": verdicts[segment, channel]}
    sizes = names.value_counts().to_dict()
    return [
        {
            "record": name,
            "channel": channels[place],
            "fault": VERDICTS[fault],
            "segments": n,
            "of": sizes[name],
        }
        for (name, place, fault), n in pd.DataFrame(table).groupby(list(table)).size().items()
    ]


def channel_remarks(found: list[dict[str, Any]], consequence: str) -> tuple[list[str], list[str]]:
    """Notes and warnings on what `bad_channels` found."""
    remarks: tuple[list[str], list[str]] = [], []
    for serious, heading in enumerate(("Channels that are bad now and then", "Bad channels")):
        records: dict[str, list[str]] = {}
        for item in found:
            if (item["segments"] >= SERIOUS * item["of"]) == serious:
                records.setdefault(f"{item['channel']} is {item['fault']}", []).append(item["record"])
        parts = [f"{fault} in {some(names, 3)}" for fault, names in records.items()]
        more = f"; and {len(parts) - 24} more" * (len(parts) > 24)
        remarks[serious].extend(
            [f"{heading}: {'; '.join(parts[:24])}{more}. {consequence}".strip()] * bool(parts)
        )
    return remarks
