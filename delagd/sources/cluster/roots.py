"""Plans which root spans of a window to list: all of a quiet class's, and enough of a busy one's."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise
from math import ceil

from delagd.config.classes import RequestClass
from delagd.errors import RunError
from delagd.model.window import Window
from delagd.sources.cluster.layouts import LAYOUTS, Layout, stretch_of
from delagd.sources.cluster.listing import Lister
from delagd.sources.cluster.queries import Query, all_of, any_of, none_of
from delagd.sources.cluster.search import Searcher
from delagd.sources.cluster.selection import Selection
from delagd.sources.requests import Name, Request, Search
from delagd.traces.batch import SpanBatch, SpanKind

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


class Planner:
    """Divides the spans by queries that do not overlap, and has each part listed whole or drawn from."""

    def __init__(self, searcher: Searcher, selection: Selection, search: Search) -> None:
        self._selection, self._layout, self._search = selection, selection.layout, search
        self._lister = Lister(searcher, selection.layout, search, selection.plain)
        self._most = max(_MOST_LISTED, searcher.settings.max_requests)

    def requests(self) -> list[Request]:
        """A query only guesses which spans are roots, so the spans that it turns down get a look as well."""
        search = self._search
        roots = [each.root for each in search.classes]
        named = all_of() if search.all_roots else self._selection.of_classes(r for r in roots if not r.anywhere)
        parentless = self._layout.parentless(plain=self._selection.plain)
        likely = all_of(named, parentless)
        if anywhere := [root for root in roots if root.anywhere]:
            likely = any_of(likely, self._selection.of_classes(anywhere))
        found = self._list([likely])
        doubtful = self._lister.draw([named, none_of(likely)], _TRIAL)
        if any(each.weight > 1 and search.wants(each) and each.counts(search.rules) for each in doubtful):
            doubtful = self._list([named, none_of(likely)])
        found += doubtful
        absent = {each.name for each in search.classes} - {each.owner for each in found}
        return found + (self._others([parentless, none_of(likely)], absent) if absent and not search.all_roots else [])

    def _others(self, clauses: list[Query], absent: Collection[str]) -> list[Request]:
        """Roots that no class asked for, to show an empty one the nearest."""
        others = self._lister.draw(clauses, _TRIAL)
        if any(each.owner in absent for each in others):
            raise RunError(
                "the cluster contradicts itself: it holds requests of a class, but a search by their names finds "
                "none. Was an index made without its writer's template?"
            )
        return [each for each in others if each.owner is None]

    def _list(self, clauses: list[Query]) -> list[Request]:
        """Sets apart the busy classes and the spans of no class, so that neither crowds out the quiet classes."""
        found: list[Request] = []
        drawn: list[Request] = []
        total = self._lister.count(clauses)
        for _ in range(_MOST_TRIALS):
            if total <= 2 * _TRIAL:
                break
            batch, drawn = self._lister.trial(clauses, _TRIAL)
            busy, foreign = self._busy(drawn), self._foreign(batch, drawn)
            if not (busy or foreign):
                break
            for requests in busy:
                names = {form for each in requests for form in (each.name.stored, each.name.operation)}
                query = self._selection.of_names({each.name.service for each in requests}, names)
                found += self._list_busy([*clauses, query], requests, len(busy))
                clauses = [*clauses, none_of(query)]
            if foreign:
                clauses = [*clauses, none_of(self._selection.only(foreign))]
            total = self._lister.count(clauses)
        return found + self._up_to(self._most, clauses, total, drawn)

    def _busy(self, drawn: Sequence[Request]) -> list[list[Request]]:
        """The requests of names that the same classes take, where they are many and queries can tell those apart."""
        rules = self._search.rules
        groups: defaultdict[tuple[str, ...], list[Request]] = defaultdict(list)
        for request in self._search.distinct(drawn):
            takers = self._takers(request.name)
            separable = not any(each.root.tag_patterns or each.root.span_tags for each in takers)
            if (
                (takers or self._search.all_roots)
                and request.counts(rules)
                and separable
                and len(takers) <= _MOST_SET_APART
            ):
                groups[tuple(each.name for each in takers) or (request.name.rpc,)].append(request)
        least = min(self._most, _BUSY * self._search.sample.per_class)
        sizes = {key: sum({each.key(rules): each.weight for each in groups[key]}.values()) for key in groups}
        busy = [key for key in groups if sizes[key] > least and len(groups[key]) >= _TELLING]
        return [groups[key] for key in sorted(busy, key=sizes.__getitem__, reverse=True)[:_MOST_SET_APART]]

    def _list_busy(self, clauses: list[Query], drawn: Sequence[Request], rivals: int) -> list[Request]:
        """Many more are listed where a draw gives no exact counts, or a class's tags may not be indexed."""
        found: list[Request] = []
        sample = self._search.sample
        tagged = [each for each in self._takers(drawn[0].name) if each.root.tags]
        parts = [
            all_of(*(self._layout.tagged(key, [value]) for key, value in each.root.tags.items())) for each in tagged
        ]
        for part in [*([] if self._selection.plain else parts), None]:
            within = [*clauses, part] if part else clauses
            some = self._by_outcome(within, drawn, min(sample.per_class, ceil(sample.per_window / rivals)))
            unfound = part is None and {each.name for each in tagged} - {each.owner for each in found}
            if unfound or any(each.estimated for each in some):
                some = self._up_to(ceil(self._most / rivals), within, self._lister.count(within), drawn)
            found += some
            clauses = [*clauses, none_of(part)] if part else clauses
        return found

    def _foreign(self, batch: SpanBatch, drawn: Sequence[Request]) -> list[tuple[str, str]]:
        """The common names that made no request, and that no class asks for by name or by tag."""
        wanted = {(each.name.service, each.name.stored) for each in drawn if self._search.wants(each)}
        foreign = []
        for codes, spans in Counter(zip(batch.service.codes, batch.operation.codes, strict=True)).most_common():
            stored = batch.service.texts[codes[0]], batch.operation.texts[codes[1]]
            name, with_route = (self._search.name_of(*stored, route) for route in ("", "/"))
            roots = (each.root for each in self._takers(name))
            asked = name.rpc != with_route.rpc or any(
                each.operation or each.operation_pattern or each.tag_keys for each in roots
            )
            if spans >= _TELLING and all(stored) and not asked and stored not in wanted:
                foreign.append(stored)
        return foreign[:_MOST_SET_APART]

    def _up_to(self, most: int, clauses: list[Query], total: int, drawn: Sequence[Request]) -> list[Request]:
        return self._lister.whole(clauses, total) if total <= most else self._by_outcome(clauses, drawn, most)

    def _by_outcome(self, clauses: list[Query], drawn: Sequence[Request], most: int) -> list[Request]:
        """Up to `most` of the failed, of the slow and of the others, so that each is found however rare it is."""
        slos = sorted({slo for name in {each.name for each in drawn} for slo in self._slos(name)} - {0})
        slos = sorted({slos[0], slos[len(slos) // 2], slos[-1]}) if slos and self._layout.durations else []
        edges = [all_of(), *map(self._layout.slower_than, slos), {"match_none": {}}]
        parts = [[over, none_of(higher)] for over, higher in pairwise(edges)]
        if not self._selection.plain and self._lister.count([*clauses, failed := self._layout.failed()]):
            parts = [[*part, outcome] for part in parts for outcome in (failed, none_of(failed))]
        return [request for part in parts for request in self._lister.draw([*clauses, *part], most, slos)]

    def _slos(self, name: Name) -> list[float]:
        return [self._search.slos.get(key, 0) for key in (name.rpc, *(each.name for each in self._takers(name)))]

    def _takers(self, name: Name) -> list[RequestClass]:
        found = (
            self._search.takers(name, kind, self._layout.lower_case, "root")
            for kind in (SpanKind.SERVER, SpanKind.CLIENT)
        )
        return list({each.name: each for takers in found for each in takers}.values())
