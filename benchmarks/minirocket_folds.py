"""MiniRocket's side of default_vs_minirocket.py. It runs in .venv-aeon, and knows nothing of tfpipe.

    python minirocket_folds.py JOB.npz RESULT.npz

The job holds `signals` (segment, channel, sample), `labels`, `tested` (split, segment) and the settings.
The result holds each segment's out-of-fold `scores`, and the `seconds` that fitting and predicting took.
"""

import sys
import time

import numpy as np
import scipy.linalg
from aeon.transformations.collection.convolution_based import MiniRocket
from numpy.typing import NDArray
from sklearn.linear_model import RidgeClassifierCV
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

Array = NDArray[np.generic]
ALPHAS = np.logspace(-3, 3, 10)
"""Those of aeon's MiniRocketClassifier."""


def stock_ridge(known: Array, labels: Array, unseen: Array, class_weight: str | None) -> Array:
    """Margins (unseen, class) of the classifier that aeon's MiniRocketClassifier uses."""
    margins = (
        RidgeClassifierCV(ALPHAS, class_weight=class_weight).fit(known, labels).decision_function(unseen)
    )
    return np.column_stack([-margins, margins]) if margins.ndim == 1 else margins


def quick_ridge(known: Array, labels: Array, unseen: Array, class_weight: str | None) -> Array:
    """The same model and leave-one-out choice of alpha, with one rotation of the features for all alphas.

    With more segments than features, scikit-learn takes several times as long as MiniRocket itself.
    """
    if len(known) <= known.shape[1]:
        return stock_ridge(known, labels, unseen, class_weight)
    weights = compute_sample_weight(class_weight, labels)
    targets, root = 2 * np.eye(labels.max() + 1)[labels] - 1, np.sqrt(weights[:, None], dtype=np.float32)
    centre, bias = np.average(known, 0, weights).astype(np.float32), np.average(targets, 0, weights)
    known, targets = (known - centre) * root, ((targets - bias) * root).astype(np.float32)
    sizes, axes = scipy.linalg.eigh(known.T @ known, driver="evd")
    rotated = known @ axes
    inverses = (1 / (np.maximum(sizes, 0)[:, None] + ALPHAS)).astype(np.float32)
    coefficients = inverses[:, :, None] * (rotated.T @ targets)[:, None]
    residuals = targets[:, None] - np.tensordot(rotated, coefficients, 1)
    leverage = np.square(rotated) @ inverses + (weights / weights.sum())[:, None]
    best = np.square(residuals / (1 - leverage[:, :, None])).sum(axis=(0, 2)).argmin()
    return (unseen - centre) @ (axes @ coefficients[:, best]) + bias


def main(job_path: str, result_path: str) -> None:
    job = dict(np.load(job_path))
    signals, labels = job["signals"], job["labels"]
    ridge = stock_ridge if job["stock"] else quick_ridge
    MiniRocket(84).fit_transform(signals[:4])  # compiling is not timed
    scores, start = np.zeros((len(labels), labels.max() + 1)), time.perf_counter()
    for tested in job["tested"]:
        rocket = MiniRocket(int(job["kernels"]), n_jobs=int(job["cores"]), random_state=int(job["seed"]))
        scaler = StandardScaler(with_mean=False)
        known = scaler.fit_transform(rocket.fit_transform(signals[~tested]))
        unseen = scaler.transform(rocket.transform(signals[tested]))
        scores[tested] = ridge(known, labels[~tested], unseen, "balanced" if job["balanced"] else None)
    np.savez(result_path, scores=scores, seconds=time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
