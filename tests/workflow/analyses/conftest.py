import numpy as np
import pytest

import tfpipe


@pytest.fixture(scope="package")
def scheduler():
    from distributed import LocalCluster

    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="package")
def command(scheduler):
    """Runs a command on the study `text` in `folder`, and leaves its results in `folder / "out"`."""

    def run(name, folder, text, **options):
        (folder / "study.toml").write_text(text)
        options = {"out": folder / "out", "scheduler": scheduler, "settle": 0} | options
        return getattr(tfpipe, name)(folder / "study.toml", **options)

    return run


@pytest.fixture(scope="package")
def write_beats():
    """Writes the beats of a simulated heart whose interval at time t is `interval(t)` seconds."""

    def write(path, interval, seconds, silent=(0, 0)):
        times = [0.0]
        while times[-1] < seconds:
            times.append(times[-1] + interval(times[-1] + interval(times[-1])))
        rows = np.column_stack([times[1:], np.diff(times)])
        path.parent.mkdir(parents=True, exist_ok=True)
        heard = (rows[:, 0] < silent[0]) | (rows[:, 0] > silent[1])
        np.savetxt(path, rows[heard], "%.5f", ",", header="time_s,rr_s", comments="")

    return write


@pytest.fixture(scope="package")
def write_cohort(write_beats):
    """Simulates 27 people in groups of 11, 10 and 6, through three stages of two minutes.

    `effect` raises group b's LF amplitude during effort, and group c's breathing rate in recovery.
    """

    def write(folder, generator, effect):
        clock = np.arange(0, 370, 0.05)
        effort, recovery = (clock >= 120) & (clock < 240), clock >= 240

        def drift(size):
            return size * np.interp(clock, np.arange(0, 400, 20), generator.normal(size=20))

        def rhythm(amplitude, frequency):
            phase = 2 * np.pi * (np.cumsum(frequency + drift(0.008)) * 0.05 + generator.random())
            return amplitude * np.exp(generator.normal(0, 0.25) + drift(0.15)) * np.sin(phase)

        for number, group in enumerate("a" * 11 + "b" * 10 + "c" * 6):
            slow = rhythm(0.03 * (1 + 0.6 * effect * (group == "b") * effort), generator.normal(0.1, 0.005))
            fast = rhythm(0.02, generator.normal(0.25, 0.015) + 0.04 * effect * (group == "c") * recovery)
            noise = np.interp(clock, np.arange(370), generator.normal(0, 0.008, 370))
            series = generator.normal(0.85, 0.07) - 0.08 * effort + slow + fast + noise
            write_beats(folder / group / f"{number:02}.csv", lambda t, s=series: s[int(t / 0.05)], 360)

    return write
