"""A fitted model, for signals in memory."""

import os
import warnings
from collections.abc import Callable
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from tfpipe.api.arguments import segments_of
from tfpipe.api.recordings import prepare
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.formats.entries import LabelType
from tfpipe.io.folder import folder_and_name
from tfpipe.learn.decide.rates import called
from tfpipe.model import file
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scored, Scorer
from tfpipe.workflow.options import PathLike
from tfpipe.workflow.predict.explaining import class_number, explain_segment
from tfpipe.workflow.predict.scoring import doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

READ_LABEL: dict[LabelType, Callable[[str], Any]] = {
    "str": str,
    "int": int,
    "float": float,
    "bool": "True".__eq__,
}


class FittedModel:
    """A model that `compare` or `run` has fitted. `load_model` reads one from its file.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels, in the order of the columns of `predict_proba`.
    channels : list of str
        The channels that it reads.
    sample_rate : float
        The rate at which it works, in Hz.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(20, 2, 128))  # simulated
    >>> y = np.repeat([0, 1], 10)
    >>> X[y == 1] *= 3
    >>> model = tfpipe.compare(X, y, sample_rate=64, methods={"reducer": "spectrum"}).model
    >>> model.predict(X[[0, -1]])
    array([0, 1])
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        read = READ_LABEL[model.usage.label_type]
        self.classes_ = np.array([read(name) for name in model.classes])
        self.channels = list(model.layout.channels)
        self.sample_rate = model.layout.sample_rate

    def __repr__(self) -> str:
        return f"FittedModel({', '.join(self._model.classes)}; {self._model.layout.describe()})"

    def _repr_html_(self) -> str:
        return (
            f"<p>A model of the classes <b>{escape(', '.join(self._model.classes))}</b>, for "
            f"{escape(self._model.layout.describe())}.</p>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _decoded, (file.encode_model(self._model),)

    def save(self, path: PathLike) -> None:
        """Write the model to a file, for `load_model` and `tfpipe predict`.

        Parameters
        ----------
        path : path
            Such as "model.tfpipe".
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path is {path!r}. Give a path, such as 'model.tfpipe'.")
        folder, name = folder_and_name(path)
        folder.write(name, file.encode_model(self._model))

    def predict(
        self,
        X: Any,
        sample_rate: float | None = None,
        *,
        subjects: Any = None,
        records: Any = None,
        sites: Any = None,
    ) -> Array:
        """The label of each segment.

        Parameters
        ----------
        X : array, DataArray, MNE Epochs, MNE Raw or DataFrame
            Segments (segment, channel, sample), as long as those of training. A Raw or a DataFrame is one
            recording, which is cut as in training. Channels are matched by name where X has names, and
            otherwise by position.
        sample_rate : float, optional
            In Hz. By default X's own, or else that of training.
        subjects, records : array-like, optional
            Whose each segment is, and from which recording. A model with context takes the segments that
            share both for the consecutive ones of a recording. By default that is all of X.
        sites : array-like or str, optional
            Where each segment is from, for a model that harmonises. By default X is of one new site.

        Returns
        -------
        numpy.ndarray
            (segment,). The label need not have the highest probability, as thresholds suit the study's
            metric.
        """
        scores = self.predict_proba(X, sample_rate, subjects=subjects, records=records, sites=sites)
        return np.asarray(self.classes_[called(scores, self._model.decision.offsets.get("segment"))])

    def predict_proba(
        self,
        X: Any,
        sample_rate: float | None = None,
        *,
        subjects: Any = None,
        records: Any = None,
        sites: Any = None,
    ) -> Array:
        """The probability of each class for each segment.

        Parameters
        ----------
        X : array, DataArray, MNE Epochs, MNE Raw or DataFrame
            As for `predict`.
        sample_rate : float, optional
            As for `predict`.
        subjects, records, sites : array-like, optional
            As for `predict`.

        Returns
        -------
        numpy.ndarray
            (segment, class), in the order of `classes_`.
        """
        if isinstance(X, str | os.PathLike):
            raise InputError("X is a path. To score files, use tfpipe.predict(model_file, paths).")
        prepared = prepare(
            self._model, segments_of(X, sample_rate), subjects=subjects, records=records, sites=sites
        )
        model = prepared.model
        results: list[Scored | str] = []
        with Scorer(model) as scorer:
            for group in prepared.groups:
                results += scorer.score({str(n): each.batches for n, each in enumerate(group)}).values()
        scores = []
        texts = list(prepared.warnings)
        for scored in results:
            if isinstance(scored, str):
                raise InputError(f"X cannot be scored. {scored}")
            scores.append(scored.scores)
            if lost := [
                f"{n} ({why})" for why, n in scored.dropped.items() if not why.startswith("unfinished")
            ]:
                texts.append(f"Segments were dropped, so later ones have moved up: {', '.join(lost)}.")
            texts += doubts(model, {"X": scored})[2]
        for text in dict.fromkeys(texts):
            warnings.warn(text, stacklevel=2)
        rows = [each.rows for group in prepared.groups for each in group if each.rows is not None]
        return np.concatenate(scores, dtype=float)[np.argsort(np.concatenate(rows)) if rows else ...]

    def explain(
        self,
        X: Any,
        segment: int = 0,
        label: Any = None,
        sample_rate: float | None = None,
        *,
        subjects: Any = None,
        records: Any = None,
        sites: Any = None,
    ) -> "Explanation":
        """What the model uses in one segment, by channel, band, time and family of features.

        Parameters
        ----------
        X : array, DataArray, MNE Epochs, MNE Raw or DataFrame
            As for `predict`.
        segment : int, default 0
            Its index among the results of `predict`.
        label : optional
            The class to explain. By default the one that the model calls.
        sample_rate : float, optional
            As for `predict`.
        subjects, records, sites : array-like, optional
            As for `predict`.

        Returns
        -------
        Explanation
            With `table` and `plot`.
        """
        whose = {"subjects": subjects, "records": records, "sites": sites}
        called_labels = self.predict(X, sample_rate, **whose)
        if not isinstance(segment, Integral) or not 0 <= segment < len(called_labels):
            raise InputError(
                f"segment is {segment!r}. Give a whole number from 0 to {len(called_labels) - 1}."
            )
        number = class_number(self._model, called_labels[segment] if label is None else label)
        prepared = prepare(self._model, segments_of(X, sample_rate), **whose)
        group, recording = next(
            (group, each)
            for group in prepared.groups
            for each in group
            if each.rows is None or segment in each.rows
        )
        index = segment if recording.rows is None else recording.rows.tolist().index(segment)
        batches = [recording.batches, *(each.batches for each in group if each is not recording)]
        return Explanation(explain_segment(prepared.model, batches, index, number))


class Explanation:
    """What a model used for one prediction. `FittedModel.explain` gives it.

    Attributes
    ----------
    table : pandas.DataFrame
        As importance.csv: the `share` of each `item`, `by` channel, band, time and family.
    log_odds : float
        By how much more this segment speaks for the class than a typical one does.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(20, 2, 128))  # simulated
    >>> X[10:, 1] *= 3
    >>> method = {"reducer": "spectrum", "classifier": "ridge"}
    >>> model = tfpipe.compare(X, np.repeat([0, 1], 10), sample_rate=64, methods=method).model
    >>> table = model.explain(X, segment=19).table.query("by == 'channel'")
    >>> table.nlargest(1, "share")["item"].tolist()
    ['ch2']
    """

    def __init__(self, importance: Importance) -> None:
        self._importance = importance
        self.table = importance.table()
        self.log_odds = importance.total

    def _repr_html_(self) -> str:
        return str(self.table.to_html(index=False, float_format="{:.2f}".format))

    def plot(self) -> "Figure":
        """Draw the shares on the time-frequency plane, on the scalp and as bars.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it.
        """
        from tfpipe.report.figures.importance import importance_figure

        return importance_figure(self._importance)


def _decoded(content: bytes) -> FittedModel:
    return FittedModel(file.decode_model(content, "the model"))


def load_model(path: PathLike) -> FittedModel:
    """Read a saved model, to score signals in memory. A model's file holds no code.

    Parameters
    ----------
    path : path
        A model.tfpipe that `run` or `FittedModel.save` wrote.

    Returns
    -------
    FittedModel
        With `predict` and `predict_proba`.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> X = np.random.default_rng(0).normal(size=(20, 2, 128))  # simulated
    >>> y = np.repeat(["calm", "loud"], 10)
    >>> X[10:] *= 3
    >>> tfpipe.compare(X, y, sample_rate=64, methods={"reducer": "spectrum"}).model.save("model.tfpipe")
    >>> tfpipe.load_model("model.tfpipe").predict(X[-1:]).tolist()
    ['loud']
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}. Give the path of a model.tfpipe.")
    model = file.load_model(path)
    for text in model.warnings:
        warnings.warn(text, stacklevel=2)
    return FittedModel(model)
