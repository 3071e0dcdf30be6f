"""The names of methods and their parts in plain words, for the report."""

from collections.abc import Mapping, Sequence

from tfpipe.features.pooling import POOLINGS
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.study import Method
from tfpipe.tfr import KINDS
from tfpipe.tfr.cohen import distribution

_KINDS = {
    "stft": "spectrogram",
    "multitaper": "multitaper spectrogram",
    "psd": "Welch spectrum",
    "cwt": "Morlet scalogram",
    "signal": "waveform",
    "coupling": "coupling of bands",
    "rhythm": "heart rhythm",
    "median_beat": "median beat",
    "median_beat_cwt": "median beat's scalogram",
    "dwt": "discrete wavelet transform",
    "tar": "time-varying AR spectrum",
    "tarma": "time-varying ARMA spectrum",
    "reassigned": "reassigned spectrogram",
    "synchrosqueezed": "synchrosqueezed scalogram",
    "centroids": "spectral centroids",
}
_POOLINGS = {
    "profile": "spectral profile",
    "time_course": "time course",
    "profile_and_time_course": "spectral profile and time course",
    "contrasts": "absolute and relative spectrum",
    "quantiles": "quantiles of band power",
    "envelope": "spectrum and band envelopes",
    "scattering": "scattering coefficients",
    "lines": "narrow spectral lines",
    "covariance": "covariance between channels",
    "covariance_matrices": "covariance between channels",
}
_UNCAPITALISED = ("pseudo", "smoothed", "generalized", "rectangular", "reduced", "interference")
"""In the name of a distribution, all other words are people's names."""
_CONTEXTS = {
    "relative": "relative to the recording",
    "baseline": "with the recording's median",
    "deviation": "with the distance from the recording's median",
    "nearby": "with neighbouring segments",
    "intervals": "with beat intervals",
}


def joined(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def kind_name(kind: str) -> str:
    if kind in _KINDS:
        return _KINDS[kind]
    if KINDS[kind].build is not distribution:
        return kind.replace("_", " ")
    words = [word if word in _UNCAPITALISED else word.title() for word in kind.split("_")]
    return "".join(word + ("-" if word.istitle() else " ") for word in words)[:-1] + " distribution"


def pooling_name(pooling: str) -> str:
    return _POOLINGS.get(pooling, POOLINGS[pooling].summary)


def classifier_name(classifier: str) -> str:
    return "kernel ridge regression" if classifier == "kernel_ridge" else CLASSIFIERS[classifier].summary


def _plain_name(method: Method, kinds: Mapping[str, str]) -> str:
    sources = [kinds[name] for name in method.representations]
    source = joined([kind_name(kind) for kind in sources]) if len(sources) < 4 else "representations together"
    if method.pooling:
        source = f"{pooling_name(method.pooling)} of the {source}"
    details = [_CONTEXTS[name] for name in method.contexts if name in _CONTEXTS]
    if method.across_channels:
        details.append("over any channel")
    if method.per_cycle:
        details.append("by phase of the heart cycle")
    if method.part != "whole":
        details.append(f"{method.part} part")
    if not method.keeps_all:
        details.append(f"the best {method.keep:.0%} by {MEASURES[method.relevance].summary}")
    if method.projection == "tangent":
        details.append("in the tangent space")
    elif method.projection != "none":
        details.append(f"reduced by {REDUCERS[method.projection].summary}")
    name = ", ".join([f"{classifier_name(method.classifier)} on the {source}", *details])
    return name[0].upper() + name[1:]


def plain_names(methods: Sequence[Method], kinds: Mapping[str, str]) -> dict[str, str]:
    """By each method's `describe()`. Methods that would share a name also get the keys that differ."""
    by_name: dict[str, list[Method]] = {}
    for method in methods:
        by_name.setdefault(_plain_name(method, kinds), []).append(method)
    names = {}
    for name, group in by_name.items():
        keys = [key for key in group[0].used if len({repr(method.used.get(key)) for method in group}) > 1]
        for method in group:
            details = ", ".join(f"{key.replace('_', ' ')} {method.used.get(key)}" for key in keys)
            names[method.describe()] = f"{name} ({details})" if details else name
    return names
