"""Precomputation and the three objectives: precision, recall and latency dissimilarity."""

import sys
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from delagd.detection.bitsets import Matches, at_least, unpack
from delagd.detection.paper.thresholds import RARE_SHARE
from delagd.detection.problem import Problem
from delagd.model.table import Floats


class Gene(NamedTuple):
    """A predicate, as places among its column's thresholds."""

    column: int
    low: int
    high: int


Chromosome = tuple[Gene, ...]
PatternSet = tuple[Chromosome, ...]

# The paper's infinite dissimilarity would make crowding distances NaN.
WORST = (0.0, 0.0, -sys.float_info.max / 8)


class Evaluator:
    def __init__(self, problem: Problem, thresholds: Sequence[Floats]) -> None:
        self._problem = problem
        self._checks = [
            at_least(values, problem.violating, cuts) for values, cuts in zip(problem.columns, thresholds, strict=True)
        ]
        self._latencies = (problem.latency[problem.violating], problem.latency[~problem.violating])
        self._cluster = lru_cache(maxsize=1024)(self._measure)

    def objectives(self, patterns: PatternSet) -> tuple[float, float, float]:
        """Precision, recall and the negative of dissimilarity."""
        clusters = [self._cluster(pattern) for pattern in patterns]
        if any(dissimilarity is None for _, dissimilarity in clusters):
            return WORST
        hits, false_alarms = reduce(or_, (matches for matches, _ in clusters)).counts()
        precision = hits / (hits + false_alarms * self._problem.healthy_weight)
        return precision, hits / self._problem.violations, -sum(dissimilarity or 0.0 for _, dissimilarity in clusters)

    def _measure(self, pattern: Chromosome) -> tuple[Matches, float | None]:
        """A pattern's requests and their dissimilarity, which is None if its recall is under the floor."""
        matches = reduce(and_, (self._checks[c][low].without(self._checks[c][high]) for c, low, high in pattern))
        if matches.counts()[0] <= RARE_SHARE * self._problem.violations:
            return matches, None
        sides = [latency[unpack(bits, len(latency))] for latency, bits in zip(self._latencies, matches, strict=True)]
        latency = np.concatenate(sides)
        weights = np.repeat([1.0, self._problem.healthy_weight], [len(side) for side in sides])
        return matches, float(weights @ (latency - np.average(latency, weights=weights)) ** 2)
