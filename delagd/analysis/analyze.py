"""Detects, scores and explains the patterns of one table."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.calltree import call_tree
from delagd.analysis.columns import all_measures, times_only
from delagd.analysis.confinement import confine
from delagd.analysis.deepen import deepen
from delagd.analysis.explain import Explainer
from delagd.analysis.histograms import histogram
from delagd.analysis.merging import Finding, merge
from delagd.analysis.samples import sample
from delagd.analysis.scores import score, share
from delagd.detection.default import detector
from delagd.detection.paper import search
from delagd.errors import InputError
from delagd.model.predicates import Predicate, describe, matching_rows
from delagd.model.results import Method, Pattern, Result, Verdict
from delagd.model.table import RequestTable


def analyze(
    table: RequestTable, slo_ms: float, *, name: str | None = None, method: Method = "default", seed: int = 0
) -> Result:
    if method not in get_args(Method):
        raise InputError(f"method must be {' or '.join(get_args(Method))}, not {method!r}")
    graph, found = CallGraph(table), []
    if 0 < np.count_nonzero(table.latency > slo_ms) < len(table):
        found = _by_paper(table, slo_ms, seed) if method == "paper" else _by_default(graph, slo_ms, seed)
    found.sort(key=lambda predicates: -score(table, slo_ms, matching_rows(predicates, table)).impact)
    return _evaluate(graph, slo_ms, found, name)


def evaluate(
    table: RequestTable, slo_ms: float, patterns: Sequence[Sequence[Predicate]], *, name: str | None = None
) -> Result:
    """Scores and explains the given patterns, all of them and in their order."""
    return _evaluate(CallGraph(table), slo_ms, patterns, name)


def _by_paper(table: RequestTable, slo_ms: float, seed: int) -> list[Sequence[Predicate]]:
    columns = times_only(table)
    return [columns.predicates(box) for box in search.find_patterns(columns.problem(slo_ms), seed)]


def _by_default(graph: CallGraph, slo_ms: float, seed: int) -> list[Sequence[Predicate]]:
    table, columns = graph.table, all_measures(graph, slo_ms)
    found = [columns.predicates(box) for box in detector.find_patterns(columns.problem(slo_ms), seed)]
    if not table.critical_time:
        return list(found)
    matches = [matching_rows(predicates, table) for predicates in found]
    explainer = Explainer(graph, slo_ms, matches)
    reworded = []
    for predicates, rows in zip(found, matches, strict=True):
        blame = explainer.blame(predicates, rows)
        reworded.append(Finding(confine(graph, deepen(graph, predicates, blame), blame), blame))
    return list(dict.fromkeys(tuple(each.predicates) for each in merge(graph, slo_ms, reworded)))


def _evaluate(graph: CallGraph, slo_ms: float, patterns: Sequence[Sequence[Predicate]], name: str | None) -> Result:
    table = graph.table
    violating = table.latency > slo_ms
    matches = [matching_rows(predicates, table) for predicates in patterns]
    matched, repeated = np.zeros((2, len(table)), dtype=bool)
    for rows in matches:
        repeated |= matched & rows
        matched |= rows
    together, explainer = score(table, slo_ms, matched), Explainer(graph, slo_ms, matches)
    explained = []
    for predicates, rows in zip(patterns, matches, strict=True):
        blame = explainer.blame(predicates, rows)
        explained.append(
            Pattern(
                predicates=tuple(predicates),
                description=describe(predicates),
                culprits=blame.culprits,
                explanation=explainer.explain(predicates, rows, blame),
                **score(table, slo_ms, rows)._asdict(),
            )
        )
    return Result(
        name=table.root if name is None else name,
        slo_ms=slo_ms,
        requests=round(table.count()),
        violations=round(table.count(violating)),
        precision=together.precision,
        recall=together.recall,
        f1=together.f1,
        patterns=tuple(explained),
        verdict=_verdict(len(table), int(violating.sum()), explained=together.violations > 0),
        overlap=share(table.count(repeated), table.count(matched)),
        unexplained=share(table.count(violating & ~matched), table.count(violating)),
        analyzed_requests=len(table),
        latency=histogram(table.latency, matched, table.weights, [slo_ms]) if len(table) else None,
        call_tree=call_tree(graph, sample(table, np.ones(len(table), dtype=bool))),
    )


def _verdict(requests: int, violations: int, *, explained: bool) -> Verdict:
    if not requests:
        return "no_requests"
    if not violations:
        return "no_violations"
    if violations == requests:
        return "only_violations"
    return "patterns" if explained else "no_pattern"
