import numpy as np
import pandas as pd
import pytest
import scipy.signal
from scipy.stats import ttest_1samp
from statsmodels.stats.multitest import multipletests

from tfpipe.evaluation.pitfalls import duplicates
from tfpipe.evaluation.significance import corrected_p, holm, stability
from tfpipe.segments.sketch import sketches


def test_the_corrected_test_is_the_plain_one_with_a_larger_variance():
    differences = np.random.default_rng(0).normal(0.01, 0.02, (6, 10))
    np.testing.assert_allclose(corrected_p(differences, 0), ttest_1samp(differences, 0, axis=1).pvalue)
    mean = differences.mean(axis=1, keepdims=True)
    widened = mean + (differences - mean) * np.sqrt(1 + 10 / 9)
    np.testing.assert_allclose(corrected_p(differences, 1 / 9), ttest_1samp(widened, 0, axis=1).pvalue)
    assert corrected_p(np.zeros((1, 10)), 1 / 9)[0] == 1


def test_holm_equals_statsmodels():
    p = np.random.default_rng(0).random(30) ** 4
    np.testing.assert_allclose(holm(p), multipletests(p, method="holm")[1])


def test_stability_is_the_mean_overlap():
    assert stability(np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0]])) == pytest.approx((1 + 2 / 3) / 3)


@pytest.mark.parametrize("tone", [0, 3])
def test_altered_copies_are_found_among_recordings_with_one_spectrum(tone):
    random = np.random.default_rng(0)
    long = scipy.signal.lfilter([1], [1, -0.9], random.standard_normal((400, 2100)))
    long += tone * np.sin(0.7 * np.arange(2100) + 6 * random.random((400, 1)))
    signals = long[:, :2048].copy()
    signals[1] = -1e-6 * signals[0] + 1e-4
    signals[3] = signals[2] + 0.05 * signals[2].std() * random.standard_normal(2048)
    signals[5] = long[4, 40:2088]
    rows = [row.tobytes() for row in sketches(signals[:, None].astype(np.float32))]
    names = [f"{number:03d}" for number in range(400)]
    found = duplicates(pd.DataFrame({"record": names, "_content": names, "_sketch": rows}))
    assert found == [("000", "001"), ("002", "003"), ("004", "005")]


def test_records_whose_beats_all_look_alike_are_no_duplicates():
    random = np.random.default_rng(0)
    beats = np.cumsum(random.normal(size=256)) + 0.01 * random.normal(size=(40, 1, 256))
    windows = np.tile(random.normal(size=(20, 1, 256)), (2, 1, 1))
    rows = [row.tobytes() for row in sketches(np.vstack([beats, windows]).astype(np.float32))]
    names = np.repeat(["heart", "other heart", "noise", "noise again"], 20)
    table = pd.DataFrame({"record": names, "_content": names, "_sketch": rows})
    assert duplicates(table) == [("noise", "noise again")]
    assert ("heart", "other heart") in duplicates(table[::20])
