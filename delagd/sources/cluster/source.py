"""Reads a class's window from a cluster: list the roots, choose among them, and fetch their traces whole."""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from delagd.config.classes import RequestClass
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import SpanRules
from delagd.execution.base import Executor
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.fetching import Fetched, Slice, read_slice
from delagd.sources.cluster.layouts import stretch_of
from delagd.sources.cluster.roots import layout_in_use, list_requests
from delagd.sources.cluster.search import Searcher
from delagd.sources.sampling import choose
from delagd.traces.account import DROPPED
from delagd.traces.build import build_readings, merge_readings

log = logging.getLogger(__name__)

_PAGES_A_SLICE = 20
_SIZED_TRACES = 100
_MOST_ORPHANS = 1000
_SECONDS_BETWEEN_REPORTS = 10


@dataclass(frozen=True)
class ClusterSource:
    settings: ElasticsearchSettings
    rules: SpanRules

    def read(self, request_class: RequestClass, window: Window, executor: Executor) -> Reading:
        slices = self._plan(request_class, window)
        if not slices:
            (nothing,) = build_readings([], self.rules, root=request_class.root).values()
            silence = (
                f"No {self.settings.format} span of any service starts in the window; try `delagd check --connect`."
            )
            return nothing if slices is not None else replace(nothing, warnings=[silence])
        fetched = list(_reporting(executor.map(read_slice, slices), slices, request_class.name))
        reading = merge_readings([each.reading for each in fetched])
        return _with_skipped(reading, "trace_too_large", sum(each.too_large for each in fetched))

    def _plan(self, request_class: RequestClass, window: Window) -> list[Slice] | None:
        """The same whoever runs them, so that the table is too. None if the window holds no span at all."""
        settings, root, slo_ms = self.settings, request_class.root, request_class.slo.ms
        with Client(settings) as client:
            searcher = Searcher(client, self.rules, root)
            if (layout := layout_in_use(searcher, window)) is None:
                return None
            listed = list_requests(searcher, layout, window, settings.max_requests, slo_ms)
            usable = [request for request in listed if self.rules.orphan_roots or not request.orphan]
            chosen = choose(usable, slo_ms, settings.max_requests)
            sampled = any(request.weight != 1 for request in chosen)
            if not self.rules.orphan_roots:  # these make no rows, and are fetched only to be counted and explained
                chosen += choose([request for request in listed if request.orphan], slo_ms, _MOST_ORPHANS)
            if not chosen:
                return []
            chosen.sort(key=lambda request: (request.start_us, request.trace_id))
            ids = [request.trace_id for request in chosen]
            some = ids[:: max(1, len(ids) // _SIZED_TRACES)]
            spans = searcher.count(layout.of_traces(some, stretch_of(window, settings.trace_margin), self.rules))
        # One trace with a reused id would otherwise make every slice tiny.
        spans_per_trace = min(max(1, spans / len(some)), max(1, settings.page_size / 10))
        size = round(_PAGES_A_SLICE * settings.page_size / spans_per_trace)
        weights = [request.weight for request in chosen]
        parts = (slice(first, first + size) for first in range(0, len(ids), size))
        return [
            Slice(
                settings,
                self.rules,
                root,
                window,
                layout,
                ids[part],
                weights[part] if sampled else None,
                spans_per_trace,
            )
            for part in parts
        ]


def _reporting(fetched: Iterable[Fetched], slices: Sequence[Slice], name: str) -> Iterator[Fetched]:
    done, total, reported = 0, sum(len(task.trace_ids) for task in slices), time.monotonic()
    for outcome, task in zip(fetched, slices, strict=True):
        done += len(task.trace_ids)
        if done < total and time.monotonic() - reported >= _SECONDS_BETWEEN_REPORTS:
            log.info("read %d of %d traces", done, total, extra={"request_class": name})
            reported = time.monotonic()
        yield outcome


def _with_skipped(reading: Reading, reason: str, traces: int) -> Reading:
    if not traces:
        return reading
    dropped = {**reading.dropped, reason: reading.dropped.get(reason, 0) + traces}
    return replace(
        reading, dropped=dropped, warnings=[*reading.warnings, f"Did not fetch {DROPPED[reason]}: {traces:,}."]
    )
