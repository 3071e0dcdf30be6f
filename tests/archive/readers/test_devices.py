"""Text as wearables, amplifiers and scripts write it."""

import numpy as np
import pytest

from tfpipe.core.errors import InputError

WAVE = np.round(100 * np.sin(0.5 + np.arange(2560) / 5.3), 2)
BEATS = np.cumsum(800 + 4 * np.rint(10 * np.sin(np.arange(150) / 2))) / 1000
INTERVALS = np.diff(BEATS, prepend=0)
MS = [f"{1000 * each:.0f}" for each in INTERVALS]


def table(header, *columns):
    return header + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=False))


def clock(seconds, digits=0):
    hours, rest = divmod(round(seconds, digits) % 86400, 3600)
    return f"{hours:02.0f}:{rest // 60:02.0f}:{rest % 60:0{digits + 2 + bool(digits)}.{digits}f}"


N = np.arange(len(WAVE))
LATE = np.random.default_rng(0).exponential(0.004, len(N))


@pytest.mark.parametrize(
    ("content", "rate", "stated", "words"),
    [
        (table("timestamp,A\n", N // 10 * 0.04 + N % 10 * 2e-4, WAVE), 250, 250, "packets"),
        (table("timestamp,A\n", N // 10 * 0.04 + N % 10 * 2e-4, WAVE), 250, None, "packets"),
        (table("time,A\n", 1.6e9 + N // 12 * 12 / 256 + LATE[N // 12], WAVE), 256, None, "packets"),
        (table("time,A\n", np.maximum.accumulate(N / 250 + LATE), WAVE), 250, None, "packets"),
        (table("Time,ECG\n", [clock(36000 + n // 128) for n in N], WAVE), 128, None, "coarse"),
        (table("Time,ECG\n", [clock(86390 + (n + 90) // 130) for n in N], WAVE), 130, None, "coarse"),
        (table("Time,ECG\n", [clock(86395 + n / 250, 3) for n in N], WAVE), 250, None, ""),
        (table("when,ECG\n", [f"03/04/2021 {clock(n / 250, 3)}" for n in N], WAVE), 250, None, ""),
        (table("timestamp_ns,ECG\n", 16 * 10**17 + N * 4 * 10**6, WAVE), 250, None, "timestamp_ns (clock)"),
        (table("X_Value,ECG\n", N / 250, WAVE), 250, None, "X_Value (clock)"),
        (table("Time:250Hz,ECG\n", N / 250, WAVE), 250, None, "(clock)"),
        (table("elapsed_,ECG\n", N / 250, WAVE), 250, 250, "(clock)"),
        (
            table("%Sample Rate = 250 Hz\nSample Index, EXG Channel 0\n", N % 256, WAVE),
            250,
            None,
            "(counter)",
        ),
        (table("", N % 256, WAVE, [""] * len(N)), 250, 250, "ch1 (counter)"),
        (table("ECG,label\n", WAVE, N // 1000), 250, 250, "label (trigger)"),
        (table("Name,\nSample Rate,512 hertz\nLead,Lead I\n\n", WAVE), 512, None, ""),
        (table("1600000000.000000\n64.000000\n", WAVE), 64, None, "Empatica"),
        (table("time,A\n", N / 250, WAVE), 250, 200, "!a: Its own times give 250 Hz, which is used"),
        (table("time,A\n", N * 4.0, WAVE), 200, 200, "!a: Its time column advances by 4"),
        ("".join(" ".join(map(str, WAVE[n : n + 5])) + "\n" for n in N[::5]), 100, 100, "5 values a line"),
        ("".join(" ".join(map(str, WAVE[n : n + 7])) + "\n" for n in N[::7]), 100, 100, "7 values a line"),
        (
            "".join(f"{v},1,2,3\n" if n % 10 == 8 else f"{v},\n" for n, v in enumerate(WAVE)),
            250,
            250,
            "passed over",
        ),
    ],
    ids=range(22),
)
def test_one_channel_at_its_rate(study, write, content, rate, stated, words):
    write("a.csv", content)
    settings = study(sample_rate=stated)
    values, found, _ = settings.series()
    assert (found, values.tolist()) == (rate, [WAVE.tolist()])
    assert words in settings.said()
    assert ("!" in settings.said()) == ("!" in words)


@pytest.mark.parametrize("stamps", [N // 128, N // 16 / 8 + LATE[N // 16] / 4])
def test_lost_packets_are_a_break(study, write, stamps):
    kept = (N < 640) | (N >= 896)
    write("a.csv", table("time (s),A\n", stamps[kept], WAVE[kept]))
    starts, signals, _ = study({"seconds": 1}, sample_rate=128).cut("a")
    assert starts.tolist() == [*range(5), *range(7, 20)]
    np.testing.assert_allclose(signals[:, 0, 0], WAVE[128 * starts.astype(int)], atol=1e-4)


def test_channels_in_rows(study, write):
    rows = np.array([np.roll(WAVE[:400], 40 * row) for row in range(16)])
    write("a.csv", table("", *rows.T))
    np.testing.assert_array_equal(study(sample_rate=100).series().values, rows)
    np.testing.assert_array_equal(study(sample_rate=100, text_layout="columns").series().values, rows.T)
    write("a.csv", table("", ["C3", "C4"], *rows.T[:40]))
    assert study(sample_rate=100, text_layout="rows").layout()[0].channels == ("C3", "C4")


def test_channels_that_are_alike_are_not_taken_for_one(study, write):
    noise = np.random.default_rng(0).normal(size=(4, len(WAVE)))
    for channels in (WAVE + noise, 50 * noise[0] + noise, noise):
        write("a.csv", table("", *channels))
        np.testing.assert_array_equal(study(sample_rate=100).series().values, channels)


def test_noise_that_is_wrapped_needs_the_key(study, write):
    noise = np.random.default_rng(0).normal(size=398)
    write("a.txt", "".join(" ".join(map(str, noise[n : n + 5])) + "\n" for n in range(0, 398, 5)))
    with pytest.raises(InputError, match='text_layout = "wrapped"'):
        study(sample_rate=100).facts()
    np.testing.assert_array_equal(study(sample_rate=100, text_layout="wrapped").series().values, [noise])


def test_a_table_gives_each_records_rate(study, write):
    for name in "abc":
        write(f"{name}.txt", table("", WAVE))
    write("rates.csv", "record;Sampling rate\na;100\nb;173,61\nc;fast\n")
    settings = study({"resample": 100}, table="rates.csv")
    assert [settings.channels(name)[0][1] for name in settings.entries] == [100, 173.61]
    assert settings.facts()["a"].content != settings.facts()["b"].content


@pytest.mark.parametrize(
    "content",
    [
        table("1600000000.000000, IBI\n", BEATS.round(3), INTERVALS.round(3)),
        ",".join(MS) + "\n",
        "".join(" ".join(MS[n : n + 8]) + "\n" for n in range(0, 150, 8)),
        table("[Params]\nVersion=106\nInterval=238\n\n[HRZones]\n180\n162\n[HRData]\n", MS),
        table("Timestamp,RR-interval\n", 1508770157000 + 1000 * np.ceil(BEATS).astype(int), MS),
        table("Time,RR\n", [clock(36000 + each, 3) for each in BEATS], MS),
        table("Time,RR\n", [clock(86350 + each, 3) for each in BEATS], MS),
        table("Time,RR\n", [clock(86350 + np.ceil(each)) for each in BEATS], MS),
    ],
    ids=range(8),
)
def test_lists_of_the_same_beats(study, write, content):
    write("a.csv", content)
    write("a.tsv", "onset\tduration\tlabel\n30\t30\tstress\n")
    values, _, start = study({"rr": True, "resample": 250}, files="*.csv").series()
    assert start == 0
    np.testing.assert_allclose(values[0, np.rint(250 * BEATS[:-1]).astype(int)], INTERVALS[:-1], atol=1e-4)
    labels = study({"rr": True, "seconds": 30}, events={"file": "{record}.tsv", "background": "rest"}).cut(
        "a"
    )[2]
    assert labels == ["rest", "stress", "rest", "rest"]


def test_beats_lost_between_packets_leave_a_gap(study, write):
    stamps = np.ceil(BEATS) + 40 * (BEATS > 60)
    write("a.csv", table("Timestamp,RR\n", 1.6e9 + stamps, MS))
    assert study({"rr": True, "seconds": 30}).cut("a")[0].tolist() == [0, 120]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("[Params]\nInterval=5\n[HRData]\n70\n72\n71\n", "heart rate for every 5 s"),
        ("[Channels]\n" + "".join(f"Ch{n}=E{n},,0.1,uV\n" for n in range(19)), "lists settings"),
        (table("time\n", N / 250), "column of times, and no signal"),
    ],
    ids=range(3),
)
def test_what_is_no_signal(study, write, content, words):
    write("a.txt", content)
    with pytest.raises(InputError, match=words):
        study(sample_rate=100).facts()


def test_true_times_stay_where_beats_are_missing(study, write):
    kept = np.arange(150) % 3 > 0
    write("a.csv", table("1600000000.000000, IBI\n", BEATS[kept].round(3), INTERVALS[kept].round(3)))
    assert study({"rr": True}).facts()["a"].seconds == pytest.approx(BEATS[-1])
