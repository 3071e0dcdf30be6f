"""What a method sees of the stored cubes. Training and prediction both go through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.scale import rescale
from tfpipe.features.pooling import pool
from tfpipe.study import Inputs


@dataclass(frozen=True)
class MethodInput:
    """One representation, weighted for the stationary split if need be, and then scaled or pooled."""

    inputs: Inputs
    frequency: Array
    quantity: str
    weights: Array | None = None
    """(channel, frequency): the share of the power that this part takes."""

    def scaled(self, block: Array, band_range: slice = slice(None), out: Array | None = None) -> Array:
        """From stored bands (n, band, time)."""
        return rescale(self._weighted(block, band_range), self.inputs.scale, self.quantity, out)

    def __call__(self, cubes: Array) -> Array:
        """From stored cubes (n, channel, frequency, time): the same shape, or (n, d) when pooled."""
        block = cubes.reshape(len(cubes), -1, cubes.shape[-1])
        if self.inputs.pooling is None:
            return self.scaled(block).reshape(cubes.shape)
        weighted = self._weighted(block, slice(None)).reshape(cubes.shape)
        return pool(self.inputs.pooling, self.inputs.scale, self.frequency, self.quantity, weighted)

    def _weighted(self, block: Array, band_range: slice) -> Array:
        if self.weights is None:
            return block
        factor = self.weights.reshape(-1, 1)[band_range].astype(np.float32)
        weighted: Array = block * (np.sqrt(factor) if self.quantity == "amplitude" else factor)
        return weighted


def look(inputs: Mapping[str, MethodInput], cubes: Mapping[str, Array]) -> Array:
    """The input (n, channel, frequency, time) of a method's projection, from its representations' cubes."""
    return joined([method_input(cubes[name]) for name, method_input in inputs.items()])


def joined(seen: Sequence[Array]) -> Array:
    """Pooled features side by side, as bands of one instant; or the one cube as it is."""
    return np.hstack(seen)[:, None, :, None] if seen[0].ndim == 2 else seen[0]
