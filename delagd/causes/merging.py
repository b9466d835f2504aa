"""Joins the patterns of one search that have one cause."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import msgspec
import numpy as np

from delagd.causes import numbers
from delagd.causes.blame import Cause, as_whole
from delagd.causes.bounds import fit_range, telling_columns
from delagd.causes.graph import CallGraph
from delagd.causes.periods import are_stalls, during, stretches
from delagd.causes.samples import median, sample
from delagd.causes.tags import tags_of
from delagd.model.predicates import AttributePredicate, Predicate, matching_rows
from delagd.model.table import Mask, RequestTable


def merge_causes(graph: CallGraph, slo_ms: float, causes: Sequence[Cause]) -> list[Cause]:
    """Two patterns are one cause if they show the same delay at one site, or one service's standing still."""
    merger, kept = _Merger(graph, slo_ms), list(causes)
    while True:
        for first, second in combinations(kept, 2):
            if joined := merger.joined(first, second):
                kept = [joined, *(each for each in kept if each is not first and each is not second)]
                break
        else:
            return [each for each in kept if not merger.is_small_extra(each, kept)]


def stall_together(table: RequestTable, one: Mask, other: Mask) -> bool:
    both = one | other
    found = stretches(table, both, np.ones(len(table), dtype=bool))
    if found is None or not are_stalls(table, found, both):
        return False
    smaller, larger = sorted((one, other), key=np.count_nonzero)
    within = [stretch for stretch in found if (during(table, [stretch]) & larger).any()]
    return bool(np.count_nonzero(smaller & during(table, within)) >= np.count_nonzero(smaller) / 2)


class _Merger:
    def __init__(self, graph: CallGraph, slo_ms: float) -> None:
        self._graph = graph
        self._table = graph.table
        self._violating = graph.table.latency > slo_ms

    def joined(self, first: Cause, second: Cause) -> Cause | None:
        if first.blame.key is None or first.blame.service != second.blame.service:
            return None
        one, other = self._hits(first), self._hits(second)
        if stall_together(self._table, one, other):
            larger, smaller = (first, second) if one.sum() >= other.sum() else (second, first)
            found = self._join(first, second) or larger
            is_spread = first.blame.key != second.blame.key
            return replace(found, blame=as_whole(larger.blame, smaller.blame)) if is_spread else found
        if first.blame.key != second.blame.key or tags_of(first.predicates) != tags_of(second.predicates):
            return None
        quicker, slower = sorted((self._time_a_call(first), self._time_a_call(second)))
        overlap = 2 * np.count_nonzero(one & other) >= min(np.count_nonzero(one), np.count_nonzero(other))
        is_alike = overlap or slower <= numbers.UNSTEADY * quicker or first.blame.location == "calls"
        return self._join(first, second) if is_alike and not self._differ_in_a_symptom(one, other) else None

    def is_small_extra(self, cause: Cause, causes: Sequence[Cause]) -> bool:
        """A site's natural tail also lies at the foot of a real delay there."""
        beside = [each for each in causes if not each.is_tail and each.blame.key == cause.blame.key]
        sizes = [self._table.count(self._hits(each)) for each in (cause, *beside)]
        return cause.is_tail and sizes[0] < numbers.LITTLE * sum(sizes)

    def _join(self, first: Cause, second: Cause) -> Cause | None:
        wanted = self._hits(first) | self._hits(second)
        among = wanted | ~self._violating

        def fit(rows: Mask) -> float:
            return 2 * self._table.count(rows & wanted) / (self._table.count(rows & among) + self._table.count(wanted))

        together = fit(matching_rows(first.predicates, self._table) | matching_rows(second.predicates, self._table))
        is_tail = first.is_tail and second.is_tail
        offers = [
            replace(each, predicates=predicates, is_tail=is_tail)
            for each in (first, second)
            for predicates in self._widened(each, wanted, among)
        ]
        fits = [fit(matching_rows(offer.predicates, self._table)) for offer in offers]
        good = [place for place, each in enumerate(fits) if each >= numbers.NEARLY_ALL * together]
        return offers[min(good, key=lambda place: (len(offers[place].predicates), -fits[place]))] if good else None

    def _widened(self, cause: Cause, wanted: Mask, among: Mask) -> Iterator[tuple[Predicate, ...]]:
        """Itself without upper bounds, and a new range on the RPC that holds its time."""
        tags = tags_of(cause.predicates)
        lower = [
            msgspec.structs.replace(each, max=None)
            for each in cause.predicates
            if not isinstance(each, AttributePredicate) and each.min is not None
        ]
        if lower or tags:
            yield (*lower, *tags)
        rpc, measure = next(telling_columns(self._graph, cause.blame))
        if fitted := fit_range(self._table, rpc, measure, wanted, among & matching_rows(tags, self._table)):
            yield (fitted, *tags)

    def _differ_in_a_symptom(self, one: Mask, other: Mask) -> bool:
        """Two causes that each slow several sites can share the slowest. Another site then is slow in only one."""
        table, graph, groups = self._table, self._graph, [sample(self._table, rows) for rows in (one, other)]
        usual_ms = float(np.median(table.latency[sample(table, ~self._violating)]))
        least_ms = numbers.FLOOR * (min(float(np.median(table.latency[rows])) for rows in groups) - usual_ms)
        for site in table.sites:
            a_call, calls = graph.time_a_call(site), graph.calls(site)
            calling = [rows[~np.isnan(a_call[rows])] for rows in groups]
            if site == graph.root or any(2 * len(some) < len(rows) for some, rows in zip(calling, groups, strict=True)):
                continue
            (_, quick), (slow, _) = sorted(np.percentile(a_call[rows], [25, 75]).tolist() for rows in calling)
            if (
                slow > (1 + numbers.WIDE_FLOOR) * quick
                and (slow - quick) * min(calls[rows].mean() for rows in calling) > least_ms
            ):
                return True
        return False

    def _hits(self, cause: Cause) -> Mask:
        return matching_rows(cause.predicates, self._table) & self._violating

    def _time_a_call(self, cause: Cause) -> float:
        return median(self._graph.time_a_call(cause.blame.sites[0])[sample(self._table, self._hits(cause))]) or 0.0
