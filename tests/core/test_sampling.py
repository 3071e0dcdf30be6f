import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tfpipe.core.sampling import draw


@given(st.lists(st.integers(0, 300), min_size=2, max_size=6), st.integers(6, 500))
def test_a_draw_is_bounded_keeps_rare_classes_whole_and_stands_for_all(sizes, most):
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(-1, len(sizes) - 1), sizes))
    places, sample_weight = draw(labels, most)
    sizes, classes = np.array(sizes[1:]), len(sizes) - 1
    assert len(places) == min(most, sizes.sum())
    assert (np.diff(places) > 0).all()
    np.testing.assert_allclose(np.bincount(labels[places], sample_weight, classes), sizes)
    rare = sizes <= most // classes
    np.testing.assert_array_equal(np.bincount(labels[places], minlength=classes)[rare], sizes[rare])
