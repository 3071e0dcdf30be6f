"""One pruned entropy tree (a stand-in for C4.5), and boosted trees, as flat tables of nodes."""

import numpy as np
from pydantic import Field
from scipy.special import softmax

from tfpipe.classify.problem import Fitted, Memo, Problem
from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings


class TreeOptions(Settings):
    pruning: float = Field(default=0.01, ge=0)


class BoostingOptions(Settings):
    trees: int = Field(default=100, ge=1)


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


def fit_boosted(problem: Problem[BoostingOptions]) -> Fitted:
    from sklearn.ensemble import HistGradientBoostingClassifier

    model = HistGradientBoostingClassifier(
        max_iter=problem.options.trees,
        min_samples_leaf=min(20, max(1, len(problem.labels) // 20)),
        max_bins=63,
        early_stopping=False,
        random_state=0,
    )
    model.fit(problem.features, problem.labels, None if (problem.weights == 1).all() else problem.weights)
    # scikit-learn has no public view of these trees; a test holds our scores to its predict_proba.
    trees = [(column, tree.nodes) for step in model._predictors for column, tree in enumerate(step)]
    sizes = [len(nodes) for _, nodes in trees]
    roots, nodes = np.cumsum([0, *sizes[:-1]]), np.concatenate([nodes for _, nodes in trees])
    columns = np.eye(problem.classes)[1:] if problem.classes == 2 else np.eye(problem.classes)
    children = np.column_stack([nodes["left"], nodes["right"]]) + np.repeat(roots, sizes)[:, None]
    return {
        "roots": roots,
        "feature": nodes["feature_idx"].astype(int),
        "threshold": nodes["num_threshold"].copy(),
        "children": np.where(nodes["is_leaf"][:, None], -1, children),
        "value": nodes["value"][:, None] * columns[np.repeat([column for column, _ in trees], sizes)],
        "bias": model._baseline_prediction.ravel() @ columns,
    }


def sum_leaves(fitted: Fitted, features: Array, memo: Memo) -> Array:
    node = np.tile(fitted["roots"], (len(features), 1))
    while len((inner := np.nonzero(fitted["children"][node, 0] >= 0))[0]):
        at = node[inner]
        right = features[inner[0], fitted["feature"][at]] > fitted["threshold"][at]
        node[inner] = fitted["children"][at, right.astype(int)]
    total: Array = fitted["value"][node].sum(axis=1)
    return total


def score_boosted(fitted: Fitted, features: Array, memo: Memo) -> Array:
    scores: Array = softmax(sum_leaves(fitted, features, memo) + fitted["bias"], axis=1)
    return scores
