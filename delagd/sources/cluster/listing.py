"""Lists the requests among the spans that a query matches: all of them, or some that are drawn at random."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from math import ceil

import numpy as np

from delagd.errors import RunError
from delagd.model.table import Mask
from delagd.sources.cluster.layouts import Layout, TimeRange, id_spellings, stretch_of
from delagd.sources.cluster.queries import Query, all_of, any_of, terms
from delagd.sources.cluster.search import PAGE_FILL, Searcher
from delagd.sources.progress import Progress
from delagd.sources.requests import Request, Search
from delagd.sources.store import is_few
from delagd.traces.batch import Ids, SpanBatch
from delagd.traces.roots import trace_key


class Lister:
    """Each method takes the clauses that a span must meet, beside starting in the window."""

    def __init__(self, searcher: Searcher, layout: Layout, search: Search, plain: bool) -> None:
        self._searcher, self._layout, self._search, self._plain = searcher, layout, search, plain
        self._rules, self._stretch = search.rules, stretch_of(search.window)
        self._progress = Progress("looked for roots among {:,} spans")

    def trial(self, clauses: list[Query], size: int) -> tuple[SpanBatch, list[Request]]:
        batch, weight = self._searcher.sample(self._within(clauses), size)
        return batch, self._requests_in(batch, weight)

    def draw(self, clauses: list[Query], most: int, divided_at: Collection[float] | None = None) -> list[Request]:
        """More than a page are drawn from equal parts of the window. The clauses keep to one side of `divided_at`."""
        if most > self._searcher.page_size and (total := self.count(clauses)) <= most:
            return self.whole(clauses, total)
        found, stretches = [], _divide(self._stretch, ceil(most / self._searcher.page_size))
        for stretch in stretches:
            batch, weight = self._searcher.sample(self._within(clauses, stretch), ceil(most / len(stretches)))
            requests = self._requests_in(batch, weight)
            found += requests
            if weight > 1 and divided_at is not None:
                self._note_exact(requests, len(batch) + batch.malformed, divided_at)
        return found

    def _note_exact(self, requests: Sequence[Request], spans: int, divided_at: Collection[float]) -> None:
        """The cluster's count is one of a class's requests if each span drawn was one of them, and all are alike."""
        classes = defaultdict(list)
        for request in requests:
            classes[request.owner or request.name.rpc].append(request)
        for members in classes.values():
            alike = len({(each.tracer_weight, each.place) for each in members}) == 1
            divided = self._search.slo_ms(members[0]) in (0, *divided_at)
            if alike and divided and len({each.key(self._rules) for each in members}) == spans:
                for request in members:
                    request.estimated = False

    def whole(self, clauses: list[Query], total: int) -> list[Request]:
        self._searcher.weigh_filter(self._within(clauses), total)
        found, listed = [], 0
        for batch in self._pages(clauses, self._stretch, total) if total else ():
            listed += len(batch) + batch.malformed
            found += self._requests_in(batch, 1)
        if not is_few(total - listed, total):  # more is no contradiction, as spans keep arriving
            raise RunError(
                f"the cluster contradicts itself: one search found {total:,} spans, and the next {listed:,}. "
                "Were spans being deleted, or was an index made without its writer's template?"
            )
        return found

    def _pages(self, clauses: list[Query], stretch: TimeRange, total: int) -> Iterator[SpanBatch]:
        """Divides the time until each part fits a page. Only within one millisecond is a cursor needed."""
        size = self._searcher.page_size
        if total > size and stretch[1] - stretch[0] == 1:
            yield from self._searcher.pages(self._within(clauses, stretch), expected=total)
            return
        for part in _divide(stretch, 1 if total <= size else ceil(total / size / PAGE_FILL)):
            answer = self._searcher.one_page(self._within(clauses, part))
            yield from self._pages(clauses, part, max(answer, size + 1)) if isinstance(answer, int) else [answer]

    def count(self, clauses: list[Query]) -> int:
        return self._searcher.count(self._within(clauses))

    def _within(self, clauses: list[Query], stretch: TimeRange | None = None) -> Query:
        return all_of(self._layout.starting(*(stretch or self._stretch)), *clauses, *self._layout.recorded())

    def _requests_in(self, batch: SpanBatch, weight: float) -> list[Request]:
        self._progress.advance(len(batch))
        requests = self._search.requests_in(batch, weight, orphans=np.ones(len(batch), dtype=bool))
        doubtful = {
            (each.trace_id, each.span_id) for each in requests if each.place == "orphan" and self._search.wants(each)
        }
        if not doubtful:
            return [each for each in requests if each.place == "root"]
        return self._search.requests_in(batch, weight, self._orphans(batch, doubtful))

    def _orphans(self, batch: SpanBatch, doubtful: Collection[tuple[str, int]]) -> Mask:
        """Asks only for their parents and their traces' roots: most such spans lie within other requests."""
        links = list(zip(_pairs(batch, batch.span_id), batch.parent_id.tolist(), strict=True))
        parents = id_spellings(f"{parent:016x}" for span, parent in links if span in doubtful)
        reach = stretch_of(self._search.window, self._searcher.settings.trace_margin)
        above = (terms(field, parents) for field in self._layout.span_ids)
        query = all_of(
            self._layout.of_traces(self._searcher.spelt({trace_id for trace_id, _ in doubtful}), reach, self._rules),
            any_of(*above, self._layout.parentless(plain=self._plain)),
        )
        stored = set()
        for page in self._searcher.pages(query, expected=2 * len(doubtful)):
            for (trace_id, span_id), parent in zip(_pairs(page, page.span_id), page.parent_id.tolist(), strict=True):
                stored.add((trace_key(trace_id, self._rules), span_id if parent else 0))
        return np.array(
            [
                span in doubtful and stored.isdisjoint((trace_key(span[0], self._rules), each) for each in (parent, 0))
                for span, parent in links
            ]
        )


def _divide(stretch: TimeRange, parts: int) -> list[TimeRange]:
    first, end = stretch
    return list(pairwise(sorted({first + (end - first) * part // parts for part in range(parts + 1)})))


def _pairs(batch: SpanBatch, ids: Ids) -> Iterator[tuple[str, int]]:
    return zip(map(batch.trace.texts.__getitem__, batch.trace.codes.tolist()), ids.tolist(), strict=True)
