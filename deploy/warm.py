"""Fill numba's cache by computing every kind of representation once, so that no worker has to compile."""

import numpy as np

import tfpipe
from tfpipe.tfr import KINDS

if __name__ == "__main__":
    signal = np.random.default_rng(0).standard_normal(1024).astype(np.float32)
    for kind in KINDS:
        tfpipe.transform(signal, 128.0, kind)
