"""Ways in which an archive can flatter a result."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.fft

from tfpipe.archive import Facts
from tfpipe.archive.text import some
from tfpipe.arrays import Array
from tfpipe.evaluate.folds import Design

SKETCH = 128
ALIKE = 0.8
"""Sketches of unrelated segments correlate by 0 ± 0.09."""
MOST_COMPARED = 25_000
_NEIGHBOURS = 8


def sketches(signals: Array) -> Array:
    """int8 (n, SKETCH) of signals (n, channel, samples), alike for copies of a signal.

    They hold the fine structure of the first channel's periodogram. That is chance, so it differs between
    recordings however alike their spectra are. It survives a gain, a filter, some noise and a small shift.
    """
    size = scipy.fft.prev_fast_len(min(signals.shape[-1], 8192), real=True)
    first = signals[:, 0, :size] - signals[:, 0, :size].mean(axis=1, keepdims=True)
    first /= np.maximum(np.abs(first).max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    bins = size // 2 // _NEIGHBOURS * _NEIGHBOURS
    if bins < SKETCH // 2:  # too short to tell a copy from chance
        return np.zeros((len(signals), SKETCH), np.int8)
    spectrum = scipy.fft.rfft(first * np.hanning(size).astype(np.float32) ** 0.5)[:, 1 : bins + 1]
    magnitude = np.abs(spectrum).reshape(len(first), -1, _NEIGHBOURS)
    level = magnitude.mean(axis=2, keepdims=True)
    # Bands far below the signal's level count for less: there a copy's own noise decides.
    fine = ((magnitude - level) / (level + 0.05 * level.mean(axis=1, keepdims=True) + 1e-30)).reshape(
        len(first), -1
    )
    fine *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), bins)
    folded = np.pad(fine, ((0, 0), (0, -bins % SKETCH))).reshape(len(fine), -1, SKETCH).sum(axis=1)
    scaled: Array = np.round(127 * folded / np.maximum(np.abs(folded).max(axis=1, keepdims=True), 1e-30))
    return scaled.astype(np.int8)


def duplicates(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Pairs of records with one content, or where a third of one's segments have a twin in the other."""
    pairs = set()
    owners = table.drop_duplicates("record")
    for _, same in owners[owners.duplicated("_content", keep=False)].groupby("_content")["record"]:
        pairs |= {(same.iloc[0], other) for other in same.iloc[1:]}
    table = (
        table[table.groupby("record").cumcount() < max(1, MOST_COMPARED // len(owners))]
        if len(table) > MOST_COMPARED
        else table
    )
    record, names = pd.factorize(table["record"])
    unit = np.frombuffer(b"".join(table["_sketch"]), np.int8).reshape(-1, SKETCH).astype(np.float32)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1)
    twins: Counter[tuple[int, int]] = Counter()
    step = max(1, 2**23 // len(unit))
    for start in range(0, len(unit), step):
        here, there = np.nonzero(unit[start : start + step] @ unit[start:].T > ALIKE)
        matched = np.unique((here + start) * len(names) + record[there + start])
        twins.update(
            zip(record[matched // len(names)].tolist(), (matched % len(names)).tolist(), strict=True)
        )
    sizes = np.bincount(record)
    pairs |= {
        (names[a], names[b]) for (a, b), n in twins.items() if a < b and 3 * n >= min(sizes[a], sizes[b])
    }
    return sorted(pairs)


def pitfalls(design: Design, table: pd.DataFrame, facts: Mapping[str, Facts]) -> list[str]:
    found = []
    first = {record: row for row, record in reversed(list(enumerate(table["record"])))}
    apart = [
        f"{a} and {b}"
        for a, b in duplicates(table)
        if any(folding.fold[first[a]] != folding.fold[first[b]] for folding in design.foldings)
    ]
    if apart:
        found.append(
            f"Duplicate or near-duplicate recordings lie on both sides of a fold ({len(apart)} pairs): "
            f"{some(apart, 5)}. The scores are optimistic. Remove the copies, or give them one subject."
        )
    unknown = table["record"][table["subject"] == ""].nunique()
    if unknown:
        which = (
            "No subject ids are known" if design.unit == "record" else f"{unknown} records have no subject id"
        )
        found.append(
            f"{which}, so one person's recordings may lie on both sides of a fold, and the scores may "
            "not hold for a new patient. Put {subject} into `files`, or a subject column into `table`."
        )
    records = table.drop_duplicates(["record", "label"])
    properties = {
        ("sample rate", "Hz"): [
            max(c.sample_rate or 0 for c in facts[name].channels) for name in records["record"]
        ],
        ("length", "s"): [facts[name].seconds for name in records["record"]],
    }
    for (name, unit), values in properties.items():
        for label in design.classes:
            member = (records["label"] == label).to_numpy()
            own, rest = np.array(values)[member], np.array(values)[~member]
            above = (pd.Series(values).rank().to_numpy()[member].mean() - (len(own) + 1) / 2) / len(rest)
            if abs(above - 0.5) > 0.35 and not np.isclose(np.median(own), np.median(rest), rtol=0.02):
                found.append(
                    f"Class '{label}' differs from the others in {name} (median {np.median(own):.5g} {unit} "
                    f"against {np.median(rest):.5g} {unit}). "
                    "A method may learn how it was recorded, not what it is."
                )
                break
    return found
