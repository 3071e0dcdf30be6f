"""A program's signals as the recordings that a model scores: conditioned as in training, and sorted by whose
they are."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.api.arguments import per_segment
from tfpipe.archive import Batch
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.sampling import evenly
from tfpipe.core.signals import Signals
from tfpipe.features.harmonising import MOST_RECORDS
from tfpipe.formats.entries import Entry, entry_in_memory
from tfpipe.formats.remarks import collecting
from tfpipe.formats.settings import BeatSettings
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scorer
from tfpipe.model.sites import moments_of, with_sites
from tfpipe.segments import SegmentSettings


@dataclass(frozen=True)
class Recording:
    batches: Iterator[Batch]
    rows: Array | None = None
    """Its segments' indices in X, unless X is one recording that the model cuts."""


@dataclass(frozen=True)
class Prepared:
    model: Model
    """With the standards of new sites."""
    groups: list[list[Recording]]
    """Those of a group share a baseline."""
    warnings: list[str]


def prepare(model: Model, signals: Signals, *, subjects: Any, records: Any, sites: Any) -> Prepared:
    """`subjects`, `records` and `sites` each have a value for every segment, or one for all, or are None."""
    entry, is_named = _entry(model, signals)
    count = len(signals.values)
    given = {"subjects": subjects, "records": records, "sites": sites}
    whose = pd.DataFrame(
        {
            name: ""
            if values is None
            else per_segment([values] * count if np.ndim(values) == 0 else values, name, count).astype(str)
            for name, values in given.items()
        },
        range(count),
    )
    if sites is not None and not model.usage.harmonise:
        raise InputError("`sites` is for a model that was trained with `harmonise`. Leave it out.")
    whose["sites"] = whose["sites"].map(model.site_called)
    if signals.is_continuous:
        return _continuous(model, entry, whose["sites"][0])

    segments = _conditioned(model, entry, signals.values.shape, is_named)
    is_said = subjects is not None or records is not None
    are_records = model.layout.kind == "record"
    sees_others = model.uses_context or "smoothing" in model.decision.blends
    if are_records:
        whose["records"] = range(count)

    def batches(rows: Array) -> Iterator[Batch]:
        yield Batch(
            starts=np.arange(len(rows)) * model.segments.usual_step,
            signals=np.concatenate([segments[row].signals for row in rows]),
            dropped={},
            quality=np.concatenate([segments[row].quality for row in rows]),
            site=whose["sites"][rows[0]],
        )

    by_record = list(whose.groupby(list(whose), sort=False).indices.values())
    by_site: dict[str, list[Iterator[Batch]]] = {}
    for rows in by_record if is_said else np.arange(count)[:, None]:
        by_site.setdefault(whose["sites"][rows[0]], []).append(batches(rows))
    model, texts = _at_sites(model, by_site)
    groups: dict[object, list[Recording]] = {}
    for number, rows in enumerate(by_record if sees_others else whose.groupby("sites").indices.values()):
        owner = whose["subjects"][rows[0]] if model.by_subject else ""
        groups.setdefault(owner or number, []).append(Recording(batches(rows), rows))
    if model.by_subject and are_records and subjects is None:
        texts.append(
            "The model compares a segment with the same person's others. Give `subjects`, or each stands "
            "alone."
        )
    elif sees_others and not (are_records or is_said) and count > 1:
        texts.append(
            "The model sees each segment beside the others, and takes X for the consecutive segments of one "
            "recording. Say whose they are with `subjects` or `records`."
        )
    return Prepared(model, list(groups.values()), texts)


def _at_sites(model: Model, by_site: dict[str, list[Iterator[Batch]]]) -> tuple[Model, list[str]]:
    new = {site: its for site, its in by_site.items() if site not in model.usage.sites}
    if not (model.usage.harmonise and new):
        return model, []
    with Scorer(model) as scorer:
        moments = {
            site: list(
                filter(None, (moments_of(scorer, its[index]) for index in evenly(len(its), MOST_RECORDS)))
            )
            for site, its in new.items()
        }
    model, _, texts = with_sites(model, moments)
    return model, texts


def _entry(model: Model, signals: Signals) -> tuple[Entry, bool]:
    """X as a recording, and whether its channels are matched by their names."""
    layout = model.layout
    channels = signals.values.shape[1]
    is_named = signals.channels is not None and layout.channels != tuple(
        f"ch{n + 1}" for n in range(channels)
    )
    if not is_named and channels != len(layout.channels):
        raise InputError(
            f"X has {channels} channels, and the model reads {len(layout.channels)}: "
            f"{', '.join(layout.channels[:24])}. Give (segment, channel, sample)."
        )
    rate = signals.sample_rate or (None if layout.rr else model.archive.sample_rate) or layout.sample_rate
    names = signals.channels if is_named and signals.channels else layout.channels
    samples = signals.values.shape[2]
    is_as_long = abs(samples * layout.sample_rate / rate - layout.samples) <= max(
        1, layout.sample_rate / rate
    )
    if not (signals.is_continuous or is_as_long):
        raise InputError(
            f"The segments of X last {samples / rate:.6g} s at {rate:g} Hz, and the model's "
            f"{layout.samples / layout.sample_rate:.6g} s. Cut them alike, or give `sample_rate`."
        )
    return entry_in_memory("X", signals.values, rate, channels=names, units=signals.units or ()), is_named


def _continuous(model: Model, entry: Entry, site: str) -> Prepared:
    if model.layout.kind == "epoch":
        raise InputError("The model takes epochs. Cut them first, as with mne.Epochs.")
    if model.usage.harmonise:
        entry.columns[model.usage.harmonise] = site
    detecting = BeatSettings(channel=model.archive.beats.channel)  # no file of beats lies beside an array
    model = replace(model, archive=model.archive.model_copy(update={"beats": detecting}))
    model, texts = _at_sites(model, {site: [model.cut(entry)]})
    return Prepared(model, [[Recording(model.cut(entry))]], texts)


def _conditioned(model: Model, entry: Entry, shape: tuple[int, ...], is_named: bool) -> list[Batch]:
    """Each segment by itself. Without names, its channels are the model's derivations."""
    layout = model.layout
    kept = {"resample", "bandpass", "highpass", "notch", "normalize", *(["montage"] if is_named else [])}
    as_records = replace(
        model,
        segments=SegmentSettings(**model.segments.model_dump(include=kept), max_flat=0),
        layout=layout.model_copy(update={"kind": "record", "averaged": layout.averaged if is_named else ()}),
    )
    with collecting() as remarks:
        batches = list(as_records.cut(entry))
    for text in remarks.warnings + remarks.notes:
        warnings.warn(f"X: {text}", stacklevel=4)
    if sum(len(batch.starts) for batch in batches) < shape[0]:
        raise InputError("X has values that are too large. Check its unit.")
    return batches
