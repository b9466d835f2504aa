"""One pass over a window: compare it with its baseline, search what remains, and explain each cause."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

import msgspec
import numpy as np

from delagd import detection
from delagd.causes.baseline import Baseline
from delagd.causes.blame import Cause
from delagd.causes.bounds import deepen
from delagd.causes.calltree import call_tree
from delagd.causes.changed import ChangedWindow
from delagd.causes.comparison import Account, compare
from delagd.causes.detector_input import all_measures, times_only
from delagd.causes.explain import Explainer, Peers, changes_of, zone_note
from delagd.causes.graph import CallGraph
from delagd.causes.histograms import latency_histogram
from delagd.causes.merging import merge_causes
from delagd.causes.profile import Profile
from delagd.causes.reference import InBaseline
from delagd.causes.samples import sample
from delagd.causes.scores import score, share
from delagd.causes.summary import profile_of
from delagd.causes.tags import confine
from delagd.causes.trails import Tracker
from delagd.errors import InputError
from delagd.model.predicates import Predicate, matching_rows
from delagd.model.results import Method, Pattern, Result, Verdict
from delagd.model.table import Mask, RequestTable
from delagd.model.trails import Trail


class Analysis(NamedTuple):
    result: Result
    """No two of its patterns have the same `site`, unless that is None."""
    profile: Profile
    trails: Sequence[Trail]
    """With a baseline: of each kind, one for each service that requests went through, however few they are."""


def analyze(
    table: RequestTable,
    slo_ms: float,
    *,
    name: str | None = None,
    method: Method = "default",
    seed: int = 0,
    baseline: Baseline | None = None,
    gap: str | None = None,
) -> Result:
    """`gap` says why some spans are known to be missing, which rules out an all-clear.

    With a baseline, the method `paper` still gives its own patterns; they are only marked as changed or usual.
    """
    graph = CallGraph(table)
    account = None if baseline is None else compare(profile_of(graph), baseline, slo_ms)
    result = _Window(graph, slo_ms, account, gap).result(name, method, seed)
    if result.comparison != "undecided":
        return result
    # Nothing shows that these causes are usual.
    patterns = tuple(msgspec.structs.replace(each, changed=None) for each in result.patterns)
    return msgspec.structs.replace(result, patterns=patterns)


def examine(
    table: RequestTable,
    slo_ms: float,
    *,
    name: str | None = None,
    method: Method = "default",
    seed: int = 0,
    baseline: Baseline | None = None,
    gap: str | None = None,
    profile: Profile | None = None,
) -> Analysis:
    """As `analyze`, with what history keeps. `profile` is the table's own, for a caller that has it already.

    A cause counts as usual until a change is proven, so that it keeps its id through undecided windows.
    """
    graph = CallGraph(table)
    profile = profile or profile_of(graph)
    window = _Window(graph, slo_ms, None if baseline is None else compare(profile, baseline, slo_ms), gap)
    return Analysis(window.result(name, method, seed), profile, window.trails())


class _Window:
    def __init__(self, graph: CallGraph, slo_ms: float, account: Account | None, gap: str | None) -> None:
        self._table = table = graph.table
        self._slo_ms = slo_ms
        # Where spans are missing or a sampler is unknown, the shares mean nothing.
        self._is_skewed = account is not None and any(each.kind == "sampling" for each in account.notices)
        if gap is not None and (account is None or account.outcome != "worse"):
            account, self._is_skewed = Account("undecided", gap, account.baseline if account else None), True
        self._account = account
        self._graph = self._searched = graph
        self._changed: ChangedWindow | None = None
        if account and account.baseline:
            self._changed = ChangedWindow(self._graph, slo_ms, account.baseline, account.signs)
            if (lowered := self._changed.without_broad_changes()) is not table:
                self._searched = CallGraph(lowered)

    def trails(self) -> list[Trail]:
        if self._changed is None or self._is_skewed:
            return []
        return list(Tracker(self._graph, self._slo_ms, self._changed).trails())

    def _has_contrast(self, table: RequestTable) -> bool:
        return 0 < int(np.count_nonzero(table.latency > self._slo_ms)) < len(table)

    def _by_paper(self, seed: int) -> list[Cause]:
        if not self._has_contrast(self._table):
            return []
        columns = times_only(self._table)
        boxes = detection.find_patterns_by_paper(columns.problem(self._slo_ms), seed)
        causes = self._blamed([columns.predicates(box) for box in boxes])
        return [self._changed.marked(each, broad=True) for each in causes] if self._changed else causes

    def _by_default(self, seed: int) -> list[Cause]:
        graph, slo_ms, causes = self._searched, self._slo_ms, []
        if self._has_contrast(graph.table) and np.count_nonzero(graph.table.latency > slo_ms) >= detection.LEAST_ROWS:
            columns = all_measures(graph, slo_ms)
            found = detection.find_patterns(columns.problem(slo_ms), seed)
            blamed = self._blamed([columns.predicates(each.box) for each in found])
            causes = [replace(cause, is_tail=each.is_tail) for cause, each in zip(blamed, found, strict=True)]
        if graph.table.sites:
            wordings = [confine(graph, deepen(graph, each.predicates, each.blame), each.blame) for each in causes]
            causes = [replace(each, predicates=tuple(words)) for each, words in zip(causes, wordings, strict=True)]
            causes = merge_causes(graph, slo_ms, causes)
        if self._changed:
            causes = self._changed.causes(causes)
        return list({each.predicates: each for each in reversed(causes)}.values())[::-1]

    def _blamed(self, wordings: Sequence[Sequence[Predicate]]) -> list[Cause]:
        """Against the window's own healthy requests."""
        matches = [matching_rows(predicates, self._table) for predicates in wordings]
        peers = Peers(self._searched, self._slo_ms, matches)
        return [Cause(tuple(each), peers.blame(each, rows)) for each, rows in zip(wordings, matches, strict=True)]

    def result(self, name: str | None, method: Method, seed: int) -> Result:
        if method not in get_args(Method):
            raise InputError(f"method must be {' or '.join(get_args(Method))}, not {method!r}")
        table, slo_ms, changed = self._table, self._slo_ms, self._changed
        causes = self._by_paper(seed) if method == "paper" else self._by_default(seed)
        matches = [matching_rows(each.predicates, table) for each in causes]
        violating, times_matched = table.latency > slo_ms, sum(matches, np.zeros(len(table), dtype=np.int16))
        matched, baseline = times_matched > 0, changed.baseline if changed else None
        together, everything = score(table, slo_ms, matched), sample(table, np.ones(len(table), dtype=bool))
        result = Result(
            name=table.root if name is None else name,
            slo_ms=slo_ms,
            requests=round(table.count()),
            violations=round(table.count(violating)),
            failures=round(table.count(self._graph.failed)),
            precision=together.precision,
            recall=together.recall,
            f1=together.f1,
            patterns=self._patterns(causes, matches) if causes else (),
            verdict=_verdict(violating, explained=together.violations > 0, changed=any(e.effects for e in causes)),
            overlap=share(table.count(times_matched > 1), table.count(matched)),
            unexplained=share(table.count(violating & ~matched), table.count(violating)),
            analyzed_requests=len(table),
            latency=latency_histogram(table, matched, slo_ms, baseline) if len(table) else None,
            call_tree=call_tree(self._graph, everything, InBaseline(baseline) if baseline else None),
        )
        return self._compared(result, self._account) if self._account else result

    def _compared(self, result: Result, account: Account) -> Result:
        changed = self._changed
        return msgspec.structs.replace(
            result,
            comparison=account.outcome,
            comparison_note=(changed and zone_note(self._graph, changed)) or account.note,
            notices=tuple(account.notices),
            baseline_requests=changed.baseline.requests if changed else 0,
            baseline_problem=None if changed else account.note,
            changes=changes_of(self._graph, changed) if changed else (),
        )

    def _patterns(self, causes: Sequence[Cause], matches: Sequence[Mask]) -> tuple[Pattern, ...]:
        searched = [rows for each, rows in zip(causes, matches, strict=True) if all(e.is_partial for e in each.effects)]
        explainer = Explainer(self._graph, self._slo_ms, Peers(self._searched, self._slo_ms, searched), self._changed)
        patterns = sorted(map(explainer.pattern, causes, matches), key=lambda each: (not each.changed, -each.impact))
        # A site may hold two delays. History knows the lesser cause by its place among them.
        seen = Counter[str | None]()
        for place, pattern in enumerate(patterns):
            seen[pattern.site] += 1
            if pattern.site and seen[pattern.site] > 1:
                patterns[place] = msgspec.structs.replace(pattern, site=f"{pattern.site}|{seen[pattern.site]}")
        return tuple(patterns)


def _verdict(violating: Mask, *, explained: bool, changed: bool) -> Verdict:
    if not len(violating):
        return "no_requests"
    if not violating.any():
        return "no_violations"
    if violating.all() and not changed:
        return "only_violations"
    return "patterns" if explained else "no_pattern"
