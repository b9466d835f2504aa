"""Bounds the search's work: past some size, more rows only make trifles significant."""

from dataclasses import replace

import numpy as np

from delagd.detection.default import tuning
from delagd.detection.problem import LazyColumns, Problem


def thinned(problem: Problem) -> Problem:
    """A uniform sample, which is the same under every seed."""
    length = len(problem.latency)
    rarer_kind = max(1, min(problem.violations, length - problem.violations))
    share = max(tuning.SEARCHED_ROWS / length, tuning.SEARCHED_OF_EACH_KIND / rarer_kind)
    if share >= 1:
        return problem
    rows = np.flatnonzero(np.random.default_rng(0).random(length, dtype=np.float32) < share)
    return replace(
        problem,
        columns=LazyColumns(len(problem.columns), lambda column: problem.columns[column].take(rows)),
        latency=problem.latency[rows],
        weights=None if problem.weights is None else problem.weights[rows],
    )
