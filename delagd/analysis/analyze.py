"""Detects, scores and explains the patterns of one table."""

from collections.abc import Sequence
from math import isinf

import numpy as np

from delagd.analysis.histograms import histogram, median
from delagd.analysis.scores import score, share
from delagd.detection.paper.search import find_patterns
from delagd.detection.problem import Problem
from delagd.model.predicates import Predicate, TimeRange, describe, matching_rows
from delagd.model.results import Explanation, Method, Pattern, Result, Verdict
from delagd.model.table import RequestTable


def analyze(
    table: RequestTable, slo_ms: float, *, name: str | None = None, method: Method = "default", seed: int = 0
) -> Result:
    problem = Problem(list(table.time.values()), table.latency, slo_ms, table.weights)
    rpcs = list(table.time)
    boxes = find_patterns(problem, seed) if 0 < problem.violations < len(table) else []
    found = [[TimeRange(rpcs[c], None if isinf(a) else a, None if isinf(b) else b) for c, a, b in box] for box in boxes]
    found.sort(key=lambda predicates: -score(table, slo_ms, matching_rows(predicates, table)).impact)
    return evaluate(table, slo_ms, found, name=name)


def evaluate(
    table: RequestTable, slo_ms: float, patterns: Sequence[Sequence[Predicate]], *, name: str | None = None
) -> Result:
    """Scores and explains the given patterns, all of them and in their order."""
    violating = table.latency > slo_ms
    matches = [matching_rows(predicates, table) for predicates in patterns]
    matched, repeated = np.zeros((2, len(table)), dtype=bool)
    for rows in matches:
        repeated |= matched & rows
        matched |= rows
    together = score(table, slo_ms, matched)
    return Result(
        name=table.root if name is None else name,
        slo_ms=slo_ms,
        requests=round(table.count()),
        violations=round(table.count(violating)),
        precision=together.precision,
        recall=together.recall,
        f1=together.f1,
        patterns=tuple(
            Pattern(predicates=tuple(p), description=describe(p), **score(table, slo_ms, rows)._asdict())
            for p, rows in zip(patterns, matches, strict=True)
        ),
        verdict=_verdict(len(table), int(violating.sum()), explained=together.violations > 0),
        overlap=share(table.count(repeated), table.count(matched)),
        unexplained=share(table.count(violating & ~matched), table.count(violating)),
        analyzed_requests=len(table),
        latency=histogram(table.latency, matched, table.weights, [slo_ms]) if len(table) else None,
    )


def _verdict(requests: int, violations: int, *, explained: bool) -> Verdict:
    if not requests:
        return "no_requests"
    if not violations:
        return "no_violations"
    if violations == requests:
        return "only_violations"
    return "patterns" if explained else "no_pattern"
