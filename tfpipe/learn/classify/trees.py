"""One pruned entropy tree (a stand-in for C4.5), and boosted trees, as flat tables of nodes."""

from dataclasses import replace
from typing import Any

import numba
import numpy as np
from pydantic import Field
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.sampling import evenly
from tfpipe.core.settings import Settings
from tfpipe.learn.classify.problem import Fitted, Memo, Problem, correlation_ratios

BINS = 31
"""Of each feature, in boosting."""
BINNED_SEGMENTS = 2000
QUANTILES_PER_BIN = 4


class TreeOptions(Settings):
    pruning: float = Field(default=0.01, ge=0)


class BoostingOptions(Settings):
    trees: int = Field(default=100, ge=1)
    leaves: int = Field(default=31, ge=2, le=4096)
    learning_rate: float = Field(default=0.1, gt=0, le=1)
    feature_share: float = Field(default=1.0, gt=0, le=1)
    most_features: int | None = Field(default=None, ge=1)


def fit_tree(problem: Problem[TreeOptions]) -> Fitted:
    from sklearn.tree import DecisionTreeClassifier

    model = DecisionTreeClassifier(
        criterion="entropy", min_samples_leaf=2, ccp_alpha=problem.options.pruning, random_state=0
    )
    tree = model.fit(problem.features, problem.labels, problem.weights).tree_
    return {
        "roots": np.zeros(1, int),
        "feature": tree.feature.copy(),
        "threshold": tree.threshold.copy(),
        "children": np.column_stack([tree.children_left, tree.children_right]),
        "value": tree.value[:, 0].copy(),
    }


def train_booster(problem: Problem[BoostingOptions]) -> Any:
    """LightGBM's model, on one thread and with a fixed seed."""
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            f"LightGBM cannot be loaded ({error}). Install the OpenMP runtime: libgomp1, or libomp on macOS."
        ) from None

    options = problem.options
    binary = problem.classes == 2
    parameters = {
        "objective": "binary" if binary else "multiclass",
        "num_class": 1 if binary else problem.classes,
        "num_leaves": options.leaves,
        "learning_rate": options.learning_rate,
        "feature_fraction": options.feature_share,
        "min_data_in_leaf": min(20, max(1, len(problem.labels) // 20)),
        "lambda_l2": 1.0,
        "max_bin": BINS,
        "min_data_in_bin": 1,
        "feature_pre_filter": False,
        "enable_bundle": False,
        "use_missing": False,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": 1,
        "seed": 0,
        "verbosity": -1,
    }
    bins = lightgbm.Dataset(_quantiles(problem.features), params=parameters)
    table = lightgbm.Dataset(problem.features, problem.labels, weight=problem.weights, reference=bins)
    return lightgbm.train(parameters, table, options.trees)


def _quantiles(features: Array) -> Array:
    """A few rows from which LightGBM finds the bins of `features` (n, d). NumPy sorts far faster than it."""
    ordered = features[evenly(len(features), BINNED_SEGMENTS)].T.copy()
    ordered.sort()
    ranks = np.linspace(0, ordered.shape[1] - 1, min(ordered.shape[1], QUANTILES_PER_BIN * BINS))
    return np.ascontiguousarray(ordered[:, ranks.round().astype(int)].T)


def fit_boosted(problem: Problem[BoostingOptions]) -> Fitted:
    """The trees of LightGBM's public dump. For two classes it grows those of the second alone."""
    kept = np.arange(problem.features.shape[1])
    if (most := problem.options.most_features) and most < len(kept):
        ratios, _ = correlation_ratios(problem)
        kept = np.sort(np.argsort(-ratios, kind="stable")[:most])
        problem = replace(problem, features=problem.features.take(kept, axis=1))
    dump = train_booster(problem).dump_model()
    columns = np.eye(problem.classes)[1:] if problem.classes == 2 else np.eye(problem.classes)
    nodes = [(tree["tree_structure"], tree["tree_index"] % len(columns)) for tree in dump["tree_info"]]
    roots = np.arange(len(nodes))
    children = []
    for node, column in nodes:  # grows, until every node's children are in it
        inner = "split_feature" in node
        children.append((len(nodes), len(nodes) + 1) if inner else (-1, -1))
        nodes += [(node[side], column) for side in ("left_child", "right_child") if inner]
    return {
        "roots": roots,
        "feature": kept[[node.get("split_feature", 0) for node, _ in nodes]],
        "threshold": np.array([node.get("threshold", 0.0) for node, _ in nodes], float),
        "children": np.array(children),
        "value": np.array([node.get("leaf_value", 0.0) * columns[column] for node, column in nodes]),
        "bias": np.zeros(problem.classes),
    }


def sum_leaves(fitted: Fitted, features: Array, memo: Memo) -> Array:
    """(n, class): the values of the leaves that each segment reaches, summed over the trees."""
    roots, feature, children = (
        np.asarray(fitted[name], np.int64) for name in ("roots", "feature", "children")
    )
    table = np.ascontiguousarray(features, np.result_type(features, np.float32))
    total: Array = _sum_leaves(table, roots, feature, fitted["threshold"], children, fitted["value"])
    return total


@numba.njit(cache=True, nogil=True, boundscheck=True)
def _sum_leaves(
    table: Array, roots: Array, feature: Array, threshold: Array, children: Array, value: Array
) -> Array:
    """A child always comes after its parent, which also ends the walk through a damaged table."""
    total = np.zeros((len(table), value.shape[1]))
    for row in range(len(table)):
        for root in roots:
            node = root
            while children[node, 0] >= 0:
                child = children[node, 1 if table[row, feature[node]] > threshold[node] else 0]
                if child <= node:
                    break
                node = child
            for column in range(value.shape[1]):
                total[row, column] += value[node, column]
    return total


def score_boosted(fitted: Fitted, features: Array, memo: Memo) -> Array:
    scores: Array = softmax(sum_leaves(fitted, features, memo) + fitted["bias"], axis=1)
    return scores
