"""Reads a class's window from a cluster: list the roots, choose among them, and fetch their traces whole."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from statistics import median_low

from delagd.config.classes import RequestClass
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import SpanRules
from delagd.execution.base import Executor
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.base import Enough
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.fetching import Slice, read_slice
from delagd.sources.cluster.layouts import Layout, stretch_of
from delagd.sources.cluster.roots import layout_in_use, list_requests
from delagd.sources.cluster.search import Searcher
from delagd.sources.progress import Progress
from delagd.sources.sampling import Request, choose
from delagd.traces.build import build_readings, merge_readings
from delagd.traces.reasons import DROPPED

_PAGES_A_SLICE = 20
_SIZED_TRACES = 300
_MOST_ORPHANS = 1000
_SILENCE = "No {} span of any service starts in the window; try `delagd check --connect`."


@dataclass(frozen=True)
class ClusterSource:
    settings: ElasticsearchSettings
    rules: SpanRules

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        with Client(self.settings) as client:
            searcher = Searcher(client, self.rules, request_class.root)
            layout = layout_in_use(searcher, window)
            slices = self._plan(searcher, layout, request_class, window) if layout else []
        if not slices:
            (nothing,) = build_readings([], self.rules, root=request_class.root).values()
            return nothing if layout else replace(nothing, warnings=[_SILENCE.format(self.settings.format)])
        traces = sum(len(task.trace_ids) for task in slices)
        fetched, progress = [], Progress(f"read {{:,}} of {traces:,} traces", request_class.name)
        for outcome, task in zip(executor.map(read_slice, slices), slices, strict=True):
            fetched.append(outcome)
            progress.advance(len(task.trace_ids))
        reading = merge_readings([each.reading for each in fetched])
        return _with_skipped(reading, "trace_too_large", sum(each.too_large for each in fetched))

    def _choose(self, listed: list[Request], slo_ms: float) -> tuple[list[Request], bool]:
        """The requests to fetch, by their start, and whether they are a sample."""
        usable = [request for request in listed if self.rules.orphan_roots or not request.orphan]
        chosen = choose(usable, slo_ms, self.settings.max_requests)
        sampled = any(request.weight != 1 for request in chosen)
        if not self.rules.orphan_roots:  # these make no rows, and are fetched only to be counted and explained
            chosen += choose([request for request in listed if request.orphan], slo_ms, _MOST_ORPHANS)
        return sorted(chosen, key=lambda request: (request.start_us, request.trace_id)), sampled

    def _plan(self, searcher: Searcher, layout: Layout, request_class: RequestClass, window: Window) -> list[Slice]:
        """The same slices whoever runs them, so that the table is the same too."""
        settings, slo_ms = self.settings, request_class.slo.ms
        chosen, sampled = self._choose(list_requests(searcher, layout, window, settings.max_requests, slo_ms), slo_ms)
        if not chosen:
            return []
        ids, weights = [request.trace_id for request in chosen], [request.weight for request in chosen]
        # The middle of three estimates, which one huge trace cannot sway.
        some, reach = ids[:: max(1, len(ids) // _SIZED_TRACES)], stretch_of(window, settings.trace_margin)
        thirds = [third for first in range(3) if (third := some[first::3])]
        sizes = (searcher.count(layout.of_traces(third, reach, self.rules)) / len(third) for third in thirds)
        spans_per_trace = max(1, median_low(sizes))
        length = ceil(_PAGES_A_SLICE * settings.page_size / spans_per_trace)
        task = partial(Slice, settings, self.rules, request_class.root, window, layout, spans_per_trace)
        parts = (slice(first, first + length) for first in range(0, len(ids), length))
        return [task(ids[part], weights[part] if sampled else None) for part in parts]


def _with_skipped(reading: Reading, reason: str, traces: int) -> Reading:
    if not traces:
        return reading
    dropped = {**reading.dropped, reason: reading.dropped.get(reason, 0) + traces}
    return replace(
        reading, dropped=dropped, warnings=[*reading.warnings, f"Did not fetch {DROPPED[reason]}: {traces:,}."]
    )
