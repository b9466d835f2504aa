"""Joins patterns that the call tree shows to be one cause, such as one slow link that some requests use more often."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.culprits import Blame
from delagd.analysis.deepen import fit_range
from delagd.analysis.samples import median, sample
from delagd.model.predicates import AttributePredicate, Predicate, matching_rows
from delagd.model.table import Mask

_ALIKE = 1.35
"""Calls that are slower than others by less than this factor are slow for the same reason."""
_APART, _SYMPTOM_SHARE = 1.15, 0.05
"""A call is slower in one of two patterns if its quartiles are apart by this factor, and by this share of the delay."""
_KEPT_FIT = 0.9
"""One pattern must fit the violations of two nearly as well as they do together."""


class Finding(NamedTuple):
    predicates: Sequence[Predicate]
    blame: Blame


def merge(graph: CallGraph, slo_ms: float, findings: Sequence[Finding]) -> list[Finding]:
    merger, kept = _Merger(graph, slo_ms), list(findings)
    while True:
        for first, second in combinations(kept, 2):
            if merger.share_a_cause(first, second) and (joined := merger.join(first, second)):
                kept = [joined, *(each for each in kept if each is not first and each is not second)]
                break
        else:
            return kept


class _Merger:
    def __init__(self, graph: CallGraph, slo_ms: float) -> None:
        self._graph = graph
        self._table = graph.table
        self._violating = graph.table.latency > slo_ms

    def share_a_cause(self, first: Finding, second: Finding) -> bool:
        if self._site(first) is None or self._site(first) != self._site(second) or _tags(first) != _tags(second):
            return False
        one, other = self._hits(first), self._hits(second)
        if self._differ_in_a_symptom(one, other):
            return False
        if 2 * np.count_nonzero(one & other) >= min(np.count_nonzero(one), np.count_nonzero(other)):
            return True
        quicker, slower = sorted((self._time_a_call(first), self._time_a_call(second)))
        return slower <= _ALIKE * quicker

    def join(self, first: Finding, second: Finding) -> Finding | None:
        wanted = self._hits(first) | self._hits(second)
        among = wanted | ~self._violating

        def fit(rows: Mask) -> float:
            return 2 * self._table.count(rows & wanted) / (self._table.count(rows & among) + self._table.count(wanted))

        together = fit(matching_rows(first.predicates, self._table) | matching_rows(second.predicates, self._table))
        offers = [offer for each in (first, second) for offer in self._widened(each, wanted, among)]
        fits = [fit(matching_rows(offer.predicates, self._table)) for offer in offers]
        good = [place for place, each in enumerate(fits) if each >= _KEPT_FIT * together]
        return offers[min(good, key=lambda place: (len(offers[place].predicates), -fits[place]))] if good else None

    def _widened(self, finding: Finding, wanted: Mask, among: Mask) -> Iterator[Finding]:
        """Itself without upper bounds, and a new range on the RPC that holds its time."""
        tags, rpc = _tags(finding), finding.blame.slow_rpcs[0]
        lower = [
            replace(each, max=None)
            for each in finding.predicates
            if not isinstance(each, AttributePredicate) and each.min is not None
        ]
        yield Finding((*lower, *tags), finding.blame)
        measure = "calls" if finding.blame.location == "calls" else self._graph.own_measure(rpc)
        if fitted := fit_range(self._table, rpc, measure, wanted, among & matching_rows(tags, self._table)):
            yield Finding((fitted, *tags), finding.blame)

    def _differ_in_a_symptom(self, one: Mask, other: Mask) -> bool:
        """Two causes that each slow several RPCs can share the slowest. Some call then is slow in one of them alone."""
        table, groups = self._table, [sample(self._table, rows) for rows in (one, other)]
        usual_ms = float(np.median(table.latency[sample(table, ~self._violating)]))
        least_ms = _SYMPTOM_SHARE * (min(float(np.median(table.latency[rows])) for rows in groups) - usual_ms)
        for rpc in table.calls.keys() & table.self_time.keys():
            own, calls = table.column(rpc, "self_time"), table.column(rpc, "calls")
            calling = [rows[(calls[rows] > 0) & ~np.isnan(own[rows])] for rows in groups]
            if any(2 * len(some) < len(rows) for some, rows in zip(calling, groups, strict=True)):
                continue
            quartiles = sorted(np.percentile(own[rows] / calls[rows], [25, 75]).tolist() for rows in calling)
            (_, quick), (slow, _) = quartiles
            if slow > _APART * quick and (slow - quick) * min(calls[rows].mean() for rows in calling) > least_ms:
                return True
        return False

    def _site(self, finding: Finding) -> tuple[str, str] | None:
        """A slow link slows every operation of the service at its end."""
        blame = finding.blame
        if not blame.culprits:
            return None
        is_link = blame.location == "network" and blame.culprits[0] == blame.callee
        return blame.location, self._graph.service(blame.culprits[0]) if is_link else blame.culprits[0]

    def _hits(self, finding: Finding) -> Mask:
        return matching_rows(finding.predicates, self._table) & self._violating

    def _time_a_call(self, finding: Finding) -> float:
        rpc, rows = finding.blame.slow_rpcs[0], sample(self._table, self._hits(finding))
        own, calls = (self._table.column(rpc, measure)[rows] for measure in ("self_time", "calls"))
        return median((own / np.maximum(calls, 1))[own > 0]) or 0.0


def _tags(finding: Finding) -> list[Predicate]:
    return [each for each in finding.predicates if isinstance(each, AttributePredicate)]
