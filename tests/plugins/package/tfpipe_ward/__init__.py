"""A plugin for the tests, with a format, a representation and a classifier of its own."""

import numpy as np
import scipy.signal
from sklearn.base import BaseEstimator, ClassifierMixin

import tfpipe


def read_ward(file, gain=1.0):
    """Two bytes for the rate, and then two for each sample."""
    values = np.frombuffer(file.read(), "<i2")
    return gain * values[1:], values[0], ["Cz"], "uV"


def coarse(signal, sample_rate, length=32):
    """SciPy's spectrogram."""
    return scipy.signal.spectrogram(signal, sample_rate, nperseg=length)


class NearestMean(ClassifierMixin, BaseEstimator):
    def __init__(self, power=2):
        self.power = power

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        self.means_ = np.array([X[y == label].mean(axis=0) for label in self.classes_])
        return self

    def predict(self, X):
        return self.classes_[(np.abs(X[:, None] - self.means_) ** self.power).sum(axis=2).argmin(axis=1)]


tfpipe.register_format("ward", read_ward, ".ward")
tfpipe.register_representation("coarse", coarse)
tfpipe.register_classifier("nearest_mean", NearestMean())
