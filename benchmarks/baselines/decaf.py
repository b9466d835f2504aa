"""DeCaf (Bansal et al., 2019): rules read from a random forest that predicts violations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.tree import DecisionTreeClassifier

from delagd.model.table import Floats, Mask

TREES = 50
FEATURE_SHARE = 0.6
LEAF_SHARE_OF_VIOLATIONS = 0.05
RULES_KEPT = 10


class Rule(NamedTuple):
    """The side of a split that violates more, within the splits that lead to it."""

    score: float
    split: tuple[int, float]
    tree: DecisionTreeClassifier
    node: int


def fit_forest(matrix: Floats, violating: Mask, seed: int) -> RandomForestClassifier:
    """`matrix` has a row a request and a column an RPC. Runs on one core."""
    leaf = max(1, int(LEAF_SHARE_OF_VIOLATIONS * np.count_nonzero(violating)))
    forest = RandomForestClassifier(TREES, max_features=FEATURE_SHARE, min_samples_leaf=leaf, random_state=seed)
    return forest.fit(matrix, violating)


def decaf(matrix: Floats, violating: Mask, seed: int) -> list[Mask]:
    """The requests of the best rules of all trees, best first. Of rules that end in the same split, the best stays."""
    rules = [rule for tree in fit_forest(matrix, violating, seed).estimators_ for rule in _rules(tree)]
    best: dict[tuple[int, float], Rule] = {}
    for rule in sorted(rules, key=lambda rule: -rule.score):
        best.setdefault(rule.split, rule)
    kept = list(best.values())[:RULES_KEPT]
    return [rule.tree.decision_path(matrix)[:, rule.node].toarray().ravel().astype(bool) for rule in kept]


def _rules(tree: DecisionTreeClassifier) -> Iterator[Rule]:
    nodes = tree.tree_
    violation_rate = nodes.value[:, 0, -1]
    for parent in np.flatnonzero(nodes.children_left >= 0):
        children = nodes.children_left[parent], nodes.children_right[parent]
        better, worse = sorted(children, key=violation_rate.__getitem__)
        excess_violations = nodes.weighted_n_node_samples[worse] * (violation_rate[worse] - violation_rate[better])
        yield Rule(excess_violations, (nodes.feature[parent], nodes.threshold[parent]), tree, worse)
