"""Figures of events: timelines, a detector's trade-off, and the signal around one event."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tfpipe.report.figures.cubes import edges
from tfpipe.report.overview import Excerpt
from tfpipe.report.page import colour, figure, plain, showing
from tfpipe.tfr import plan

MOST_RECORDS = 100
_COLOURS = {"found": colour(2), "missed": colour(1), "hit": colour(0), "false alarm": colour(3)}
_WORDS = {"found": "true event, found", "missed": "true event, missed", "hit": "right detection"}
MOST_TRACES = 12


def time_unit(longest: float) -> tuple[str, int]:
    """The name and the seconds of a unit of time, for an axis of `longest` seconds."""
    if longest > 7200:
        return "h", 3600
    return ("min", 60) if longest > 600 else ("s", 1)


def timeline(
    events: pd.DataFrame, classes: list[str], shown: list[str], records: int, length: float | None
) -> Figure:
    """A line of events for each of the first records, those `shown`. A detector's have a known `length`."""
    longest = length or (events["onset"] + events["duration"]).max()
    if length:
        events = events.assign(duration=events["duration"].clip(longest / 1000))  # wide enough to be visible
    unit, seconds = time_unit(longest)
    fig, ((axes,),) = figure(1, 1, 11.4, 1.4 + 0.24 * len(shown))
    rows = {record: row for row, record in enumerate(shown)}
    for (record, label), group in events.groupby(["record", "label"]):
        spans = group[["onset", "duration"]].to_numpy() / seconds
        axes.broken_barh(spans, (rows[record] - 0.4, 0.8), color=colour(classes.index(label)), linewidth=0)
    axes.set_yticks(range(len(shown)), map(plain, shown))
    axes.set(xlabel=f"Time ({unit})", ylim=(len(shown) - 0.5, -0.5), xlim=(0, longest / seconds))
    handles = [Patch(color=colour(number), label=plain(name)) for number, name in enumerate(classes)]
    title = f"The first {len(shown)} of {records} records" if records > len(shown) else None
    fig.legend(
        handles=handles, loc="outside upper center", ncols=min(len(handles), 6), frameon=False, title=title
    )
    return fig


def trade_off(curve: pd.DataFrame, scores: dict[str, Any], subjects: pd.DataFrame) -> Figure:
    """Sensitivity against false alarms, as the threshold moves."""
    fig, ((axes,),) = figure(1, 1, 7.5, 3.8)
    # At the lowest thresholds detections run together, and their number falls again.
    rate = "false_alarms_per_day"
    shown = curve.iloc[int(curve[rate].to_numpy().argmax()) :]
    axes.plot(shown[rate], 100 * shown["sensitivity"], color=colour(0), label="at every threshold")
    points = partial(axes.plot, clip_on=False)
    points(subjects[rate], 100 * subjects["sensitivity"], ".", color=colour(7), label="each subject")
    label = "as chosen in the inner folds"
    points(scores[rate], 100 * scores["sensitivity"], "o", color=colour(1), markersize=9, label=label)
    axes.set_xscale(
        "symlog", linthresh=max(1, 10 ** np.floor(np.log10(24 / max(scores["hours"], 1e-3)))), linscale=0.4
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="False alarms a day", ylabel="Sensitivity (%)", ylim=(0, 102), xlim=(0, None))
    axes.legend(frameon=False, loc="best", fontsize=9)
    return showing(fig, shown)


def timelines(events: pd.DataFrame, records: pd.DataFrame) -> Figure:
    """True events above each recording's line, and detections below. Of many, those with most errors."""
    errors = records["events"] - records["found"] + records["false_alarms"]
    shown = records.loc[errors.nlargest(MOST_RECORDS).index].sort_index()
    lengths = 3600 * (shown["hours"] + shown["unscored_hours"])
    unit, seconds = time_unit(lengths.max())
    fig, ((axes,),) = figure(1, 1, 11.4, 1.3 + 0.3 * len(shown))
    axes.hlines(range(len(shown)), 0, lengths / seconds, color="#b8c0c8", linewidth=0.8)
    rows = {record: row for row, record in enumerate(shown["record"])}
    events = events[events["record"].isin(rows) & (events["repeat"] == 0)]
    for (record, outcome), group in events.groupby(["record", events["outcome"].str.partition(":")[0]]):
        spans = (
            np.column_stack([group["onset"], np.maximum(group["duration"], lengths.max() / 1000)]) / seconds
        )
        top = rows[record] - (0.4 if outcome in ("found", "missed") else -0.03)
        axes.broken_barh(spans, (top, 0.37), color=_COLOURS[outcome], linewidth=0)
    axes.set_yticks(range(len(shown)), [plain(name.rpartition("/")[2]) for name in shown["record"]])
    axes.set(xlabel=f"Time ({unit})", ylim=(len(shown) - 0.5, -0.5), xlim=(0, lengths.max() / seconds))
    handles = [
        Line2D([], [], color=tint, linewidth=7, label=_WORDS.get(name, name))
        for name, tint in _COLOURS.items()
    ]
    title = (
        f"The {len(shown)} of {len(records)} records with most errors" if len(records) > len(shown) else None
    )
    fig.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, title=title)
    return showing(fig, events)


def example(excerpt: Excerpt, channel: int | None = None) -> Figure:
    """The traces, and the spectrogram of `channel`, or else of that whose power rises most in the event."""
    event = excerpt.event
    rate = excerpt.sample_rate
    values = excerpt.values - np.median(excerpt.values, axis=1, keepdims=True)
    times = excerpt.start + np.arange(values.shape[1]) / rate
    ends = event["onset"], min(event["onset"] + event["duration"], times[-1])
    inside = (times >= ends[0]) & (times <= ends[1])
    rise = np.square(values * inside).sum(axis=1) / (np.square(values * ~inside).sum(axis=1) + 1e-30)
    if channel is not None:
        rise[channel] = np.inf
    shown = np.sort(np.argsort(-rise)[:MOST_TRACES])
    names = [excerpt.channels[number] for number in shown]
    strongest = int(rise.argmax())
    fig, ((traces, plane),) = figure(1, 2, 11.4, 2.3 + 0.09 * len(shown), sharex=True, width_ratios=[3, 2])
    spacing = float(f"{2.5 * np.quantile(np.abs(values[shown]), 0.995) or 1:.1g}")
    traces.plot(
        times, (values[shown] / spacing - np.arange(len(shown))[:, None]).T, color="#1c2530", linewidth=0.4
    )
    traces.set_yticks(-np.arange(len(shown)), map(plain, names), fontsize=7)
    if inside.mean() < 0.95:
        traces.axvspan(*ends, color=_COLOURS.get(event["outcome"], colour(1)), alpha=0.15, linewidth=0)
    unit = plain(excerpt.units[strongest])
    scale = "Between traces" if len(shown) > 1 else "Range shown"
    traces.set(
        xlabel=f"Time (s). {scale}: {spacing:g} {unit}",
        xlim=times[[0, -1]],
        ylim=(0.2 - len(shown), 0.8) if len(shown) > 1 else (-0.5, 0.5),
    )
    title = f"{event['record']} at {event['onset']:,.1f} s: {event['outcome']}"
    traces.set_title(plain(title), fontsize=10, loc="left")
    options = {"window_samples": max(16, len(times) // 12), "freqs": 96, "times": min(160, len(times))}
    stft = plan("stft", options | ({"fmax": min(45, rate / 2)} if 20 < rate < 1000 else {}), len(times), rate)
    level = 10 * np.log10(stft(values[strongest]) + 1e-30)
    top = np.quantile(level, 0.995)
    mesh = plane.pcolormesh(
        excerpt.start + edges(stft.time), edges(stft.frequency), level, vmin=top - 35, vmax=top
    )
    plane.vlines(ends, *stft.frequency[[0, -1]], color="white", linewidth=0.8)
    plane.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    plane.set_title(plain(excerpt.channels[strongest]), fontsize=10)
    fig.colorbar(mesh, pad=0.01, label="Level (dB)")
    numbers = pd.DataFrame(values[shown].T, columns=names)
    return showing(fig, pd.concat([pd.Series(times.round(4), name="time"), numbers], axis=1))
