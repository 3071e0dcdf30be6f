"""What a classifier is given, and what it leaves."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings

T = TypeVar("T")
Fitted = dict[str, Any]
"""A fitted classifier: arrays alone, so that a saved model needs no pickle; or a user's "estimator"."""
OptionsType = TypeVar("OptionsType", bound=Settings)


@dataclass
class Memo:
    """Work that several classifiers of one training and one test table can share."""

    known: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.known:
            self.known[key] = compute()
        result: T = self.known[key]
        return result


@dataclass(frozen=True)
class Problem(Generic[OptionsType]):
    """`features` (n, d); `labels` (n,) from 0 to `classes` - 1, all present; `weights` (n,) with mean 1."""

    features: Array
    labels: Array
    classes: int
    weights: Array
    options: OptionsType
    memo: Memo
    subjects: Array | None = None
    """(n,) numbers. A classifier that validates on part of its training set leaves out whole subjects."""
