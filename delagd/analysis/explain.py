"""Gathers the evidence that a pattern is shown with."""

from collections.abc import Sequence

import numpy as np

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.calltree import call_tree
from delagd.analysis.culprits import Blame, blame
from delagd.analysis.histograms import histogram
from delagd.analysis.samples import Sample, median, sample
from delagd.analysis.scores import share
from delagd.analysis.sentences import summary
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Comparison, Example, Explanation
from delagd.model.table import Mask, Measure, RequestTable


class Explainer:
    def __init__(self, graph: CallGraph, slo_ms: float, matches: Sequence[Mask]) -> None:
        """`matches` holds the rows of every pattern, as each is compared with the requests of none."""
        self._graph = graph
        self._table = table = graph.table
        self._slo_ms = slo_ms
        self._violating = table.latency > slo_ms
        self._times_matched = sum(matches, np.zeros(len(table), dtype=np.int16))
        unmatched = self._times_matched == 0
        healthy = ~self._violating & unmatched
        self._healthy = sample(table, healthy if healthy.any() else ~self._violating)
        self._unmatched = sample(table, unmatched) if unmatched.any() else self._healthy

    def blame(self, predicates: Sequence[Predicate], rows: Mask) -> Blame:
        """Judged by the violations that are its alone, if those are most of them."""
        hits = rows & self._violating
        own = hits & (self._times_matched <= 1)
        slow = sample(self._table, own if 2 * np.count_nonzero(own) >= np.count_nonzero(hits) else hits)
        return blame(self._graph, predicates, slow, self._healthy) if len(slow) and len(self._healthy) else Blame()

    def explain(self, predicates: Sequence[Predicate], rows: Mask, found: Blame) -> Explanation | None:
        table, hits = self._table, rows & self._violating
        if not hits.any():
            return None
        matched = sample(table, rows)
        comparisons = [
            self._compare(each.rpc, each.measure, rows, matched, each.min, each.max)
            for each in predicates
            if not isinstance(each, AttributePredicate)
        ]
        culprit = None
        if found.slow_rpcs:
            subject = found.slow_rpcs[0], self._telling_measure(found)
            culprit = next((each for each in comparisons if (each.rpc, each.measure) == subject), None)
            if culprit is None:
                comparisons.append(culprit := self._compare(*subject, rows, matched))
        usual_ms = median(table.latency[self._unmatched])
        added_ms = round(max(0.0, (median(table.latency[matched]) or 0.0) - (usual_ms or self._slo_ms)), 3)
        return Explanation(
            summary=summary(predicates, found, culprit, added_ms),
            location=found.location,
            added_latency_ms=added_ms,
            avoidable_violations=self._avoidable(rows),
            latency=histogram(table.latency, rows, table.weights, [self._slo_ms]),
            comparisons=tuple(comparisons),
            examples=_examples(table, sample(table, hits), (0.5, 0.25, 0.9)),
            healthy_examples=_examples(table, self._alike(found), (0.5, 0.75)),
            callee=found.callee,
            call_tree=call_tree(self._graph, matched, self._healthy, found.culprits),
        )

    def _telling_measure(self, found: Blame) -> Measure:
        return "calls" if found.location == "calls" else self._graph.own_measure(found.slow_rpcs[0])

    def _compare(self, rpc: str, measure: Measure, rows: Mask, matched: Sample, *bounds: float | None) -> Comparison:
        values = self._table.column(rpc, measure)
        slow, healthy = values[matched], values[self._healthy]
        if measure != "calls" and (not bounds or bounds[0] is not None):
            # A request that does not make the call says nothing of how long it takes.
            slow, healthy = (each[each > 0] if (each > 0).any() else each for each in (slow, healthy))
        chart = histogram(values, rows, self._table.weights, bounds)
        return Comparison(rpc, measure, median(slow) or 0.0, median(healthy), chart)

    def _avoidable(self, rows: Mask) -> int:
        """Once it is fixed, its requests violate as often as others do: those of other patterns, or those of none."""
        table, avoidable = self._table, 0.0
        elsewhere = self._times_matched > rows
        for alike in (elsewhere, ~elsewhere):
            if (inside := alike & rows).any():
                outside = alike & ~rows
                rate = share(table.count(outside & self._violating), table.count(outside))
                avoidable += table.count(inside & self._violating) - rate * table.count(inside)
        return max(0, round(avoidable))

    def _alike(self, found: Blame) -> Sample:
        """Healthy requests that make the culprit's call, as only those can be compared with the slow ones."""
        if not found.culprits:
            return self._healthy
        calling = self._healthy[self._table.column(found.culprits[0], "time")[self._healthy] > 0]
        return calling if len(calling) else self._healthy


def _examples(table: RequestTable, rows: Sample, shares: Sequence[float]) -> tuple[Example, ...]:
    """The requests at these shares of the way from the quickest to the slowest."""
    if not len(table.trace_ids) or not len(rows):
        return ()
    ordered = rows[np.argsort(table.latency[rows], kind="stable")]
    chosen = dict.fromkeys(int(ordered[int(each * len(ordered))]) for each in shares)
    return tuple(Example(table.trace_ids[row], round(float(table.latency[row]), 3)) for row in chosen)
