"""Lists the requests of a class in a window by their root spans, or as many of them as stand for all."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import isclose
from typing import NamedTuple

import msgspec
import numpy as np

from delagd.config.spans import SpanRules
from delagd.errors import RunError
from delagd.model.table import Mask
from delagd.model.window import Window
from delagd.sources.cluster.client import RefusedError
from delagd.sources.cluster.layouts import LAYOUTS, Layout, id_spellings, stretch_of
from delagd.sources.cluster.listing import Stretch, in_pages, plan_listing
from delagd.sources.cluster.queries import Query, all_of, any_of, none_of, terms
from delagd.sources.cluster.search import Searcher
from delagd.sources.cluster.selection import Selection
from delagd.sources.progress import Progress
from delagd.sources.sampling import Request
from delagd.traces.batch import Ids, SpanBatch
from delagd.traces.roots import Root, list_roots, trace_key

log = logging.getLogger(__name__)

_TRIAL = 1000
"""How many spans are listed to learn what a query matches. So few cost less to list than to sample."""
_MOST_SPANS_A_ROOT = 10
"""How many spans may be listed for each root that is wanted, where a query cannot leave out the others."""
_WEIGHED_FROM = 5000
"""For fewer spans, learning whether to filter their fields costs more than it can save."""
_FEW, _FEW_SHARE = 3, 0.01


class Listing(NamedTuple):
    requests: list[Request]
    exact: bool
    """Whether the weights of violations and of healthy requests add up to their true numbers."""
    nested: float
    """About how many spans fit the selector, but are no requests since they have a parent."""


def is_few(lost: float, of: float) -> bool:
    """So many can go missing between two searches, as replicas differ by a moment."""
    return lost <= 0 or (lost < of and lost <= max(_FEW, _FEW_SHARE * of))


def layout_in_use(searcher: Searcher, window: Window) -> Layout | None:
    """None if no span at all starts in the window."""
    layouts = LAYOUTS[searcher.settings.format]
    return next((each for each in layouts if searcher.finds_any(each.starting(*stretch_of(window)))), None)


def list_requests(searcher: Searcher, layout: Layout, window: Window, most: int, slo_ms: float | None) -> list[Request]:
    """Those of the searcher's root, each once: all up to `most`, or else about that many with weights.

    With an SLO, violations and healthy requests are listed apart, up to `most` of each.
    """
    return list_window(searcher, layout, window, most, slo_ms).requests


def list_window(searcher: Searcher, layout: Layout, window: Window, most: int, slo_ms: float | None) -> Listing:
    """As `list_requests`. Raises RunError if the cluster's counts contradict each other."""
    selection = Selection(layout, searcher.rules, searcher.root)
    try:
        return _Lister(searcher, selection, window, most, slo_ms).listing()
    except RefusedError as error:
        if error.status != 400:
            raise
        log.debug("searching again without nested and wildcard queries: %s", error)
        return _Lister(searcher, replace(selection, plain=True), window, most, slo_ms).listing()


class _Lister:
    """A query only guesses which spans are roots, so the spans that it turns down get a look as well."""

    def __init__(self, searcher: Searcher, selection: Selection, window: Window, most: int, slo_ms: float | None):
        self._searcher, self._selection, self._layout = searcher, selection, selection.layout
        self._window, self._most, self._slo_ms = window, most, slo_ms
        self._rules = searcher.rules
        self._progress = Progress("looked for roots among {:,} spans")
        self._strict, self._lenient = (msgspec.structs.replace(self._rules, orphan_roots=on) for on in (False, True))
        self._sampled_spans = 0.0
        """How many spans were listed by a sample, and so stood in for."""
        self._nested = 0.0

    def listing(self) -> Listing:
        possible, likely = self._selection.possible(), self._selection.likely()
        found = self._among([*possible, likely], likely=True)
        if likely != all_of():
            found += self._among([*possible, none_of(likely)], likely=False)
        if not (found or self._nested):
            self._confirm_absence()
        found.sort(key=lambda request: (request.orphan, request.start_us, -request.latency_ms, request.operation))
        requests = list({request.key(self._rules): request for request in reversed(found)}.values())
        # A count from the cluster is one of requests only if each span of the sample turned out to be just one.
        sampled = [request for request in requests if request.weight != request.tracer_weight]
        exact = not self._sampled_spans or (
            bool(self._layout.durations) and isclose(sum(request.weight for request in sampled), self._sampled_spans)
        )
        return Listing(requests, exact, self._nested)

    def _confirm_absence(self) -> None:
        """Looks at some roots without asking for names, which a mapping may have left out of the index."""
        if self._selection.root is None:
            return
        anyone = Selection(self._layout, self._rules, None, self._selection.plain)
        spans = self._searcher.some(self._within([*anyone.possible(), anyone.likely()], [stretch_of(self._window)]))
        if self._roots(spans, self._strict) and not self._count(self._selection.possible()):
            raise RunError(
                "the cluster contradicts itself: it holds requests of the class, but a search by their names finds "
                "none. Was an index made without its writer's template?"
            )

    def _among(self, clauses: list[Query], *, likely: bool) -> list[Request]:
        total, target, nested = self._count(clauses), max(self._most, _TRIAL), self._nested
        if total > (target if likely else _TRIAL):
            trial = list(self._batches(clauses, total, _TRIAL, rough=True))
            found = [request for batch, weight in trial for request in self._requests_in(batch, weight)]
            if not likely and not any(self._rules.orphan_roots or not request.orphan for request in found):
                return found
            self._nested = nested
            names = Counter(root.operation for batch, _ in trial for root in list_roots(batch, self._lenient))
            if narrower := self._selection.without(name for name, _ in names.most_common()):
                clauses = [*clauses, *narrower]
                total = self._count(clauses)
                _expect(len(found), total)
            roots = max(sum(each.weight / each.tracer_weight for each in found), total / _MOST_SPANS_A_ROOT, 1)
            target = max(target, round(target * total / roots))
        strata = [(clauses, total)]
        if total > target and self._slo_ms is not None and self._layout.durations:
            slow = self._layout.slower_than(self._slo_ms)
            strata = [(each, self._count(each)) for each in ([*clauses, slow], [*clauses, none_of(slow)])]
            _expect(total, sum(spans for _, spans in strata))
        if min(total, target) >= _WEIGHED_FROM:
            self._searcher.filtered = self._searcher.filter_pays(self._within(clauses, [stretch_of(self._window)]))
        requests = []
        for stratum, spans in strata:
            for batch, weight in self._batches(stratum, spans, target):
                self._sampled_spans += (weight != 1) * weight * (len(batch) + batch.malformed)
                requests += self._requests_in(batch, weight)
        return requests

    def _count(self, clauses: list[Query], stretches: Sequence[Stretch] = ()) -> int:
        return self._searcher.count(self._within(clauses, stretches or [stretch_of(self._window)]))

    def _within(self, clauses: list[Query], stretches: Sequence[Stretch]) -> Query:
        return all_of(any_of(*(self._layout.starting(*stretch) for stretch in stretches)), *clauses)

    def _batches(
        self, clauses: list[Query], total: int, target: int, *, rough: bool = False
    ) -> Iterator[tuple[SpanBatch, float]]:
        """Each with the weight of its spans."""
        count, listed = partial(self._count, clauses), 0.0
        for part in plan_listing(count, stretch_of(self._window), total, target, rough=rough):
            for page in in_pages(count, part, self._searcher.page_size):
                for batch in self._searcher.pages(self._within(clauses, page.stretches), expected=page.spans):
                    self._progress.advance(len(batch))
                    listed += part.weight * (len(batch) + batch.malformed)
                    yield batch, part.weight
        _expect(total, listed)

    def _requests_in(self, batch: SpanBatch, weight: float) -> list[Request]:
        roots = self._roots(batch, self._strict)
        requests = [Request.of(root, weight, anywhere=self._selection.anywhere) for root in roots]
        if len(candidates := self._roots(batch, self._lenient)) > len(roots):
            orphans = self._lack_their_parent(batch, {root.trace_id for root in candidates})
            others = replace(batch, start=np.where(orphans, batch.start, np.nan))  # no window holds a NaN
            requests += [Request.of(root, weight, orphan=True) for root in self._roots(others, self._lenient)]
            self._nested += weight * (len(candidates) - len(requests))
        return requests

    def _roots(self, batch: SpanBatch, rules: SpanRules) -> list[Root]:
        return list_roots(batch, rules, root=self._selection.root, window=self._window)

    def _lack_their_parent(self, batch: SpanBatch, trace_ids: set[str]) -> Mask:
        """Asks for the parents alone: most such spans lie within requests of other classes."""
        links = [
            link if link[0] in trace_ids and link[1] not in (0, own) else None
            for link, own in zip(_pairs(batch, batch.parent_id), batch.span_id.tolist(), strict=True)
        ]
        wanted = {link for link in links if link}
        reach = stretch_of(self._window, self._searcher.settings.trace_margin)
        parents = id_spellings(f"{parent:016x}" for _, parent in wanted)
        query = all_of(
            self._layout.of_traces(self._searcher.spelt({trace_id for trace_id, _ in wanted}), reach, self._rules),
            any_of(*(terms(field, parents) for field in self._layout.span_ids)),
        )
        stored = {
            (trace_key(trace_id, self._rules), span_id)
            for page in self._searcher.pages(query, expected=len(wanted))
            for trace_id, span_id in _pairs(page, page.span_id)
        }
        return np.array(
            [link is not None and (trace_key(link[0], self._rules), link[1]) not in stored for link in links]
        )


def _expect(counted: float, found: float) -> None:
    """More is no contradiction, as spans keep arriving."""
    if not is_few(round(counted - found), counted):
        raise RunError(
            f"the cluster contradicts itself: one search found {counted:,.0f} of the class's spans, and the next "
            f"{found:,.0f}. Were spans being deleted, or was an index made without its writer's template?"
        )


def _pairs(batch: SpanBatch, ids: Ids) -> Iterator[tuple[str, int]]:
    return zip(map(batch.trace.texts.__getitem__, batch.trace.codes.tolist()), ids.tolist(), strict=True)
