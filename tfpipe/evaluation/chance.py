"""What the procedure of a study can score without the signal."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.evaluation.design import Design
from tfpipe.learn.decide.rates import OVERALL, rates, roc_auc


def chance_scores(design: Design) -> dict[str, float]:
    """For each metric, the best that guessing does.

    A subject's own model also knows which classes that subject mostly has, and may guess from those.
    """
    classes = len(design.classes)
    tested = np.zeros((len(design.foldings), classes))
    trained = np.zeros_like(tested)
    for split in design.splits:
        tested[split.folding] += design.sizes_among(design.tested(split))
        if design.within_subjects:
            trained[split.folding] += design.sizes_among(design.foldings[split.folding].rows(split.training))
    total = tested.sum(axis=0, keepdims=True)
    guesses = _guesses(total, total)
    area = 0.5
    if design.within_subjects:
        guesses += _guesses(tested, trained)
        subject, truth = np.nonzero(tested)
        area = np.fmax(area, roc_auc(truth, _shares(trained)[subject].round(9), tested[subject, truth]))
    scores = rates(np.array(guesses))
    best = {name: float(np.nan_to_num(scores[name]).max().round(12)) for name in OVERALL}
    return best | {"roc_auc": float(area)}


def _shares(counts: Array) -> Array:
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _guesses(tested: Array, known: Array) -> list[Array]:
    """The expected confusion matrices of three ways to guess, from counts (subject, class).

    They name the commonest class; the class that is commonest beside its overall share; and any class, as
    often as it occurs.
    """
    shares = _shares(known)
    one_class = np.eye(known.shape[1])
    beside_overall = shares / np.maximum(known.sum(axis=0), 1)
    calls = (one_class[shares.argmax(axis=1)], one_class[beside_overall.argmax(axis=1)], shares)
    return [tested.T @ each for each in calls]
