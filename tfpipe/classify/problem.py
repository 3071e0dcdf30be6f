"""What a classifier is given, and what it leaves."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from pydantic import Field

from tfpipe.arrays import Array
from tfpipe.settings import Settings

T = TypeVar("T")
State = dict[str, Array]
"""A fitted classifier. It is arrays alone, so that a saved model needs no pickle."""


class ClassifierOptions(Settings):
    neighbors: int = Field(default=3, ge=1)
    c: float = Field(default=1.0, gt=0)
    alpha: float | None = Field(default=None, gt=0)
    gamma: float = Field(default=1.0, gt=0)
    emphasis: float = Field(default=1.0, ge=0, le=4)
    landmarks: int = Field(default=2000, ge=2)
    hidden: int | None = Field(default=None, ge=1)
    trees: int = Field(default=100, ge=1)
    pruning: float = Field(default=0.01, ge=0)
    p_enter: float = Field(default=0.05, gt=0, lt=1)
    p_remove: float = Field(default=0.1, gt=0, le=1)
    max_features: int = Field(default=20, ge=1)
    class_weight: Literal["none", "balanced"] = "none"
    standardize: bool | None = None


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
class Problem:
    """`features` (n, d); `labels` (n,) from 0 to `classes` - 1, all present; `weights` (n,) with mean 1."""

    features: Array
    labels: Array
    classes: int
    weights: Array
    options: ClassifierOptions
    memo: Memo
