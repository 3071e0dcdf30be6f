"""The shape that all segments of a study share, chosen from the facts of its records."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict

from tfpipe.archive.channels import Channel, conversion, select
from tfpipe.archive.facts import Facts
from tfpipe.archive.labels import classes_of, unknown_label
from tfpipe.archive.recording import NO_RATE
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.errors import InputError, suggestion
from tfpipe.io.text import name_key, some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.conditioning import same_rate
from tfpipe.segments.cutting import common_length
from tfpipe.segments.peaks import DETECTOR_VERSION
from tfpipe.segments.settings import SegmentType

MOST_VALUES = 2**24  # channels times samples of one segment
FEWEST_SAMPLES = 2
MOST_UPSAMPLING = 1000
Value = TypeVar("Value", bound=Any)


class Layout(BaseModel):
    """`seconds` is the labelled span and `context` what is added on each side: `samples` holds both.

    `before` is the time from the start of a beat's segment to its mark. `sample_rate` is in Hz.
    `detector` is the version of the R-peak detector, for recordings whose beats are not annotated.
    """

    model_config = ConfigDict(frozen=True)

    channels: tuple[str, ...]
    units: tuple[str, ...]
    sample_rate: float
    samples: int
    kind: SegmentType
    rr: bool
    context: float
    seconds: float
    before: float = 0.0
    detector: int = 1

    def describe(self) -> str:
        return f"{some(self.channels, 24)} at {self.sample_rate:g} Hz, {self.seconds:.6g} s long"

    def as_stored(self) -> dict[str, Any]:
        """What a store's recipe holds of it. The first detector goes without saying."""
        return self.model_dump(mode="json", exclude={"detector"} if self.detector == 1 else None)


def choose_layout(
    facts: Mapping[str, Facts],
    archive: ArchiveSettings,
    segments: SegmentSettings,
    kept: Layout | None = None,
) -> tuple[Layout, list[tuple[str, str]]]:
    """The layout, and (record, reason) for those that do not fit it. Raises InputError if none can.

    It has the commonest channels, rate and length; or those of `kept`, which these settings had before.
    """
    if not facts:
        raise InputError("No recording could be read. Check `files` in [archive].")
    usable, skipped = dict(sorted(facts.items())), {}

    def keep(check: Callable[[Facts], object]) -> None:
        for name, record in list(usable.items()):
            try:
                check(record)
            except InputError as error:
                skipped[name] = str(error)
                del usable[name]
                if not usable:
                    raise InputError(f"No recording can be used. {name}: {error}") from None

    if segments.rr:
        layout = _finish(("RR",), ("s",), segments.rr_rate, usable, keep, archive, segments, kept)
        return layout, sorted(skipped.items())
    keep(_require_rate)
    shapes = Counter(record.channels for record in usable.values())
    names, units, rate = (
        (kept.channels, kept.units, kept.sample_rate) if kept else _choose_channels(shapes, archive, segments)
    )
    fitting: dict[tuple[Channel, ...], object] = {}
    keep(
        lambda record: (
            fitting.get(record.channels)
            or fitting.setdefault(
                record.channels, match(record.channels, names, units, rate, bool(segments.resample))
            )
        )
    )
    return _finish(names, units, rate, usable, keep, archive, segments, kept), sorted(skipped.items())


def _require_rate(record: Facts) -> None:
    if not record.channels[0].sample_rate:
        raise InputError(NO_RATE)


def _finish(
    names: tuple[str, ...],
    units: tuple[str, ...],
    rate: float,
    usable: Mapping[str, Facts],
    keep: Callable[[Callable[[Facts], object]], None],
    archive: ArchiveSettings,
    segments: SegmentSettings,
    kept: Layout | None,
) -> Layout:
    if segments.kind != "record":
        span = round(segments.span * rate)
    elif segments.length:
        span = round(segments.length * rate)
    elif kept:
        span = kept.samples
    else:
        span = common_length([round(record.unbroken * rate) for record in usable.values()])
    layout = Layout(
        channels=names,
        units=units,
        sample_rate=rate,
        samples=span + 2 * round(segments.context * rate),
        kind=segments.kind,
        rr=segments.rr,
        context=segments.context,
        seconds=span / rate if segments.kind == "record" else segments.span,
        before=segments.before,
        detector=DETECTOR_VERSION if (segments.rr or segments.beats) and archive.beats.may_detect else 1,
    )
    _check_limits(layout, span, segments)
    if not kept:  # or else the classes were there once, and are not misspelt
        _check_event_classes(usable.values(), archive)
    keep(lambda record: require_length(record.unbroken, layout))
    return layout


def _commonest(counts: Iterable[tuple[Value, int]]) -> Value:
    """The value with the most weight; of several, the first in order."""
    total: Counter[Value] = Counter()
    for value, count in counts:
        total[value] += count
    return min(total, key=lambda value: (-total[value], value))


def _choose_channels(
    shapes: Mapping[tuple[Channel, ...], int], archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[tuple[str, ...], tuple[str, ...], float]:
    """Names, units and rate for records whose channels are `shapes`, each with its number of records."""
    picks = {shape: select([channel.name for channel in shape], archive.channels) for shape in shapes}
    whole = {shape: tuple(names) for shape, (names, lacking) in picks.items() if names and not lacking}
    if not whole:
        known = list(dict.fromkeys(channel.name for shape in shapes for channel in shape))
        if absent := select(known, archive.channels)[1]:
            raise InputError(f"No recording has a channel '{absent[0]}'. {suggestion(absent[0], known[:80])}")
        raise InputError(f"No recording has all that `channels` asks for. Choose from: {some(known, 40)}.")
    sets = {shape: tuple(sorted(map(name_key, names))) for shape, names in whole.items()}
    # Of sets that are equally common the smaller is taken, as more records are likely to have it.
    _, chosen = _commonest(((len(keys), keys), shapes[shape]) for shape, keys in sets.items())
    voters = [shape for shape, keys in sets.items() if keys == chosen]
    names = _commonest((whole[shape], shapes[shape]) for shape in voters)
    by_name = [({name_key(channel.name): channel for channel in shape}, shapes[shape]) for shape in voters]
    units, rates = [], {}
    for name in names:
        seen = [(channels[name_key(name)], count) for channels, count in by_name]
        units.append(
            _commonest([(channel.unit, count) for channel, count in seen if channel.unit] or [("", 1)])
        )
        rates[name] = -_commonest((-(channel.sample_rate or 0.0), count) for channel, count in seen)
    rate = segments.resample or max(rates.values())
    if not segments.resample and not all(same_rate(rate, other) for other in rates.values()):
        groups = {other: [name for name in rates if rates[name] == other] for other in rates.values()}
        found = "; ".join(f"{some(group, 3)} at {other:g} Hz" for other, group in groups.items())
        raise InputError(
            f"The channels have different sample rates: {found}. "
            "Set `resample` in [segments], or pick `channels` of one rate in [archive]."
        )
    return names, tuple(units), rate


def match(
    channels: Sequence[Channel], names: Sequence[str], units: Sequence[str], rate: float, resample: bool
) -> list[tuple[int, float]]:
    """For each of `names`, its index in a record's `channels` and the factor to its unit."""
    places = {name_key(channel.name): index for index, channel in enumerate(channels)}
    if lacking := [name for name in names if name_key(name) not in places]:
        raise InputError(
            f"It lacks the channel {some(lacking)}; it has {some(channel.name for channel in channels)}. "
            "Set `channels` in [archive] to those that all recordings share."
        )
    found = []
    for name, unit in zip(names, units, strict=True):
        channel = channels[places[name_key(name)]]
        if not channel.sample_rate:
            raise InputError(NO_RATE)
        if not resample and not same_rate(channel.sample_rate, rate):
            raise InputError(
                f"Its channel {channel.name} is sampled at {channel.sample_rate:g} Hz, the others at "
                f"{rate:g} Hz. Set `resample` in [segments] to bring them to one rate."
            )
        if not 1 / (10 * MOST_UPSAMPLING) <= rate / channel.sample_rate <= MOST_UPSAMPLING:
            raise InputError(
                f"Its channel {channel.name} at {channel.sample_rate:g} Hz is too far from {rate:g} Hz. "
                "Change `resample`, or leave it out of `channels`."
            )
        if (gain := conversion(channel.unit, unit)) is None:
            raise InputError(
                f"Its channel {channel.name} is in '{channel.unit}', the others in '{unit}'. "
                "Correct its header, or leave it out of `channels`."
            )
        found.append((places[name_key(name)], gain))
    return found


def require_length(seconds: float, layout: Layout) -> None:
    """Raise unless an unbroken signal of `seconds` can yield a segment."""
    if layout.kind == "window" and round(seconds * layout.sample_rate) < round(
        layout.seconds * layout.sample_rate
    ):
        raise InputError(
            f"It lasts {seconds:.4g} s without a break, less than a window of {layout.seconds:g} s. "
            "Lower `seconds` in [segments]."
        )
    if layout.kind == "record" and 4 * seconds < layout.seconds:
        raise InputError(
            f"It lasts {seconds:.4g} s without a break, under a quarter of the common "
            f"{layout.seconds:.4g} s. Set a shorter `length` in [segments], or `seconds` for windows."
        )


def _check_limits(layout: Layout, span: int, segments: SegmentSettings) -> None:
    rate = layout.sample_rate
    if span < FEWEST_SAMPLES or (segments.step and segments.step * rate < 1 - 1e-9):
        raise InputError(
            f"At {rate:g} Hz a segment has under {FEWEST_SAMPLES} samples, or its step under one. "
            "Check the sample rate, and `seconds` and `step` in [segments]."
        )
    if layout.samples * len(layout.channels) > MOST_VALUES:
        raise InputError(
            f"A segment of {layout.samples / rate:,.0f} s and {len(layout.channels)} channels at {rate:g} Hz "
            f"is over the limit of {MOST_VALUES:,} values. Cut shorter windows with `seconds` in [segments]."
        )
    edges = {"bandpass": segments.bandpass or (), "highpass": (segments.highpass or 0,)}
    for key, frequencies in (edges if segments.resample else edges | {"notch": segments.notch}).items():
        highest = max(frequencies, default=0)
        if highest > rate / 2 or (highest == rate / 2 and key != "bandpass"):
            raise InputError(
                f"`{key}` reaches {highest:g} Hz, and half the sample rate is {rate / 2:g} Hz. Lower it."
            )


def _check_event_classes(records: Collection[Facts], archive: ArchiveSettings) -> None:
    """Each class needs one of its labels among the events; a rare spelling may well be absent."""
    known = {label for record in records for _, _, label in record.events}
    if not (archive.events and known):
        return
    known |= {archive.events.background} if archive.events.background else set()
    codes = {code for record in records for code in record.codes}
    present = set(classes_of(known, archive.classes, codes).values())
    if not present and (archive.table or "{label}" in "".join(archive.files).lower()):
        return  # the classes group whole records
    for name, labels in archive.classes.items():
        if name not in present:
            raise unknown_label(name, labels[0], known)
