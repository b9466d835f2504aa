"""Reads a class's window from a cluster: list the roots, fetch a sample of their traces, and more if needed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

from delagd.config.classes import RequestClass
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import SpanRules
from delagd.errors import RunError
from delagd.execution.base import Executor, InlineExecutor
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.base import Enough
from delagd.sources.cluster.availability import searcher_for
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.fetching import Fetched, read_slice, reweighted
from delagd.sources.cluster.layouts import Layout
from delagd.sources.cluster.roots import Listing, is_few, layout_in_use, list_window
from delagd.sources.cluster.search import Searcher
from delagd.sources.cluster.slicing import plan_slices
from delagd.sources.cluster.span_tags import with_span_tags
from delagd.sources.progress import Progress
from delagd.sources.sampling import FIRST_SAMPLE, Request, by_kind, choose, enlarge, share_places
from delagd.traces.build import build_readings, merge_readings
from delagd.traces.reasons import DROPPED
from delagd.traces.roots import trace_key

LISTED_A_FETCHED = 2.5
"""Roots listed of each kind, for each place in the sample. They cost little, and serve the next two samples too."""
_MOST_ORPHANS = 1000
_ESTIMATED = (
    "The counts are estimates: no query counts just this class's requests and violations, with their sampling weights, "
    "and there are more than source.max_requests."
)
_SILENCE = "No {} span of any service starts in the window; try `delagd check --connect`."


@dataclass(frozen=True)
class ClusterSource:
    settings: ElasticsearchSettings
    rules: SpanRules
    first_sample: int = FIRST_SAMPLE

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        """Without `enough`, it reads up to `max_requests`."""
        if self.settings.max_documents_per_second:  # workers would each take the whole rate
            executor = InlineExecutor()
        with Client(self.settings) as client:
            searcher = searcher_for(client, window, self.rules, request_class.root)
            if layout := layout_in_use(searcher, window):
                run = _Run(searcher, layout, request_class, window, executor)
                reading, fetching = run.read(enough, self.first_sample), run.cost
            else:
                (nothing,) = build_readings([], self.rules, root=request_class.root).values()
                reading, fetching = replace(nothing, warnings=[_SILENCE.format(self.settings.format)]), Counter()
        return replace(reading, cost={unit: used + fetching[unit] for unit, used in client.cost.items()})


class _Run:
    def __init__(
        self, searcher: Searcher, layout: Layout, request_class: RequestClass, window: Window, executor: Executor
    ) -> None:
        self._searcher, self._layout, self._window, self._executor = searcher, layout, window, executor
        self._class, self._slo_ms, self._rules = request_class, request_class.slo.ms, searcher.rules
        self._cap = searcher.settings.max_requests
        self._listing, self._listed_for = Listing([], True, 0), 0
        self._sample: list[Request] = []
        self._orphans: list[Request] = []
        """These make no rows, and are fetched only to be counted and explained."""
        self._fetched: list[Fetched] = []
        self._traces = 0
        self.cost: Counter[str] = Counter()
        """Of the tasks."""

    def read(self, enough: Enough | None, first_sample: int) -> Reading:
        size = self._cap if enough is None else min(first_sample, self._cap)
        while True:
            self._enlarge(size)
            reading = self._reading()
            if enough is None or self._is_whole() or size == self._cap or not len(reading.table):
                return reading
            # Where a class is told by a tag of another span, most of a sample may turn out to be of other classes.
            if len(reading.table) >= first_sample // 2 and enough(reading.table):
                return reading
            size = min(2 * size, self._cap)

    def _is_whole(self) -> bool:
        return all(request.weight == request.tracer_weight for request in self._sample)

    def _enlarge(self, size: int) -> None:
        if self._needs_more_roots(size):
            self._list(min(self._cap, round(LISTED_A_FETCHED * size)))
        earlier = {request.key(self._rules) for request in self._sample}
        self._sample = enlarge(self._sample, self._usable(), self._slo_ms, size, self._rules)
        new = [request for request in self._sample if request.key(self._rules) not in earlier]
        if not earlier:
            self._orphans = self._some_orphans()
            new += self._orphans
        self._fetch(new)

    def _needs_more_roots(self, size: int) -> bool:
        if not self._listed_for or self._listed_for == self._cap:
            return not self._listed_for
        kinds = by_kind(self._usable(), self._slo_ms)
        places = share_places(size, *(round(_stored(kind)) for kind in kinds))
        return any(wanted > len(kind) for wanted, kind in zip(places, kinds, strict=True))

    def _list(self, most: int) -> None:
        """Where the cluster cannot count the requests exactly, all their roots are listed, up to the cap."""
        self._listed_for = most if self._layout.durations and not self._class.root.span_tags else self._cap
        self._listing = list_window(self._searcher, self._layout, self._window, self._listed_for, self._slo_ms)
        if not self._listing.exact and self._listed_for < self._cap:
            self._list(self._cap)
        elif self._class.root.span_tags:
            tagged = with_span_tags(self._searcher, self._layout, self._window, self._listing.requests)
            self._listing = self._listing._replace(requests=tagged)

    def _usable(self) -> list[Request]:
        return [request for request in self._listing.requests if self._rules.orphan_roots or not request.orphan]

    def _left_out(self) -> list[Request]:
        return [request for request in self._listing.requests if request.orphan and not self._rules.orphan_roots]

    def _some_orphans(self) -> list[Request]:
        """As large a share of them as of the others, so that the account of the sample is true to the whole."""
        orphans, share = self._left_out(), len(self._sample) / _stored(self._sample) if self._sample else 1
        return choose(orphans, self._slo_ms, min(_MOST_ORPHANS, ceil(share * _stored(orphans))))

    def _fetch(self, requests: list[Request]) -> None:
        slices = plan_slices(self._searcher, self._layout, self._window, requests)
        traces = sum(len(task.trace_ids) for task in slices)
        progress = Progress(f"read {{:,}} of {traces:,} traces", self._class.name)
        for outcome, task in zip(self._executor.map(read_slice, slices), slices, strict=True):
            self._fetched.append(outcome)
            self.cost.update(outcome.cost)
            progress.advance(len(task.trace_ids))
        self._traces += traces
        if not is_few(len(vanished := [each for task in self._fetched for each in task.vanished]), self._traces):
            raise RunError(
                f"the cluster contradicts itself: it listed {self._traces:,} traces, but the ids of {len(vanished):,} "
                f"find no span, such as {vanished[0]!r}. Were spans being deleted, or is the id not indexed?"
            )

    def _reading(self) -> Reading:
        readings = [each.reading for each in self._fetched]
        reading = merge_readings(readings or [*build_readings([], self._rules, root=self._class.root).values()])
        if not self._is_whole():
            table, anywhere = reading.table, self._class.root.anywhere
            factors = {each.key(self._rules): each.weight / each.tracer_weight for each in self._orphans + self._sample}
            spans = table.span_ids.tolist() if anywhere and table.span_ids is not None else [0] * len(table)
            keys = zip((trace_key(each, self._rules) for each in table.trace_ids), spans, strict=True)
            reading = reweighted(reading, [factors[key] for key in keys])
        unfetched = +Counter(
            trace_too_large=sum(each.too_large for each in self._fetched),
            trace_vanished=sum(len(each.vanished) for each in self._fetched),
        )
        skipped = [f"Skipped {DROPPED[reason]}: {traces:,}." for reason, traces in unfetched.items()]
        return replace(
            reading,
            dropped=dict(Counter(reading.dropped) + unfetched),
            warnings=[*self._doubts(len(reading.table)), *reading.warnings, *skipped],
        )

    def _doubts(self, rows: int) -> Iterator[str]:
        """What the fetched traces cannot tell. Without a word the class could seem healthier than it is."""
        root, orphans = self._class.root, self._left_out()
        named = root.operation is not None or root.operation_pattern is not None
        if named and self._listing.nested > _stored(self._usable()):
            yield (
                f"About {self._listing.nested:,.0f} more spans fit the class, but are not counted since they lie "
                "beneath another span, as behind a gateway or a browser; set classes.root.anywhere."
            )
        if len(self._orphans) < round(_stored(orphans)):
            slow, _ = by_kind(orphans, self._slo_ms)
            yield (
                f"In the whole window about {_stored(orphans):,.0f} requests, {_stored(slow):,.0f} of them over the "
                "SLO, are not counted since their parent was never stored; set spans.orphan_roots."
            )
        if root.span_tags and rows < len(self._sample) and not self._is_whole():
            yield (
                f"The cluster could not tell which requests have classes.root.span_tags, so the counts are estimates: "
                f"{rows:,} of a sample of {len(self._sample):,} had them."
            )
        elif not self._listing.exact:
            yield _ESTIMATED


def _stored(requests: list[Request]) -> float:
    """How many requests in the cluster they stand for."""
    return sum(request.weight / request.tracer_weight for request in requests)
