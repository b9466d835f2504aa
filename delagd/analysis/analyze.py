"""From one table, and its baseline if there is one, to explained causes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from delagd import detection
from delagd.analysis.bounds import deepen
from delagd.analysis.callgraph import CallGraph
from delagd.analysis.calltree import call_tree
from delagd.analysis.causes import Cause
from delagd.analysis.changed import ChangedWindow
from delagd.analysis.detector_input import all_measures, times_only
from delagd.analysis.explain import Explainer, Groups
from delagd.analysis.histograms import latency_histogram
from delagd.analysis.merging import merge
from delagd.analysis.periods import as_periods
from delagd.analysis.samples import sample
from delagd.analysis.scores import score, share
from delagd.analysis.tags import confine
from delagd.analysis.usual import InBaseline
from delagd.changes import Baseline, baseline_problem, find_changes, summarize
from delagd.errors import InputError
from delagd.model.predicates import Predicate, describe, matching_rows
from delagd.model.results import Method, Pattern, Result, Verdict
from delagd.model.table import Mask, RequestTable


def analyze(
    table: RequestTable,
    slo_ms: float,
    *,
    name: str | None = None,
    method: Method = "default",
    seed: int = 0,
    baseline: Baseline | None = None,
) -> Result:
    """With a baseline, `paper` still gives its own patterns; they are only marked as changed or usual."""
    if method not in get_args(Method):
        raise InputError(f"method must be {' or '.join(get_args(Method))}, not {method!r}")
    window = _Window(table, slo_ms, baseline)
    causes = window.by_paper(seed) if method == "paper" else window.by_default(seed)
    causes.sort(
        key=lambda each: (not each.effects, -score(table, slo_ms, matching_rows(each.predicates, table)).impact)
    )
    return window.result(causes, [None] * len(causes), name)


def evaluate(
    table: RequestTable,
    slo_ms: float,
    patterns: Sequence[Sequence[Predicate] | Pattern],
    *,
    name: str | None = None,
    baseline: Baseline | None = None,
) -> Result:
    """Scores and explains the given patterns, all of them and in their order. A `Pattern` keeps what it is known by."""
    window, stored = (
        _Window(table, slo_ms, baseline),
        [each if isinstance(each, Pattern) else None for each in patterns],
    )
    wordings = [each.predicates if isinstance(each, Pattern) else each for each in patterns]
    return window.result(window.given(wordings, stored), stored, name)


class _Window:
    def __init__(self, table: RequestTable, slo_ms: float, baseline: Baseline | None) -> None:
        self._table = table
        self._slo_ms = slo_ms
        self._graph = self._searched = CallGraph(table)
        self._changed: ChangedWindow | None = None
        self._problem = None
        if baseline is not None and not (problem := baseline_problem(profile := summarize(table), baseline)):
            self._find_changes = partial(find_changes, profile, baseline)
            self._changed = ChangedWindow(self._graph, slo_ms, baseline, self._find_changes())
            if (lowered := self._changed.without_broad_changes()) is not table:
                self._searched = CallGraph(lowered)
        elif baseline is not None:
            self._problem = problem

    def _admit(self, services: set[str | None]) -> None:
        """Asks again whether the services that have a cause of their own changed."""
        if self._changed and self._changed.services and not services <= self._changed.services:
            changes = self._find_changes(services)
            if {each.service for each in changes} != self._changed.services:
                self._changed = ChangedWindow(self._graph, self._slo_ms, self._changed.baseline, changes)

    def _has_contrast(self, table: RequestTable) -> bool:
        return 0 < int(np.count_nonzero(table.latency > self._slo_ms)) < len(table)

    def by_paper(self, seed: int) -> list[Cause]:
        if not self._has_contrast(self._table):
            return []
        columns = times_only(self._table)
        boxes = detection.find_patterns_by_paper(columns.problem(self._slo_ms), seed)
        return self.given([columns.predicates(box) for box in boxes], [None] * len(boxes))

    def by_default(self, seed: int) -> list[Cause]:
        graph, slo_ms, causes = self._searched, self._slo_ms, []
        if self._has_contrast(graph.table):
            columns = all_measures(graph, slo_ms)
            found = detection.find_patterns(columns.problem(slo_ms), seed)
            blamed = self._blamed([columns.predicates(each.box) for each in found])
            causes = [replace(cause, is_tail=each.is_tail) for cause, each in zip(blamed, found, strict=True)]
        if graph.table.sites:
            deepened = [replace(each, predicates=tuple(deepen(graph, each.predicates, each.blame))) for each in causes]
            confined = [
                replace(each, predicates=tuple(confine(graph, each.predicates, each.blame))) for each in deepened
            ]
            causes = merge(graph, slo_ms, confined)
        self._admit({each.blame.service for each in causes if not each.is_tail})
        if self._changed:
            causes = self._changed.causes(causes)
        return list({each.predicates: each for each in causes}.values())

    def given(self, wordings: Sequence[Sequence[Predicate]], stored: Sequence[Pattern | None]) -> list[Cause]:
        self._admit({each.service for each in stored if each and each.changed})
        causes = []
        for cause, known in zip(self._blamed(wordings), stored, strict=True):
            if known and known.explanation:
                is_pause = bool(cause.blame.sites) and "pause" in known.explanation.mechanisms
                cause = replace(cause, blame=replace(cause.blame, is_pause=is_pause), is_tail=known.explanation.natural)
            if self._changed and not (known and known.changed is False):
                cause = self._changed.attributed(cause, key=known.site if known and known.changed else None)
            causes.append(cause)
        return causes

    def _blamed(self, wordings: Sequence[Sequence[Predicate]]) -> list[Cause]:
        """Against the window's own healthy requests."""
        matches = [matching_rows(predicates, self._table) for predicates in wordings]
        groups = Groups(self._searched, self._slo_ms, matches)
        return [Cause(tuple(each), groups.blame(each, rows)) for each, rows in zip(wordings, matches, strict=True)]

    def result(self, causes: Sequence[Cause], stored: Sequence[Pattern | None], name: str | None) -> Result:
        table, slo_ms, baseline = self._table, self._slo_ms, self._changed.baseline if self._changed else None
        matches = [matching_rows(each.predicates, table) for each in causes]
        searched = [rows for each, rows in zip(causes, matches, strict=True) if all(e.is_partial for e in each.effects)]
        explainer = Explainer(self._graph, slo_ms, Groups(self._searched, slo_ms, searched), baseline)
        violating, times_matched = table.latency > slo_ms, sum(matches, np.zeros(len(table), dtype=np.int16))
        matched = times_matched > 0
        together, everything = score(table, slo_ms, matched), sample(table, np.ones(len(table), dtype=bool))
        return Result(
            name=table.root if name is None else name,
            slo_ms=slo_ms,
            requests=round(table.count()),
            violations=round(table.count(violating)),
            precision=together.precision,
            recall=together.recall,
            f1=together.f1,
            patterns=tuple(self._pattern(explainer, *each) for each in zip(causes, matches, stored, strict=True)),
            verdict=_verdict(
                violating, explained=together.violations > 0, changed=any(each.effects for each in causes)
            ),
            overlap=share(table.count(times_matched > 1), table.count(matched)),
            unexplained=share(table.count(violating & ~matched), table.count(violating)),
            analyzed_requests=len(table),
            latency=latency_histogram(table, matched, slo_ms, baseline) if len(table) else None,
            call_tree=call_tree(self._graph, everything, InBaseline(baseline) if baseline else None),
            baseline_requests=baseline.requests if baseline else 0,
            baseline_problem=self._problem,
            changes=self._changed.changes() if self._changed else (),
        )

    def _pattern(self, explainer: Explainer, cause: Cause, rows: Mask, stored: Pattern | None) -> Pattern:
        found = explainer.when(cause, rows)
        explanation = explainer.explain(cause, rows, found)
        changed = None if self._changed is None else bool(cause.effects)
        is_pause = explanation is not None and "pause" in explanation.mechanisms
        return Pattern(
            predicates=cause.predicates,
            description=describe(cause.predicates),
            culprits=cause.blame.culprits,
            explanation=explanation,
            changed=changed if stored is None or stored.changed is None else stored.changed,
            service=cause.blame.service or (stored.service if stored else None),
            target=None if is_pause else cause.blame.target,
            periods=as_periods(found),
            site=(stored and stored.site) or replace(cause.blame, is_pause=is_pause).key,
            **score(self._table, self._slo_ms, rows)._asdict(),
        )


def _verdict(violating: Mask, *, explained: bool, changed: bool) -> Verdict:
    if not len(violating):
        return "no_requests"
    if not violating.any():
        return "no_violations"
    if violating.all() and not changed:
        return "only_violations"
    return "patterns" if explained else "no_pattern"
