"""Bounds the search's work: past some size, more rows only make trifles significant."""

from dataclasses import replace

import numpy as np

from delagd.detection.problem import LazyColumns, Problem

_ROWS = 20_000
_ROWS_OF_EACH_KIND = 4_000
"""Violating and healthy. The smallest cause that is reported then still has 80."""


def thinned(problem: Problem) -> Problem:
    """A uniform sample, which is the same under every seed."""
    length = len(problem.latency)
    share = max(_ROWS / length, _ROWS_OF_EACH_KIND / min(problem.violations, length - problem.violations))
    if share >= 1:
        return problem
    rows = np.flatnonzero(np.random.default_rng(0).random(length, dtype=np.float32) < share)
    return replace(
        problem,
        columns=LazyColumns(len(problem.columns), lambda column: problem.columns[column].take(rows)),
        latency=problem.latency[rows],
        weights=None if problem.weights is None else problem.weights[rows],
    )
