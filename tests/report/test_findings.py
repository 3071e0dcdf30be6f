"""The first screen names only what is stable, and what the signal can hold."""

import pytest

from tfpipe.report.findings import signal_band, what_is_used
from tfpipe.segments import SegmentSettings


def importance(first_in):
    def view(first, second):
        return [
            {"item": first, "share": 0.8, "first_in": first_in},
            {"item": second, "share": 0.2, "first_in": 5 - first_in},
        ]

    views = {
        "band": view("0 to 4 Hz", "4 to 8 Hz"),
        "channel": view("O1", "O2"),
        "family": view("spectrum", "waveform"),
    }
    return {"folds": 5, "time": []} | views


def test_what_leads_in_three_folds_of_five_is_not_named():
    assert "0 to 4 Hz (80%) and channel O1 (80%). Its chief features are of the spectrum" in what_is_used(
        importance(4)
    )
    assert what_is_used(importance(3)).startswith("No one band")
    assert "spectrum" not in what_is_used(importance(3))


def test_an_impossible_band_is_not_named_and_no_other_takes_its_place():
    assert "Hz" not in what_is_used(importance(5), ["0 to 4 Hz"])


@pytest.mark.parametrize(
    ("keys", "limit", "band"),
    [({"bandpass": (25, 400)}, 600, (25, 400)), ({"highpass": 1}, 40, (1, 40)), ({"rr": True}, 2, (0, 0.4))],
)
def test_the_band_of_the_signal(keys, limit, band):
    assert signal_band(SegmentSettings(**keys), limit) == band
