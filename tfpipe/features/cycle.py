"""A beat's picture over one cardiac cycle, so that systole and diastole lie alike at any heart rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfpipe.core.arrays import Array


@dataclass(frozen=True)
class CycleStretch:
    """For beats that last `seconds`, from `before` their mark."""

    pictures: Sequence[tuple[slice, int]]
    """Where the flat features hold rows that run over time, and the cells in a row."""
    seconds: float
    before: float

    def __call__(self, features: Array, cycles: Array) -> Array:
        """`features` (n, d) with each row stretched to the beat's `cycles` (n,) seconds, less its mean."""
        result = features.copy()
        for place, cells in self.pictures:
            rows, mark = (
                features[:, place].reshape(len(features), -1, cells),
                self.before / self.seconds * cells,
            )
            at = mark + (np.arange(cells) + 0.5 - mark) * cycles[:, None] / self.seconds - 0.5
            shares = np.maximum(1 - np.abs(np.clip(at, 0, cells - 1)[:, None] - np.arange(cells)[:, None]), 0)
            stretched = rows @ shares.astype(np.float32)
            result[:, place] = (stretched - stretched.mean(axis=2, keepdims=True)).reshape(len(features), -1)
        return result
