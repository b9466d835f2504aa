"""Reads a window for all classes at once, from any store: list the roots, choose a sample, fetch its traces."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isclose

from delagd.config.classes import RequestClass
from delagd.config.sample import SampleSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import DelagdError, RunError
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.endpoints import Endpoint, by_endpoint, commonest_first
from delagd.sources.progress import Progress
from delagd.sources.requests import Request, Search
from delagd.sources.sampling import choose
from delagd.sources.store import Listing, Opener, Store, TooLarge, is_few
from delagd.traces.batch import SpanBatch
from delagd.traces.build import Chosen, build_classes
from delagd.traces.reasons import DROPPED
from delagd.traces.roots import trace_key
from delagd.traces.warnings import no_such_root

_MOST_ADVISED = 20
"""Finding the nearest roots is slow, and when many classes are empty the cause is not their spelling."""


@dataclass(frozen=True)
class WindowReading:
    readings: Mapping[str, Reading | DelagdError]
    """By the name of the class."""
    endpoints: Sequence[Endpoint] = ()
    """If asked for: those that no listed class takes, the busiest first."""
    count: int | None = None
    """What `Source.count` gave just before the read."""
    cost: Mapping[str, int] = field(default_factory=dict)
    gap: str | None = None
    """These two as in a `Reading`."""


@dataclass(frozen=True)
class Source:
    """It can be pickled, and holds no connection between reads."""

    open: Opener
    rules: SpanRules = field(default_factory=SpanRules)
    sample: SampleSettings = field(default_factory=SampleSettings)
    count_together: Callable[[Sequence[Window]], Sequence[int]] | None = None
    """For a store that can count many windows at the price of one."""

    def counts(self, windows: Sequence[Window]) -> Sequence[int | None]:
        return self.count_together(windows) if self.count_together and windows else list(map(self.count, windows))

    def count(self, window: Window) -> int | None:
        """Cheap, and grows when late spans arrive. None if the store cannot tell."""
        with self.open(Search(window, self.rules)) as store:
            return store.count()

    def read(
        self,
        window: Window,
        classes: Sequence[RequestClass],
        *,
        endpoints: bool = False,
        beside: Sequence[RequestClass] = (),
    ) -> WindowReading:
        """The requests that start in the window: all, or a weighted sample. Raises RunError if the store fails.

        The classes `beside` are not read, but keep their requests from automatic classes and from the endpoints.
        """
        endpoints_matter = endpoints or any(each.automatic for each in classes)
        known = [*classes, *(beside if endpoints_matter else ())]
        search = Search(window, self.rules, known, endpoints=endpoints, sample=self.sample)
        with self.open(search) as store:
            count, listing = store.count(), store.roots()
            census = _Census(search, known, listing)
            slos = {each.name: each.slo.ms for each in classes}
            fetch = _Fetch(self.rules, choose({name: census.requests[name] for name in slos}, slos, self.sample))
            chosen = {each.name: Chosen(each.root, fetch.weights(each.name)) for each in classes}
            tables = build_classes(fetch.batches(store), self.rules, window, chosen)
            readings = {}
            for each in classes:
                sampled = any(weight != 1 for weight in chosen[each.name].requests.values())
                readings[each.name] = fetch.account(each.name, census.explain(each, tables[each.name], sampled))
            return WindowReading(
                readings, census.endpoints() if endpoints else (), count, dict(store.cost), listing.gap
            )

    def read_class(self, window: Window, request_class: RequestClass) -> Reading:
        read = self.read(window, [request_class])
        if isinstance(reading := read.readings[request_class.name], DelagdError):
            raise reading
        return replace(reading, cost=read.cost)


class _Census:
    """The listed requests by class, and what they tell that a sample cannot."""

    def __init__(self, search: Search, classes: Sequence[RequestClass], listing: Listing) -> None:
        self._listing, self._rules, self._advised = listing, search.rules, 0
        self.requests: dict[str, list[Request]] = {each.name: [] for each in classes}
        self._nested: defaultdict[str, float] = defaultdict(float)
        unowned = []
        for request in search.distinct(listing.requests):
            if request.owner is None:
                unowned.append(request)
            elif request.place == "inner":
                self._nested[request.owner] += request.weight
            else:
                self.requests[request.owner].append(request)
        automatic = {(each.root.service, each.root.operation or ""): each.name for each in classes if each.automatic}
        self._endpoints = by_endpoint(unowned, automatic, self._rules.fold_ids)
        for operation, name in automatic.items():
            self.requests[name] = self._endpoints.get(operation, [])
            for request in self.requests[name]:
                request.owner = name

    @cached_property
    def _roots(self) -> dict[str, int]:
        """How many requests each root RPC has, whichever class takes them."""
        counts: defaultdict[str, float] = defaultdict(float)
        for each in {each.key(self._rules): each for each in self._listing.requests if each.place == "root"}.values():
            counts[each.name.rpc] += each.weight
        return {rpc: round(count) for rpc, count in counts.items()}

    def endpoints(self) -> list[Endpoint]:
        return commonest_first(
            Endpoint.of(f"{service}:{operation}", RootSelector(service=service, operation=operation), usable)
            for (service, operation), requests in self._endpoints.items()
            if service.strip() and (usable := [each for each in requests if each.counts(self._rules)])
        )

    def explain(self, request_class: RequestClass, reading: Reading, sampled: bool) -> Reading:
        warnings = [*self._doubts(request_class, reading, sampled), *reading.warnings, *self._listing.warnings]
        return replace(reading, warnings=warnings, gap=self._listing.gap)

    def _doubts(self, request_class: RequestClass, reading: Reading, sampled: bool) -> Iterator[str]:
        """Without a word on these, the class could seem healthier than it is."""
        listed, root = self.requests[request_class.name], request_class.root
        usable = [each for each in listed if each.counts(self._rules)]
        orphans = [each for each in listed if not each.counts(self._rules)]
        if not listed and not request_class.automatic and self._advised < _MOST_ADVISED and self._roots:
            self._advised += 1
            yield no_such_root(f"{root.service}:{root.operation or root.operation_pattern or '*'}", self._roots)
        if (nested := self._nested[request_class.name]) > _stored(usable):
            yield (
                f"About {nested:,.0f} more spans fit the class, but are not counted since they lie beneath another "
                "span, as behind a gateway or a browser; set classes.root.anywhere."
            )
        if reading.dropped.get("trace_without_root", 0) < round(_stored(orphans)):
            slow = _stored(each for each in orphans if 0 < request_class.slo.ms < each.latency_ms)
            yield (
                f"In the whole window about {_stored(orphans):,.0f} requests, {slow:,.0f} of them over the SLO, are "
                "not counted since their parent was never stored; set spans.orphan_roots."
            )
        if root.span_tags and sampled and not isclose(reading.table.count(), _traffic(usable)):
            yield "The store could not tell which requests have classes.root.span_tags, so the counts are estimates."
        elif any(each.estimated for each in usable):
            yield "The counts are estimates: the store holds too many requests to list, and cannot count just these."


class _Fetch:
    """Fetches the traces of a sample, and notes which of them did not come."""

    def __init__(self, rules: SpanRules, sample: Sequence[Request]) -> None:
        self._rules, self._sample = rules, sample
        self._by_class: defaultdict[str | None, list[Request]] = defaultdict(list)
        for request in sample:
            self._by_class[request.owner].append(request)
        self._found: set[str] = set()
        self._too_large: set[str] = set()

    def weights(self, name: str) -> dict[tuple[str, int], float]:
        return {request.key(self._rules): request.weight for request in self._by_class[name]}

    def batches(self, store: Store) -> Iterator[SpanBatch]:
        progress = Progress(f"read {{:,}} of {len({each.trace_id for each in self._sample}):,} traces")
        for answer in store.traces(self._sample) if self._sample else ():
            if isinstance(answer, TooLarge):
                self._too_large.add(trace_key(answer.trace_id, self._rules))
                continue
            before = len(self._found)
            self._found.update(trace_key(each, self._rules) for each in answer.trace.texts[1:])
            progress.advance(len(self._found) - before)
            yield answer

    def account(self, name: str, reading: Reading) -> Reading | RunError:
        traces = {trace_key(each.trace_id, self._rules): each.trace_id for each in self._by_class[name]}
        too_large = traces.keys() & self._too_large
        vanished = sorted(traces[key] for key in traces if key not in self._found and key not in too_large)
        if not is_few(len(vanished), len(traces)):
            return RunError(
                f"the store contradicts itself: it listed {len(traces):,} traces, but the ids of {len(vanished):,} "
                f"find no span, such as {vanished[0]!r}. Were spans being deleted, or is the id not indexed?"
            )
        unfetched = +Counter(trace_too_large=len(too_large), trace_vanished=len(vanished))
        skipped = [f"Skipped {DROPPED[reason]}: {count:,}." for reason, count in unfetched.items()]
        dropped = dict(Counter(reading.dropped) + unfetched)
        return replace(reading, dropped=dropped, warnings=[*reading.warnings, *skipped])


def _stored(requests: Iterable[Request]) -> float:
    return sum(request.weight for request in requests)


def _traffic(requests: Iterable[Request]) -> float:
    return sum(request.weight * request.tracer_weight for request in requests)
