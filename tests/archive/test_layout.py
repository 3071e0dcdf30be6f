import numpy as np
import pytest
from scipy.signal import resample_poly

from tfpipe.archive import cut
from tfpipe.core.errors import InputError


def test_channels_are_matched_by_name_and_brought_to_one_unit(study, write_edf):
    write_edf("a.edf")
    write_edf("b.edf")
    _, samples = write_edf("c.edf", ["ECG", "c4", "c3"], unit="mV")
    write_edf("d.edf", ["C3"])
    write_edf("e.edf", rates=200)
    write_edf("f.edf", unit="mmHg")
    write_edf("g.edf", seconds=4)
    layout, skipped = study().layout()
    assert (layout.channels, layout.units, layout.samples) == (("C3", "C4"), ("uV", "uV"), 2000)
    causes = {"d": "lacks the channel C4", "e": "Set `resample`", "f": "mmHg", "g": "under a quarter"}
    assert [name for name, why in skipped if causes[name] in why] == list(causes)
    np.testing.assert_allclose(study().cut("c")[1][0], 1000 * np.array(samples[:0:-1]), rtol=1e-6)


def test_mixed_rates_in_one_file_need_resample_or_a_choice(study, write_edf):
    _, samples = write_edf("a.edf", ["Resp", "C3"], rates=[50, 200])
    with pytest.raises(InputError, match="Resp at 50 Hz; C3 at 200 Hz"):
        study().layout()
    assert study(channels="!resp").layout()[0].sample_rate == 200
    expected = [samples[0], resample_poly(samples[1], 1, 4, padtype="edge")]
    np.testing.assert_allclose(study({"resample": 50}).cut("a")[1][0], expected, atol=1e-4)


def test_prediction_adapts_the_rate_and_names_a_missing_channel(study, write_edf):
    write_edf("a.edf")
    settings = study({"seconds": 5})
    arguments = settings.archive, settings.segments, settings.layout()[0]
    write_edf("fast.edf", rates=250)
    write_edf("other.edf", ["C3", "O1"])
    assert next(cut(settings.entries["fast"], *arguments, adapt=True)).signals.shape == (4, 2, 500)
    with pytest.raises(InputError, match="250 Hz"):
        next(cut(settings.entries["fast"], *arguments))
    with pytest.raises(InputError, match="lacks the channel C4"):
        next(cut(settings.entries["other"], *arguments, adapt=True))


def test_whole_records_are_cropped_or_mirrored(study, write):
    write("long.txt", "1\n2\n3\n4\n5\n6\n7\n")
    write("short.txt", "1\n2\n3\n")
    settings = study({"length": 5}, sample_rate=1)
    assert [settings.cut(name)[1].ravel().tolist() for name in ("long", "short")] == [
        [1, 2, 3, 4, 5],
        [1, 2, 3, 2, 1],
    ]


@pytest.mark.parametrize(
    ("segments", "archive", "words"),
    [
        ({}, {"sample_rate": None}, "Set `sample_rate`"),
        ({}, {"channels": ["Fz2"]}, "Did you mean 'Fz'"),
        ({"seconds": 60}, {}, "less than a window"),
        ({"seconds": 1e6}, {}, "over the limit"),
        ({"seconds": 1, "step": 1e-6}, {}, "step under one"),
        ({"bandpass": [1, 70]}, {}, "half the sample rate is 50 Hz"),
        ({"notch": 60}, {}, "`notch` reaches 60"),
        ({"resample": 1e6, "seconds": 1}, {}, "too far"),
    ],
)
def test_layouts_that_cannot_work(study, write, segments, archive, words):
    write("a.csv", "Fz,Cz\n" + "1,2\n2,1\n" * 100)
    with pytest.raises(InputError, match=words):
        study(segments, **{"sample_rate": 100} | archive).layout()
