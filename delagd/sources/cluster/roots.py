"""Lists a window's requests by their root spans: all of a quiet class's, and enough of a busy one's."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from math import ceil

import numpy as np

from delagd.config.classes import RequestClass
from delagd.errors import RunError
from delagd.model.table import Mask
from delagd.model.window import Window
from delagd.sources.cluster.layouts import LAYOUTS, Layout, Stretch, id_spellings, stretch_of
from delagd.sources.cluster.queries import Query, all_of, any_of, none_of, terms
from delagd.sources.cluster.search import PAGE_FILL, Searcher
from delagd.sources.cluster.selection import Selection
from delagd.sources.progress import Progress
from delagd.sources.requests import Name, Request, Search
from delagd.sources.store import is_few
from delagd.traces.batch import Ids, Kind, SpanBatch
from delagd.traces.roots import trace_key

_MOST_LISTED = 100_000
_TRIAL = 500
"""How many spans are drawn to learn what a query matches."""
_MOST_TRIALS = 3
_TELLING = 5
"""So many spans of one name in a trial say what the others are."""
_BUSY = 4
"""A class is busy with so many times the requests of its sample. Fewer cost less to list than to draw from."""
_MOST_SET_APART = 20
"""In one trial. Each adds clauses to the next query, of the 1,024 that a server allows."""


def layout_in_use(searcher: Searcher, window: Window) -> Layout | None:
    """None if no span at all starts in the window."""
    layouts = LAYOUTS[searcher.settings.format]
    return next((each for each in layouts if searcher.finds_any(each.starting(*stretch_of(window)))), None)


class Lister:
    """Divides the spans by queries that do not overlap, and lists each part whole or draws from it at random."""

    def __init__(self, searcher: Searcher, selection: Selection, search: Search) -> None:
        self._searcher, self._selection, self._search = searcher, selection, search
        self._layout, self._rules, self._stretch = selection.layout, search.rules, stretch_of(search.window)
        self._classes = {each.name: each for each in search.classes}
        self._most = max(_MOST_LISTED, searcher.settings.max_requests)
        self._progress = Progress("looked for roots among {:,} spans")

    def requests(self) -> list[Request]:
        """A query only guesses which spans are roots, so the spans that it turns down get a look as well."""
        roots = [each.root for each in self._search.classes]
        named = all_of() if self._search.all_roots else self._selection.of_classes(r for r in roots if not r.anywhere)
        parentless = self._layout.parentless(plain=self._selection.plain)
        likely = all_of(named, parentless)
        if anywhere := [root for root in roots if root.anywhere]:
            likely = any_of(likely, self._selection.of_classes(anywhere))
        found = self._list([likely])
        doubtful = self._draw([named, none_of(likely)], _TRIAL)
        if any(each.weight > 1 and self._is_wanted(each) and each.counts(self._rules) for each in doubtful):
            doubtful = self._list([named, none_of(likely)])
        found += doubtful
        if not self._search.all_roots and (absent := self._classes.keys() - {each.owner for each in found}):
            found += self._others(all_of(parentless, none_of(likely)), absent)
        return found

    def _others(self, query: Query, absent: Collection[str]) -> list[Request]:
        """Roots that no class asked for, to show an empty one the nearest."""
        others = self._draw([query], _TRIAL)
        if any(each.owner in absent for each in others):
            raise RunError(
                "the cluster contradicts itself: it holds requests of a class, but a search by their names finds "
                "none. Was an index made without its writer's template?"
            )
        return [each for each in others if each.owner is None]

    def _list(self, clauses: list[Query]) -> list[Request]:
        """Sets apart the busy classes and the spans of no class, so that neither crowds out the quiet classes."""
        found: list[Request] = []
        total, drawn = self._count(clauses), []
        for _ in range(_MOST_TRIALS):
            if total <= 2 * _TRIAL:
                break
            batch, weight = self._searcher.sample(self._within(clauses), _TRIAL)
            drawn, before = [each for each in self._requests_in(batch, weight) if self._is_wanted(each)], len(clauses)
            busy = self._busy(drawn)
            for requests in busy:
                names = {form for each in requests for form in (each.name.stored, each.name.operation)}
                query = self._selection.of_names({each.name.service for each in requests}, names)
                found += self._list_busy([*clauses, query], requests, len(busy))
                clauses = [*clauses, none_of(query)]
            if foreign := self._foreign(batch, drawn):
                clauses = [*clauses, none_of(self._selection.only(foreign))]
            if len(clauses) == before:
                break
            total = self._count(clauses)
        if total <= self._most:
            return found + self._whole(clauses, total)
        return found + self._by_outcome(clauses, drawn, self._most)

    def _busy(self, drawn: Sequence[Request]) -> list[list[Request]]:
        """The requests of the names that the same classes take, where they are many and a query can tell them apart."""
        groups: defaultdict[tuple[str, ...], list[Request]] = defaultdict(list)
        for request in self._search.distinct(drawn):
            takers = self._takers(request.name)
            if request.counts(self._rules) and not any(
                each.root.tag_patterns or each.root.span_tags for each in takers
            ):
                groups[tuple(each.name for each in takers) or (request.name.rpc,)].append(request)
        least = min(self._most, _BUSY * self._search.sample.per_class)
        sizes = {key: sum({each.key(self._rules): each.weight for each in groups[key]}.values()) for key in groups}
        busy = [key for key in groups if sizes[key] > least and len(groups[key]) >= _TELLING]
        return [groups[key] for key in sorted(busy, key=sizes.__getitem__, reverse=True)[:_MOST_SET_APART]]

    def _list_busy(self, clauses: list[Query], drawn: Sequence[Request], rivals: int) -> list[Request]:
        """Where a draw does not give exact counts, as when it is of several classes, many more are listed."""
        found, sample = [], self._search.sample
        tags = {tuple(each.root.tags.items()) for each in self._takers(drawn[0].name) if each.root.tags}
        parts = [all_of(*(self._layout.tagged(key, [value]) for key, value in each)) for each in sorted(tags)]
        for part in [*([] if self._selection.plain else parts), all_of()]:
            some = self._by_outcome([*clauses, part], drawn, min(sample.per_class, ceil(sample.per_window / rivals)))
            if any(each.estimated for each in some):
                total, most = self._count([*clauses, part]), ceil(self._most / rivals)
                some = (
                    self._whole([*clauses, part], total)
                    if total <= most
                    else self._by_outcome([*clauses, part], drawn, most)
                )
            found += some
            clauses = [*clauses, none_of(part)]
        return found

    def _foreign(self, batch: SpanBatch, drawn: Sequence[Request]) -> list[tuple[str, str]]:
        """The common names that made no request, and that no class asks for by name."""
        wanted = {(each.name.service, each.name.stored) for each in drawn}
        foreign = []
        for codes, spans in Counter(zip(batch.service.codes, batch.operation.codes, strict=True)).most_common():
            name, routed = (
                self._search.name_of(batch.service.texts[codes[0]], batch.operation.texts[codes[1]], route)
                for route in ("", "/")
            )
            asked = any(each.root.operation or each.root.operation_pattern for each in self._takers(name))
            if spans >= _TELLING and all(codes) and name.rpc == routed.rpc and not asked:
                foreign.append((name.service, name.stored))
        return [name for name in foreign if name not in wanted][:_MOST_SET_APART]

    def _by_outcome(self, clauses: list[Query], drawn: Sequence[Request], most: int) -> list[Request]:
        """Up to `most` of the failed, of the slow and of the others, so that each is found however rare it is."""
        slos = sorted({self._search.slo_ms(each) for each in drawn} - {0}) if self._layout.durations else []
        slos = sorted({*slos[:1], *slos[len(slos) // 2 :][:1], *slos[-1:]})
        edges = [all_of(), *map(self._layout.slower_than, slos), {"match_none": {}}]
        parts = [[over, none_of(higher)] for over, higher in pairwise(edges)]
        if not self._selection.plain and self._count([*clauses, failed := self._layout.failed()]):
            parts = [[*part, outcome] for part in parts for outcome in (failed, none_of(failed))]
        return [request for part in parts for request in self._draw([*clauses, *part], most, slos)]

    def _draw(self, clauses: list[Query], most: int, divided_at: Collection[float] | None = None) -> list[Request]:
        """More than a page are drawn from equal parts of the window, a page from each."""
        if most > self._searcher.page_size and (total := self._count(clauses)) <= most:
            return self._whole(clauses, total)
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

    def _whole(self, clauses: list[Query], total: int) -> list[Request]:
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

    def _pages(self, clauses: list[Query], stretch: Stretch, total: int) -> Iterator[SpanBatch]:
        """Divides the time until each part fits a page. Only within one millisecond is a cursor needed."""
        size = self._searcher.page_size
        if total > size and stretch[1] - stretch[0] == 1:
            yield from self._searcher.pages(self._within(clauses, stretch), expected=total)
            return
        for part in _divide(stretch, 1 if total <= size else ceil(total / size / PAGE_FILL)):
            answer = self._searcher.one_page(self._within(clauses, part))
            yield from self._pages(clauses, part, max(answer, size + 1)) if isinstance(answer, int) else [answer]

    def _count(self, clauses: list[Query]) -> int:
        return self._searcher.count(self._within(clauses))

    def _within(self, clauses: list[Query], stretch: Stretch | None = None) -> Query:
        return all_of(self._layout.starting(*(stretch or self._stretch)), *clauses, *self._layout.recorded())

    def _takers(self, name: Name) -> list[RequestClass]:
        found = (
            self._search.takers(name, kind, self._layout.lower_case, "root") for kind in (Kind.SERVER, Kind.CLIENT)
        )
        return list({each.name: each for takers in found for each in takers}.values())

    def _is_wanted(self, request: Request) -> bool:
        return request.owner is not None or self._search.all_roots

    def _requests_in(self, batch: SpanBatch, weight: float) -> list[Request]:
        self._progress.advance(len(batch))
        requests = self._search.requests_in(batch, weight, orphans=np.ones(len(batch), dtype=bool))
        doubtful = {
            (each.trace_id, each.span_id) for each in requests if each.place == "orphan" and self._is_wanted(each)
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
            any_of(*above, self._layout.parentless(plain=self._selection.plain)),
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


def _divide(stretch: Stretch, parts: int) -> list[Stretch]:
    first, end = stretch
    return list(pairwise(sorted({first + (end - first) * part // parts for part in range(parts + 1)})))


def _pairs(batch: SpanBatch, ids: Ids) -> Iterator[tuple[str, int]]:
    return zip(map(batch.trace.texts.__getitem__, batch.trace.codes.tolist()), ids.tolist(), strict=True)
