"""What `discover` asks of either kind of source: its roots, some whole traces, and the requests of a selector."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any, NamedTuple, Protocol

import msgspec
import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.formats import Reader, list_files
from delagd.model.table import CLIENT_SUFFIX, Mask, RequestTable
from delagd.model.window import Window
from delagd.sources.cluster.availability import searcher_for
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.fetching import TraceFetcher
from delagd.sources.cluster.layouts import stretch_of
from delagd.sources.cluster.roots import layout_in_use, list_requests
from delagd.sources.cluster.search import Searcher
from delagd.sources.cluster.slicing import plan_slices
from delagd.sources.files import FilesSource
from delagd.sources.sampling import Request
from delagd.traces.batch import Coded, SpanBatch
from delagd.traces.roots import list_roots, trace_key

_MOST_ROOTS = 20_000
_MOST_INNER = 5000
"""Fewer, since each is sifted from all the spans of its service."""
_UNLISTED = 100
"""Traces that are taken as they come, since a trace without a root in the window is in no list."""


class Roots(NamedTuple):
    requests: list[Request]
    warnings: Sequence[str] = ()


class Specimens(Protocol):
    def roots(self) -> Roots: ...

    def traces(self, requests: Sequence[Request], rules: SpanRules) -> list[SpanBatch]:
        """Those of the requests, and a few more."""

    def requests(self, selectors: Sequence[RootSelector]) -> list[Request]: ...


class ClusterSpecimens:
    def __init__(self, client: Client, rules: SpanRules, window: Window) -> None:
        self._client, self._rules, self._window = client, rules, window
        self._searcher = searcher_for(client, window, rules)
        self._layout = layout_in_use(self._searcher, window)

    def roots(self) -> Roots:
        return Roots(self._list(self._searcher, _MOST_ROOTS))

    def traces(self, requests: Sequence[Request], rules: SpanRules) -> list[SpanBatch]:
        if self._layout is None:
            return []
        spans = self._searcher.some(self._layout.starting(*stretch_of(self._window)))
        unlisted = list_roots(spans, msgspec.structs.replace(rules, orphan_roots=True), window=self._window)
        wanted = [*requests, *(Request.of(each, 1) for each in unlisted)]
        slices = plan_slices(self._searcher, self._layout, self._window, wanted)
        fetchers = (TraceFetcher(self._client, replace(each, rules=rules, filtered=False)) for each in slices)
        return [batch for fetcher in fetchers for batch in fetcher.batches()]

    def requests(self, selectors: Sequence[RootSelector]) -> list[Request]:
        searchers = (Searcher(self._client, self._rules, each, indices=self._searcher.indices) for each in selectors)
        return [request for searcher in searchers for request in self._list(searcher, _MOST_INNER)]

    def _list(self, searcher: Searcher, most: int) -> list[Request]:
        return list_requests(searcher, self._layout, self._window, most, None) if self._layout else []


@dataclass(frozen=True)
class FileSpecimens:
    source: FilesSource
    window: Window | None

    def roots(self) -> Roots:
        readings = self.source.readings(None, self.window)
        requests = [request for reading in readings for request in _requests_of(reading.table)]
        return Roots(requests, [warning for reading in readings for warning in reading.warnings])

    def traces(self, requests: Sequence[Request], rules: SpanRules) -> list[SpanBatch]:
        wanted, kept, room = {trace_key(request.trace_id, rules) for request in requests}, [], _UNLISTED
        for batch in self._batches(rules):
            keys = [trace_key(each, rules) for each in batch.trace.texts]
            unlisted = list(islice((key for key in keys[1:] if key not in wanted), room))
            wanted.update(unlisted)
            room -= len(unlisted)
            if (chosen := np.array([key in wanted for key in keys])[batch.trace.codes]).any():
                kept.append(_only(batch, chosen))
        return kept

    def requests(self, selectors: Sequence[RootSelector]) -> list[Request]:
        return [
            Request.of(root, 1, anywhere=True)
            for batch in self._batches(self.source.rules)
            for selector in selectors
            for root in list_roots(batch, self.source.rules, root=selector, window=self.window)
        ]

    def _batches(self, rules: SpanRules) -> Iterator[SpanBatch]:
        return Reader(rules, None).batches(list_files(self.source.paths()))


def _requests_of(table: RequestTable) -> Iterator[Request]:
    service = table.services.get(table.root) or table.root.partition(":")[0]
    operation = table.root.removeprefix(f"{service}:").removesuffix(CLIENT_SUFFIX)
    weights = np.ones(len(table)) if table.weights is None else table.weights
    rows = zip(table.trace_ids or [""] * len(table), table.latency.tolist(), weights.tolist(), strict=True)
    return (Request(trace, service, operation, "", 0, ms, weight, tracer_weight=weight) for trace, ms, weight in rows)


def _only(batch: SpanBatch, spans: Mask) -> SpanBatch:
    def cut(column: Any) -> Any:
        if isinstance(column, Coded):
            return Coded(column.codes[spans], column.texts)
        if isinstance(column, Mapping):
            return {key: cut(each) for key, each in column.items()}
        if isinstance(column, list | tuple):
            return list(map(cut, column))
        return column[spans] if isinstance(column, np.ndarray) else column

    return replace(batch, **{each.name: cut(getattr(batch, each.name)) for each in fields(batch)})
