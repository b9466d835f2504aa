"""The task that workers run: fetch some traces whole, and reduce them to rows."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.layouts import Layout, stretch_of
from delagd.sources.cluster.listing import Stretch
from delagd.sources.cluster.queries import Query, all_of, none_of
from delagd.sources.cluster.search import Searcher
from delagd.traces.batch import SpanBatch
from delagd.traces.build import build_readings
from delagd.traces.roots import trace_key
from delagd.traces.triage import SpanKey

_PAGE_FILL = 0.8
"""Leaves room for traces that are longer than usual."""


@dataclass(frozen=True)
class Slice:
    """Says where the credentials are, so a worker on another machine reads its own copy of them."""

    settings: ElasticsearchSettings
    rules: SpanRules
    root: RootSelector | None
    window: Window
    layout: Layout
    spans_per_trace: float
    """An estimate."""
    trace_ids: Sequence[str]
    weights: Sequence[float] | None = None
    near: Stretch | None = None
    """When nearly all their spans start."""
    spellings: Mapping[str, set[str]] = field(default_factory=dict)
    indices: str | None = None
    filtered: bool = True
    """These three as in `Searcher`."""
    among: Collection[SpanKey] | None = None
    """Where a trace can hold several requests, the chosen ones."""


class Fetched(NamedTuple):
    reading: Reading
    too_large: int
    """How many traces were left in the cluster for their size."""
    vanished: Sequence[str] = ()
    """The ids that found no span."""
    cost: Mapping[str, int] = {}


def read_slice(task: Slice) -> Fetched:
    with Client(task.settings) as client:
        fetcher = TraceFetcher(client, task)
        readings = build_readings(fetcher.batches(), task.rules, root=task.root, window=task.window, among=task.among)
    (reading,) = readings.values()
    if task.weights is not None:
        by_trace = dict(zip((trace_key(each, task.rules) for each in task.trace_ids), task.weights, strict=True))
        reading = reweighted(reading, [by_trace[trace_key(each, task.rules)] for each in reading.table.trace_ids])
    return Fetched(reading, len(fetcher.too_large), fetcher.vanished, Counter(client.cost))


def reweighted(reading: Reading, factors: Sequence[float]) -> Reading:
    """The weights that the tracer's own sampling gave the rows stay in force."""
    table = reading.table
    weights = np.array(factors, dtype=float) * (1 if table.weights is None else table.weights)
    return replace(reading, table=replace(table, weights=weights))


class TraceFetcher:
    """Asks for as many traces at a time as one page holds, so that a failure costs one page and needs no cursor.

    Pages go only to the shards of the time around the requests. One search for many pages looks everywhere else for
    strays: spans that are late, on a wrong clock, or without a time.
    """

    def __init__(self, client: Client, task: Slice) -> None:
        self.too_large: set[str] = set()
        self.vanished: list[str] = []
        self._task = task
        self._searcher = Searcher(client, task.rules, task.root, indices=task.indices)
        self._searcher.filtered = task.filtered
        self._searcher.spellings.update(task.spellings)
        self._reach = stretch_of(task.window, task.settings.trace_margin)
        self._near = task.near or self._reach

    def batches(self) -> Iterator[SpanBatch]:
        found: set[str] = set()
        trace_ids, step, rules = self._task.trace_ids, self._task.settings.page_size, self._task.rules

        def noting(batches: Iterator[SpanBatch]) -> Iterator[SpanBatch]:
            for batch in batches:
                found.update(trace_key(each, rules) for each in batch.trace.texts)
                yield batch

        def missing() -> list[str]:
            return [each for each in trace_ids if each not in self.too_large and trace_key(each, rules) not in found]

        for first in range(0, len(trace_ids), step):
            yield from noting(self._whole(trace_ids[first : first + step]))
        # A replica may have been a moment behind the one that listed them.
        yield from noting(self._in_pages(self._everywhere, missing(), self._task.spans_per_trace))
        self.vanished = missing()

    def _whole(self, trace_ids: Sequence[str]) -> Iterator[SpanBatch]:
        in_pages = partial(self._in_pages, trace_ids=trace_ids, spans_per_trace=self._task.spans_per_trace)
        strays = self._searcher.count(self._strays(trace_ids))
        if strays > self._searcher.page_size:
            yield from in_pages(self._everywhere)
            return
        yield from in_pages(self._nearby)
        if strays and (fetched := [each for each in trace_ids if each not in self.too_large]):
            yield from self._searcher.pages(self._strays(fetched), expected=strays)

    def _everywhere(self, trace_ids: Sequence[str]) -> Query:
        return self._task.layout.of_traces(self._searcher.spelt(trace_ids), self._reach, self._task.rules)

    def _nearby(self, trace_ids: Sequence[str]) -> Query:
        return self._task.layout.of_traces_during(self._searcher.spelt(trace_ids), self._near, self._task.rules)

    def _strays(self, trace_ids: Sequence[str]) -> Query:
        return all_of(self._everywhere(trace_ids), none_of(self._task.layout.starting(*self._near)))

    def _in_pages(
        self, query: Callable[[Sequence[str]], Query], trace_ids: Sequence[str], spans_per_trace: float
    ) -> Iterator[SpanBatch]:
        while trace_ids:
            fitting = max(1, int(_PAGE_FILL * self._searcher.page_size / spans_per_trace))
            some, trace_ids = trace_ids[:fitting], trace_ids[fitting:]
            answer = self._searcher.one_page(query(some))
            if not isinstance(answer, int):
                yield answer
            elif len(some) > 1:
                yield from self._in_pages(query, some, max(answer, self._searcher.page_size) / len(some))
            elif answer > self._task.rules.limits.spans_per_trace:
                self.too_large.add(some[0])
            else:
                yield from self._searcher.pages(query(some), expected=answer)
