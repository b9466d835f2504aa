"""Gathers the evidence that a cause is shown with."""

from collections.abc import Iterator, Sequence

import numpy as np

from delagd.analysis import periods, sentences
from delagd.analysis.bounds import telling_columns
from delagd.analysis.callgraph import CallGraph
from delagd.analysis.calltree import call_tree
from delagd.analysis.causes import Cause
from delagd.analysis.changed import excess
from delagd.analysis.culprits import Blame, blame
from delagd.analysis.histograms import histogram, latency_histogram, with_baseline
from delagd.analysis.mechanisms import kind_of
from delagd.analysis.samples import Sample, median, sample
from delagd.analysis.scores import share
from delagd.analysis.tags import exposed_rows, grows_with, tags_of
from delagd.analysis.usual import AtSite, InBaseline, InRows, Usual
from delagd.changes import Baseline
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Comparison, Example, Explanation
from delagd.model.table import Mask, Measure, RequestTable


class Groups:
    """The rows of every pattern, as each is compared with the requests of none."""

    def __init__(self, graph: CallGraph, slo_ms: float, matches: Sequence[Mask]) -> None:
        self.graph = graph
        self.table = table = graph.table
        self.violating = table.latency > slo_ms
        self.times_matched = sum(matches, np.zeros(len(table), dtype=np.int16))
        unmatched = self.times_matched == 0
        healthy = ~self.violating & unmatched
        self.healthy = sample(table, healthy if healthy.any() else ~self.violating)
        self.unmatched = sample(table, unmatched) if unmatched.any() else self.healthy

    def blame(self, predicates: Sequence[Predicate], rows: Mask) -> Blame:
        """Judged by the violations that are its alone, if those are most of them."""
        hits = rows & self.violating
        own = hits & (self.times_matched <= 1)
        slow = sample(self.table, own if 2 * np.count_nonzero(own) >= np.count_nonzero(hits) else hits)
        return blame(self.graph, predicates, slow, self.healthy)

    def avoidable(self, rows: Mask) -> int:
        """Once it is fixed, its requests violate as often as others do: those of other patterns, or those of none."""
        table, avoidable = self.table, 0.0
        elsewhere = self.times_matched > rows
        for alike in (elsewhere, ~elsewhere):
            if (inside := alike & rows).any():
                outside = alike & ~rows
                rate = share(table.count(outside & self.violating), table.count(outside))
                avoidable += table.count(inside & self.violating) - rate * table.count(inside)
        return max(0, round(avoidable))


class Explainer:
    """A changed cause is compared with the baseline, and any other with the healthy requests of `groups`."""

    def __init__(self, graph: CallGraph, slo_ms: float, groups: Groups, baseline: Baseline | None) -> None:
        self._graph = graph
        self._table = graph.table
        self._slo_ms = slo_ms
        self._groups = groups
        self._baseline = baseline

    def when(self, cause: Cause, rows: Mask) -> list[periods.Stretch] | None:
        return periods.stretches(self._table, rows, exposed_rows(self._graph, cause.predicates, cause.blame))

    def explain(self, cause: Cause, rows: Mask, found: Sequence[periods.Stretch] | None) -> Explanation | None:
        graph, table, groups = self._graph, self._table, self._groups
        if not (hits := rows & (table.latency > self._slo_ms)).any():
            return None
        matched, slow = sample(table, rows), sample(table, hits)
        baseline = self._baseline if cause.effects else None
        usual = InRows(graph, groups.healthy) if baseline is None else InBaseline(baseline)
        added_ms, avoidable = self._gain(cause, rows, matched)
        facts = sentences.Facts(
            cause.blame,
            tags_of(cause.predicates),
            *self._figures(cause.blame, InRows(graph, matched), usual),
            kind_of(graph, cause.blame, usual, slow, rows, found),
            added_ms,
            usual.name,
            natural=cause.is_tail and not cause.effects and not found and not tags_of(cause.predicates),
            unhidden=any(
                each.change.kind == "unhidden" and each.site == cause.blame.sites[0] for each in cause.effects
            ),
        )
        release = next((each.change.release for each in cause.effects), None)
        return Explanation(
            summary=sentences.summary(facts),
            location=cause.blame.location,
            added_latency_ms=added_ms,
            avoidable_violations=avoidable,
            latency=latency_histogram(table, rows, self._slo_ms, self._baseline),
            comparisons=tuple(self._comparisons(cause, rows, matched, usual)),
            examples=_examples(table, slow, (0.5, 0.25, 0.9)),
            healthy_examples=_examples(table, self._alike(cause.blame, rows), (0.5, 0.75)),
            callee=cause.blame.callee,
            call_tree=call_tree(graph, matched, usual, cause.blame.culprits),
            contrast="healthy" if baseline is None else "baseline",
            natural=facts.natural and not facts.kind.mechanisms,
            mechanisms=tuple(facts.kind.mechanisms),
            details=tuple(self._details(facts, matched, release, found)),
            release=release,
            rhythm_seconds=periods.rhythm(found or ()),
            timeline=periods.timeline(table, rows),
        )

    def _gain(self, cause: Cause, rows: Mask, matched: Sample) -> tuple[float, int]:
        """What it adds to a typical request, and the violations that would go without it."""
        table, groups = self._table, self._groups
        if cause.effects:
            added = excess(cause.effects, len(table))
            gone = rows & (table.latency > self._slo_ms) & (table.latency - added <= self._slo_ms)
            return median(added[matched]) or 0.0, round(table.count(gone))
        latency = groups.table.latency
        usual_ms = median(latency[groups.unmatched]) or self._slo_ms
        return round(max(0.0, (median(latency[matched]) or 0.0) - usual_ms), 3), groups.avoidable(rows)

    def _figures(self, found: Blame, now: Usual, usual: Usual) -> tuple[AtSite, AtSite]:
        if found.location != "unknown":
            return now.at(found.sites[0]), usual.at(found.sites[0])
        now_ms, usual_ms = (
            each.median(found.sites[0].rpc, "time", if_called=True) or 0.0 if found.sites else 0.0
            for each in (now, usual)
        )
        return AtSite(1, 1, now_ms, now_ms), AtSite(1, 1, usual_ms, usual_ms)

    def _details(
        self, facts: sentences.Facts, matched: Sample, release: str | None, found: Sequence[periods.Stretch] | None
    ) -> Iterator[str]:
        graph, table, blamed = self._graph, self._table, facts.blame
        yield from sentences.kind_details(facts)
        if blamed.location != "unknown":
            is_count, site = blamed.location == "calls", blamed.sites[0]
            if tag := grows_with(graph, graph.sites.calls(site) if is_count else graph.sites.own_time(site), matched):
                yield f"The {'number of calls' if is_count else 'delay'} grows with {tag.key}."
        if release:
            yield f"{blamed.service} has a new release, {release}, which the baseline did not have."
        if found and table.start is not None:
            yield sentences.when(found, (table.start.min(), table.start.max()), periods.rhythm(found))

    def _comparisons(self, cause: Cause, rows: Mask, matched: Sample, usual: Usual) -> Iterator[Comparison]:
        ranges = [each for each in cause.predicates if not isinstance(each, AttributePredicate)]
        subjects = [(each.rpc, each.measure, (each.min, each.max)) for each in ranges]
        culprit = next(telling_columns(self._graph, cause.blame), None)
        if culprit and all(each[:2] != culprit for each in subjects):
            subjects.append((*culprit, (None, None)))
        for rpc, measure, bounds in subjects:
            yield self._compare(rpc, measure, bounds, rows, InRows(self._graph, matched), usual)

    def _compare(
        self, rpc: str, measure: Measure, bounds: Sequence[float | None], rows: Mask, now: Usual, usual: Usual
    ) -> Comparison:
        # A request that does not make the call says nothing of how long it takes.
        if_called = measure != "calls" and (bounds[0] is not None or bounds[1] is None)
        slow, before = (each.median(rpc, measure, if_called=if_called) for each in (now, usual))
        chart = histogram(
            self._table.column(rpc, measure),
            rows,
            self._table.weights,
            [*bounds, before][: 2 + isinstance(usual, InBaseline)],
        )
        if self._baseline is not None:
            chart = with_baseline(chart, self._baseline.quantiles(rpc, measure), self._baseline.share(rpc))
        return Comparison(rpc, measure, slow or 0.0, before, chart)

    def _alike(self, found: Blame, rows: Mask) -> Sample:
        """Healthy requests that make the culprit's call, as only those can be compared with the slow ones."""
        healthy = self._groups.healthy
        healthy = healthy[(self._table.latency[healthy] <= self._slo_ms) & ~rows[healthy]]
        if not found.culprits:
            return healthy
        calling = healthy[self._table.column(found.culprits[0], "time")[healthy] > 0]
        return calling if len(calling) else healthy


def _examples(table: RequestTable, rows: Sample, shares: Sequence[float]) -> tuple[Example, ...]:
    """The requests at these shares of the way from the quickest to the slowest."""
    if not len(table.trace_ids) or not len(rows):
        return ()
    ordered = rows[np.argsort(table.latency[rows], kind="stable")]
    chosen = dict.fromkeys(int(ordered[int(each * len(ordered))]) for each in shares)
    return tuple(Example(table.trace_ids[row], round(float(table.latency[row]), 3)) for row in chosen)
