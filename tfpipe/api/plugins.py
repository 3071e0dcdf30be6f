"""Adding formats, representations, poolings, measures, reducers and classifiers. See docs/guides/plugins.md.

Call these in a program before it runs a study, or in the module that a package names in the entry-point
group `tfpipe.plugins`. A function's further parameters, and an estimator's, become keys of the study. Stored
results are computed again when the function changes (see `core/fingerprint.py`); raise `version` when a
global variable or function that it uses does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from tfpipe.core.adapters import UserOptions, estimator_options, function_options
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.fingerprint import estimator_fingerprint, function_fingerprint
from tfpipe.core.registry import ADOPTED_VERSION
from tfpipe.features.parts import Named, PoolingInput
from tfpipe.features.pooling import POOLINGS, Pooling, PoolingPart
from tfpipe.formats import FORMATS, Format
from tfpipe.formats.function import FunctionRecording
from tfpipe.learn.classify import CLASSIFIERS, Classifier
from tfpipe.learn.classify.problem import fit_estimator, score_estimator
from tfpipe.learn.reduce import REDUCERS, TRANSFORMERS, Reducer
from tfpipe.learn.relevance.measures import MEASURES, BandStatistics, Measure
from tfpipe.study.methods import MethodKeys
from tfpipe.tfr import KINDS, Kind
from tfpipe.tfr.registry import function_plan


def register_format(
    name: str, function: Callable[..., Any], suffixes: str | Sequence[str], *, version: int = 1
) -> None:
    """Add a file format.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    function : callable
        It gets the file, open for reading bytes, and returns `(samples, sample_rate, names, units)`: an array
        (channel, sample), the rate in Hz or None, and the channels' names and units. The last two are
        optional.
    suffixes : str or list of str
        The extensions of such files.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> def read_raw16(file):
    ...     return np.frombuffer(file.read(), "<i2"), 256
    >>> tfpipe.register_format("raw16", read_raw16, ".raw16")
    """
    suffixes = [suffixes] if isinstance(suffixes, str) else suffixes
    endings = tuple("." + suffix.lower().lstrip(".") for suffix in suffixes)
    options = function_options("format", name, function, 1, ())
    entry = Format(endings, partial(FunctionRecording, function), options=options)
    again = partial(register_format, name, function, endings, version=version)
    # A store's hash has only the format's keys that the study sets, so all its defaults count here.
    FORMATS.add(name, entry, _fingerprint(function, version), again)


def register_representation(
    name: str,
    function: Callable[..., Any],
    *,
    quantity: Literal["power", "amplitude", "other"] = "power",
    units: str = "unit^2/Hz",
    version: int = 1,
) -> None:
    """Add a kind of representation.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    function : callable
        `function(signal, sample_rate)` returns `(frequency, time, values)` for one signal. The axes are in Hz
        and seconds, and `values` is real, of shape (frequency, time).
    quantity : {"power", "amplitude", "other"}
        What the values are. No logarithm or root is taken of "other".
    units : str
        Of the values. "unit" stands for the signal's own.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import numpy as np, scipy.signal, tfpipe
    >>> def scipy_spectrogram(signal, sample_rate, window: int = 64):
    ...     return scipy.signal.spectrogram(signal, sample_rate, nperseg=window)
    >>> tfpipe.register_representation("scipy_spectrogram", scipy_spectrogram)
    >>> tfpipe.transform(np.arange(512), 128, "scipy_spectrogram", window=32).sizes["frequency"]
    17
    """
    if quantity not in ("power", "amplitude", "other"):
        raise InputError(f"quantity is '{quantity}'. Choose from: power, amplitude, other.")
    options = function_options("kind", name, function, 2, ["kind"])
    fingerprint = _fingerprint(function, version, options)
    build = partial(function_plan, function, units)
    entry = Kind(build, options, _summary(function), quantity, version=fingerprint)
    again = partial(register_representation, name, function, quantity=quantity, units=units, version=version)
    KINDS.add(name, entry, fingerprint, again)


def register_pooling(name: str, function: Callable[..., Any], *, version: int = 1) -> None:
    """Add a pooling, which turns each cube into a few features.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    function : callable
        `function(cubes, frequency)` gets (segment, channel, frequency, time) on the method's scale, and
        returns (segment, channel, feature) or (segment, feature). A segment's features must not depend on the
        others.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import tfpipe
    >>> def loudest(cubes, frequency):
    ...     return cubes.max(axis=-1)
    >>> tfpipe.register_pooling("loudest", loudest)
    """

    def pooled(cube: PoolingInput, options: UserOptions) -> Named:
        values = np.asarray(function(cube.levels.copy(), cube.axes.frequency, **options.arguments()))
        if values.ndim < 2 or len(values) != len(cube.values):
            raise InputError(
                f"The pooling '{name}' gave the shape {values.shape}. Return a row for each segment."
            )
        if values.shape[1] != len(cube.axes.channels):
            values = values.reshape(len(values), -1)
        features = values[0] if values.ndim == 2 else values[0, 0]
        return Named(values, [f"{name} {n + 1}" for n in range(features.size)])

    if name in REDUCERS:
        raise InputError(f"there is a reducer called '{name}'. Give the pooling another name.")
    options = function_options("pooling", name, function, 2, MethodKeys.model_fields)
    again = partial(register_pooling, name, function, version=version)
    fingerprint = _fingerprint(function, version, options)
    part = PoolingPart(name, pooled, has_options=True, version=fingerprint)
    POOLINGS.add(name, Pooling(_summary(function), (part,), options), fingerprint, again)


def register_measure(name: str, function: Callable[..., Any], *, version: int = 1) -> None:
    """Add a measure of relevance.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    function : callable
        `function(X, y)` scores each column of X by itself.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import tfpipe
    >>> from sklearn.feature_selection import f_classif
    >>> tfpipe.register_measure("anova", f_classif)
    """

    def maps(statistics: BandStatistics, options: UserOptions) -> Array:
        values = statistics.values()
        folding = statistics.folding
        relevance = []
        for rows in map(folding.rows, statistics.trainings):
            scores = function(values[rows], folding.labels[rows], **options.arguments())
            relevance.append(scores[0] if isinstance(scores, tuple) else scores)
        return np.asarray(np.nan_to_num(np.array(relevance, float)))

    options = function_options("measure", name, function, 2, MethodKeys.model_fields)
    again = partial(register_measure, name, function, version=version)
    entry = Measure(_summary(function), maps, options, gathers=True)
    MEASURES.add(name, entry, _fingerprint(function, version, options), again)


def register_reducer(name: str, transformer: Any, *, version: int = 1) -> None:
    """Add a scikit-learn transformer as a reducer of the kept points.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    transformer : estimator
        Its parameters become keys of the study.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import tfpipe
    >>> from sklearn.decomposition import FastICA
    >>> tfpipe.register_reducer("ica", FastICA(n_components=5))
    """
    _require(transformer, "transform", "transformer", "FastICA()")
    if name in POOLINGS:
        raise InputError(f"there is a pooling called '{name}'. Give the reducer another name.")
    options: Any = estimator_options("reducer", name, transformer, MethodKeys.model_fields)
    again = partial(register_reducer, name, options.template, version=version)
    entry = Reducer(_summary(transformer), TRANSFORMERS, options)
    REDUCERS.add(name, entry, _fingerprint(options.template, version), again)


def register_classifier(name: str, classifier: Any, *, version: int = 1) -> None:
    """Add a scikit-learn classifier, or a pipeline that ends in one.

    Parameters
    ----------
    name : str
        What a study calls it: small letters, digits and "_".
    classifier : estimator
        Its parameters become keys of the study.
    version : int
        Raise it when something that the function calls changes, so that stored results are computed again.

    Examples
    --------
    >>> import tfpipe
    >>> from sklearn.ensemble import ExtraTreesClassifier
    >>> tfpipe.register_classifier("forest", ExtraTreesClassifier())
    """
    _require(classifier, "predict", "classifier", "ExtraTreesClassifier()")
    options = estimator_options("classifier", name, classifier, MethodKeys.model_fields)
    again = partial(register_classifier, name, options.template, version=version)
    entry = Classifier(_summary(classifier), fit_estimator, score_estimator, options, standardize=False)
    CLASSIFIERS.add(name, entry, _fingerprint(options.template, version), again)


def _fingerprint(code: Any, version: int, options: type[UserOptions] | None = None) -> str:
    """Of a function or an estimator. A worker takes the client's."""
    if adopted := ADOPTED_VERSION.get():
        return adopted
    if hasattr(code, "get_params"):
        return estimator_fingerprint(code, version)
    return function_fingerprint(code, version, options.parameters.values() if options else ())


def _summary(code: Any) -> str:
    """The line that `tfpipe list` shows."""
    if hasattr(code, "get_params"):
        return type(code).__name__
    return str((code.__doc__ or getattr(code, "__name__", "")).strip().partition("\n")[0].rstrip("."))


def _require(estimator: Any, method: str, what: str, example: str) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, m) for m in ("get_params", "fit", method)):
        raise InputError(
            f"{estimator!r} is no scikit-learn {what}. Give one such as {example}, with the brackets."
        )
