"""The task that workers run: fetch some traces whole, and reduce them to rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.cluster.client import Client, TransientError
from delagd.sources.cluster.layouts import Layout, stretch_of
from delagd.sources.cluster.search import Searcher
from delagd.traces.batch import SpanBatch
from delagd.traces.build import build_readings
from delagd.traces.roots import trace_key

_PAGE_FILL = 0.8
"""Leaves room for traces that are longer than usual."""


@dataclass(frozen=True)
class Slice:
    """Says where the credentials are, so a worker on another machine reads its own copy of them."""

    settings: ElasticsearchSettings
    rules: SpanRules
    root: RootSelector
    window: Window
    layout: Layout
    spans_per_trace: float
    """An estimate."""
    trace_ids: Sequence[str]
    weights: Sequence[float] | None


class Fetched(NamedTuple):
    reading: Reading
    too_large: int
    """How many traces were left in the cluster for their size."""
    cost: Counter[str]


def read_slice(task: Slice) -> Fetched:
    with Client(task.settings) as client:
        fetcher = _Fetcher(client, task)
        (reading,) = build_readings(fetcher.batches(), task.rules, root=task.root, window=task.window).values()
    if task.weights is not None:
        by_trace = dict(zip((trace_key(each, task.rules) for each in task.trace_ids), task.weights, strict=True))
        weights = np.array([by_trace[trace_key(each, task.rules)] for each in reading.table.trace_ids], dtype=float)
        reading = replace(reading, table=replace(reading.table, weights=weights))
    return Fetched(reading, fetcher.too_large, client.cost)


class _Fetcher:
    """Asks for as many traces at a time as one page holds, so that a failure costs one page and needs no cursor."""

    def __init__(self, client: Client, task: Slice) -> None:
        self.too_large = 0
        self._client, self._task = client, task
        self._searcher = Searcher(client, task.rules, task.root)
        self._reach = stretch_of(task.window, task.settings.trace_margin)

    def batches(self) -> Iterator[SpanBatch]:
        return self._in_pages(self._task.trace_ids, self._task.spans_per_trace)

    def _in_pages(self, trace_ids: Sequence[str], spans_per_trace: float) -> Iterator[SpanBatch]:
        while trace_ids:
            fitting = max(1, int(_PAGE_FILL * self._searcher.page_size / spans_per_trace))
            some, trace_ids = trace_ids[:fitting], trace_ids[fitting:]
            answer = self._client.retrying(partial(self._fetch, some))
            yield from self._in_pages(some, answer / len(some)) if isinstance(answer, int) else answer

    def _fetch(self, trace_ids: Sequence[str]) -> list[SpanBatch] | int:
        """All their spans or, if several traces overflow a page, how many those are."""
        query, rules = self._task.layout.of_traces(trace_ids, self._reach, self._task.rules), self._task.rules
        answer = self._searcher.one_page(query)
        if not isinstance(answer, int):
            batches = [answer]
        elif len(trace_ids) > 1:
            return max(answer, self._searcher.page_size)
        elif answer > rules.limits.spans_per_trace:
            self.too_large += 1
            return []
        else:
            batches = self._searcher.pages(query, expected=answer)
        found = {trace_key(each, rules) for batch in batches for each in batch.trace.texts}
        if gone := [each for each in trace_ids if trace_key(each, rules) not in found]:
            # A replica may be a moment behind the one that listed them.
            raise TransientError(
                f"the root of trace {self._client.quote(gone[0])} was listed, but its id finds no span"
            )
        return batches
