"""Thresholds for a metric, as offsets: the class with the highest log probability plus offset is called."""

import numpy as np
from scipy.sparse import csr_array

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw
from tfpipe.decide.rates import rates

MOST_SEARCHED = 4000
SHIFTS = np.linspace(-2, 2, 11)
GROUPS = 40
"""More subjects than this are left out in groups, for a standard error."""
CAUTION = 2
"""Standard errors by which a gain must pass 0, since the best of many tries is taken."""
SHARPNESS = 4
"""The search shares each call out among the classes near the top, so that no single segment sways it."""


def called(probabilities: Array, offsets: Array | None) -> Array:
    return np.asarray((probabilities if offsets is None else probabilities * np.exp(offsets)).argmax(axis=1))


def balancing(labels: Array, classes: int) -> Array:
    """The offsets that make up for the classes' sizes."""
    sizes = np.bincount(labels[labels >= 0], minlength=classes)
    return np.asarray(np.log(sizes.max() / np.where(sizes, sizes, sizes.max())))


def fit_offsets(metric: str, probabilities: Array, labels: Array, subjects: Array, start: Array) -> Array:
    """For calibrated `probabilities` (n, class). Accuracy and balanced accuracy need no search.

    The search leaves `start` for the largest gain less CAUTION standard errors over `subjects` (n,).
    """
    classes = probabilities.shape[1]
    if metric in ("balanced_accuracy", "roc_auc"):
        return balancing(labels, classes)
    if metric == "accuracy":
        return np.zeros(classes)
    rows, stands_for = draw(labels, MOST_SEARCHED)
    group = np.unique(subjects[rows], return_inverse=True)[1] % GROUPS
    groups, sharp = group.max() + 1, probabilities[rows].T ** SHARPNESS
    cells = csr_array(
        (stands_for, (group * classes + labels[rows], np.arange(len(rows)))), (groups * classes, len(rows))
    )

    def merits(offsets: Array) -> Array:
        """Of all, and then without each group."""
        shares = sharp * np.exp(SHARPNESS * (offsets - offsets.max()))[:, None]
        counts = (cells @ (shares / shares.sum(axis=0)).T).reshape(groups, classes, classes)
        return np.nan_to_num(rates(counts.sum(axis=0) - np.r_[0 * counts[:1], counts])[metric])

    def sure_gain(offsets: Array) -> float:
        gain = merits(offsets) - before
        return float(
            gain[0]
            - CAUTION * np.sqrt((groups - 1) * gain[1:].var())
            - 1e-4 * np.square(offsets - start).sum()
        )

    before = merits(start)
    best = max((start, np.zeros(classes)), key=sure_gain)
    for scale in (1, 0.4):
        for label in np.argsort(np.bincount(labels[labels >= 0], minlength=classes))[
            : 1 if classes == 2 else None
        ]:
            best = max(best + scale * SHIFTS[:, None] * np.eye(classes)[label], key=sure_gain)
    return best
