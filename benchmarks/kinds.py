"""Made-up variations on each kind of change, in one small system, each with its right answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from benchmarks.recorder import Recorder, Span
from benchmarks.recordings import table_of
from delagd.causes import Baseline, analyze, summarize
from delagd.config.spans import SpanRules
from delagd.model.results import Result, suspects
from delagd.model.table import RequestTable

_RULES = SpanRules(attributes=("tenant", "items"))
_ZONES = ("a", "b", "c")


@dataclass(frozen=True)
class System:
    """`web` calls `auth`, `orders` and `stock` in turn. Each works, takes its `steps` and runs a query."""

    requests: int = 250
    slower: Mapping[str, float] = field(default_factory=dict)
    """By a part of a span's name, or `link SERVICE`: the factor on its own time."""
    steps: int = 0
    """Of orders."""
    misses: float = 0.0
    """The share of requests in which orders runs a slow query too."""
    is_miss_traced: bool = True
    fails: Mapping[str, float] = field(default_factory=dict)
    refuses: float = 0.0
    """The share of calls to stock that fail before they reach it."""
    retries: int = 0
    """Of a failed call, each after a pause."""
    loses: float = 0.0
    """The share of traces that lack all spans of orders, though not those of what it calls."""
    third_party: float = 0.0
    """The share of requests in which web makes a slow call that is not traced, by the name and host of one that is."""
    orders_calls_flags: bool = False
    stalls: float = 0.0
    """The share of requests in which orders stands still for 150 ms: in its own code, or less often in its query."""
    items: float = 0.0
    """In the median request. The query of orders takes 2 ms for each."""
    dark: tuple[str, ...] = ()
    """Parts of the names of spans that are not recorded."""
    prefix: str = ""
    """Before the name of each span of orders."""
    rolled_out: float = 1.0
    """The share of requests that have that prefix."""
    bad_zone: float = 0.0
    big_tenant: float = 0.0
    """The share of requests whose query at orders is slow by design."""
    lookups: tuple[int, int] = (0, 0)
    """How often auth and stock each call `flags`."""
    seconds: float = 600
    spread: float = 0.25
    freezes_ms: float = 0.0
    """For so long, stock stands still once."""
    sampled: float = 1.0
    """The share of the traces under 200 ms that are kept."""


class _Traffic:
    def __init__(self, system: System, seed: int) -> None:
        self._system, self._random, self._recorder = system, np.random.default_rng(seed), Recorder()

    def table(self) -> RequestTable:
        for start in np.sort(self._random.uniform(0, 1000 * self._system.seconds, self._system.requests)).tolist():
            self._is_big = self._random.random() < self._system.big_tenant
            is_old = self._system.rolled_out < 1 and self._random.random() > self._system.rolled_out
            self._prefix = "" if is_old else self._system.prefix
            self._request(start)
        documents = self._recorder.documents()
        traces = dict.fromkeys(each["traceID"] for each in documents)
        lossy = {each for each in traces if self._system.loses and self._random.random() < self._system.loses}
        documents = [e for e in documents if e["traceID"] not in lossy or e["process"]["serviceName"] != "orders"]
        roots = [each for each in documents if not int(each["parentSpanID"], 16)]
        kept = {e["traceID"] for e in roots if e["duration"] > 200_000 or self._random.random() < self._system.sampled}
        return table_of((each for each in documents if each["traceID"] in kept), _RULES)

    def _takes(self, name: str, median_ms: float) -> float:
        factor = np.prod([factor for part, factor in self._system.slower.items() if part in name])
        return float(median_ms * factor * self._random.lognormal(0, self._system.spread))

    def _request(self, start: float) -> None:
        root = self._recorder.open(None, "web:GET /", start, "server")
        root.tags, now = {"tenant": "big" if self._is_big else "small"}, start + self._takes("web:", 10)
        self._items = self._system.items and round(self._system.items * self._random.lognormal(0, 0.5))
        root.tags |= {"items": str(self._items)} if self._items else {}
        for service in ("auth", "orders", "stock"):
            for attempt in range(1 + self._system.retries):
                now, root.failed = self._call(root, "web", service, now + 150 * bool(attempt))
                if not root.failed:
                    break
            if root.failed:
                break
        if self._system.third_party and self._random.random() < self._system.third_party:
            call = self._recorder.open(root, "web:GET", now, "client")
            call.tags = {"url.full": "http://stock.shop.svc/"}
            now = call.close(now + self._takes("", 150))
        root.close(now)

    def _call(self, parent: Span, caller: str, service: str, now: float) -> tuple[float, bool]:
        system, zone = self._system, _ZONES[self._random.integers(len(_ZONES))]
        client = self._recorder.open(parent, f"{caller}:GET", now, "client")
        client.tags = {"url.full": f"http://{service}.shop.svc/"}
        now += self._takes(f"link {service}", 1)
        if service == "stock" and self._random.random() < system.refuses:
            client.failed = True
        elif service == "flags":
            now = self._span(client, "flags:GET /", now, "server", lambda _, at: at + self._takes("flags:", 12))
        else:
            client.failed = self._random.random() < system.fails.get(service, 0)

            def serve(span: Span, at: float) -> float:
                if span is not client:
                    span.failed, span.tags = client.failed, {"cloud.availability_zone": zone}
                return at + 0.5 if client.failed else self._work(span, service, at + system.bad_zone * (zone == "c"))

            now = self._span(client, f"{service}:GET /", now, "server", serve)
        return client.close(now + 0.1), client.failed

    def _work(self, span: Span, service: str, now: float) -> float:
        system = self._system
        if service == "stock" and 0 < (frozen_ms := now - 500 * system.seconds) < system.freezes_ms:
            now += system.freezes_ms - frozen_ms
        now += self._takes(f"{service}:GET", 8)
        lookups = {"auth": system.lookups[0], "orders": system.orders_calls_flags, "stock": system.lookups[1]}
        for _ in range(lookups.get(service, 0)):
            now, _ = self._call(span, service, "flags", now)
        for step in range(system.steps * (service == "orders")):
            now = self._leaf(span, f"orders:step {'x' * step}", now, 2)
        if service == "orders" and self._random.random() < system.misses:
            now = self._leaf(span, "orders:load", now, 150) if system.is_miss_traced else now + self._takes("", 150)
        if service != "orders":
            return self._leaf(span, f"{service}:query", now, 25)
        stall = self._random.random() / system.stalls if system.stalls else 1
        query_ms = (250 if self._is_big else 25) + 2 * self._items + 150 * (stall < 0.2)
        return self._leaf(span, "orders:query", now + 150 * (0.2 <= stall < 1), query_ms)

    def _leaf(self, parent: Span, rpc: str, now: float, median_ms: float) -> float:
        return self._span(parent, rpc, now, "internal", lambda _, at: at + self._takes(rpc, median_ms))

    def _span(self, parent: Span, rpc: str, now: float, kind: str, work: Callable[[Span, float], float]) -> float:
        if any(part in rpc for part in self._system.dark):
            return work(parent, now)
        span = self._recorder.open(parent, rpc.replace("orders:", f"orders:{self._prefix}"), now, kind)
        return span.close(work(span, now))


@dataclass(frozen=True)
class Variation:
    before: System
    now: System
    answer: tuple[str, ...]
    """The outcome, then each service at fault with the kind of its strongest change, then each kind of notice."""
    earlier: tuple[float, ...] = ()
    """The baseline has further windows, in which all times differ by these factors."""


def _vary(answer: str, before: Mapping[str, object] | None = None, **now: object) -> Variation:
    system = replace(System(), **(before or {}))
    return Variation(system, replace(system, **now), tuple(answer.split(", ")))


_STEADY = {"slower": {"orders:query": 40}, "spread": 0.02}
_STOCK_SLOW = {"stock:query": 3.0}
_ORDERS_SLOW = {"orders:query": 6.0}
VARIATIONS = {
    "nothing": _vary("same"),
    "drift": _vary("same", slower={"": 1.07}),
    "a large site drifts": _vary("same", _STEADY, slower={"orders:query": 43.4}),
    "a site drifts as its baseline did": replace(
        _vary("undecided", _STEADY, slower={"orders:query": 56}), earlier=(0.8, 1.2)
    ),
    "a small delay crosses the SLO": _vary("worse", {"slower": {"": 1.68}, "spread": 0.02}, slower={"": 1.85}),
    "one stall holds twenty requests": _vary("undecided", {"seconds": 20}, freezes_ms=1500),
    "a small delay beside a great one": _vary("worse, stock level", slower={"stock:query": 40, "auth:query": 1.8}),
    "a small site triples": _vary("same", slower={"link auth": 3}),
    "a tenth of the traffic": _vary("same", seconds=6000),
    "a path from 6% to 80%": _vary("worse, orders share", {"misses": 0.06}, misses=0.8),
    "a path from 30% to 70%": _vary("worse, orders share", {"misses": 0.3}, misses=0.7),
    "a path from 50% to all": _vary("worse, orders share", {"misses": 0.5}, misses=1),
    "an untraced path from 30% to 75%": _vary(
        "worse, orders share", {"misses": 0.3, "is_miss_traced": False}, misses=0.75
    ),
    "an untraced path from 6% to 80%": _vary(
        "worse, orders share", {"misses": 0.06, "is_miss_traced": False}, misses=0.8
    ),
    "a path taken less": _vary("same", {"misses": 0.5}, misses=0.1),
    "forty steps take twice as long": _vary("worse, orders level", {"steps": 40}, slower={"step": 2}),
    "everything takes twice as long": _vary("worse", slower={"": 2}),
    "everything takes half again as long": _vary("worse", slower={"": 1.5}),
    "one fault while all is slower": _vary("worse, stock level", slower={"": 2, "stock:query": 8}),
    "a link, in 19 requests": _vary("worse, orders level", {"requests": 19}, slower={"link orders": 400}),
    "a query, in 9 requests": _vary("worse, stock level", {"requests": 9}, slower={"stock:query": 20}),
    "six quiet requests": _vary("undecided", requests=6),
    "a few fail": _vary("undecided", fails={"orders": 0.035}),
    "a twelfth fail": _vary("worse, orders failures", fails={"orders": 0.08}),
    "all fail": _vary("worse, auth failures", fails={"auth": 1}),
    "as many fail as ever": _vary("same", {"fails": {"orders": 0.2}}),
    "connections are refused": _vary("worse, stock failures", refuses=0.5),
    "all connections are refused": _vary("worse, stock failures", refuses=1),
    "refused connections are retried": _vary("worse, stock calls", {"retries": 9}, refuses=0.4),
    "quick failures hide a slowdown": _vary(
        "worse, auth failures, stock level", fails={"auth": 0.5}, slower=_STOCK_SLOW
    ),
    "another caller stops calling": _vary("same, telemetry", {"lookups": (3, 2)}, lookups=(0, 2)),
    "calls move to another caller": _vary("same, telemetry", {"lookups": (3, 1)}, lookups=(0, 2)),
    "more calls": _vary("worse, stock calls", {"lookups": (1, 1)}, lookups=(1, 6)),
    "a service goes dark": _vary("same, telemetry", dark=("orders",)),
    "a service is traced now": _vary("same, telemetry", {"dark": ("orders",)}, dark=()),
    "steps are traced now": _vary("same, telemetry", {"steps": 20, "dark": ("step",)}, dark=()),
    "steps are no longer traced": _vary("same, telemetry", {"steps": 20}, dark=("step",)),
    "all spans of a service are renamed": _vary("same, telemetry", {"steps": 5}, prefix="v2 "),
    "renamed, and its query is slow": _vary(
        "worse, orders level, telemetry", {"steps": 5}, prefix="v2 ", slower={"orders:query": 4}
    ),
    "renamed, and its steps are slow": _vary(
        "worse, orders level, telemetry", {"steps": 20}, prefix="v2 ", slower={"step": 3}
    ),
    "half renamed": _vary("same, telemetry", prefix="v2 ", rolled_out=0.5),
    "half renamed, and slow": _vary(
        "worse, orders level, telemetry", prefix="v2 ", rolled_out=0.5, slower=_ORDERS_SLOW
    ),
    "the rest is renamed, and slow": _vary(
        "worse, orders level, telemetry", {"prefix": "v2 ", "rolled_out": 0.2}, rolled_out=1, slower=_ORDERS_SLOW
    ),
    "a service goes dark beside a fault": _vary("worse, stock level, telemetry", dark=("orders",), slower=_STOCK_SLOW),
    "steps go dark beside a fault": _vary(
        "worse, orders level, telemetry", {"steps": 20}, dark=("step",), slower={"orders:query": 3}
    ),
    "a query goes dark and is slow": _vary(
        "worse, orders level, telemetry", dark=("orders:query",), slower={"orders:query": 4}
    ),
    "a service loses spans and is slow": _vary("worse, orders level, telemetry", loses=0.3, slower=_ORDERS_SLOW),
    "a service loses all spans and is slow": _vary("worse, orders level, telemetry", loses=1, slower=_ORDERS_SLOW),
    "a service always lost spans and is slow": _vary("worse, orders level", {"loses": 0.2}, slower=_ORDERS_SLOW),
    "a service is traced now and is slow": _vary(
        "worse, orders new_call, telemetry", {"loses": 1}, loses=0, slower=_ORDERS_SLOW
    ),
    "spans are lost above a fault": _vary(
        "worse, flags level, telemetry", {"orders_calls_flags": True}, loses=0.3, slower={"flags:": 12}
    ),
    "a new call looks like an unanswered one": _vary("worse, web new_call", third_party=1),
    "such a call is made more often": _vary("worse, web share", {"third_party": 0.1}, third_party=0.7),
    "a service stalls wherever it is": _vary("worse, orders tail", stalls=0.5),
    "requests hold three times the items": _vary("worse, traffic", {"items": 40}, items=120),
    "each item takes longer": _vary("worse, orders level", {"items": 40}, slower={"orders:query": 2.5}),
    "four quiet requests a side": _vary("undecided", {"requests": 4, "spread": 0.02}),
    "a zone is slow inside": _vary("worse", bad_zone=100),
    "a slow tenant grows": _vary("worse, traffic", {"big_tenant": 0.1}, big_tenant=0.6),
    "a slow tenant grows a little": _vary("worse, traffic", {"big_tenant": 0.06}, big_tenant=0.35),
    "a slow tenant grows beside a fault": _vary(
        "worse, stock level, traffic", {"big_tenant": 0.1}, big_tenant=0.6, slower=_STOCK_SLOW
    ),
    "a slow tenant gets slower": _vary("worse, orders level", {"big_tenant": 0.3}, slower={"orders:query": 2.5}),
    "a tail sampler": _vary("undecided, sampling", {"misses": 0.1}, requests=1000, seconds=2400, sampled=0.1),
    "a fault behind a tail sampler": _vary(
        "worse, stock level", {"misses": 0.1}, sampled=0.1, slower={"stock:query": 8}
    ),
    "a fault while traffic halves": _vary("worse, orders share", {"misses": 0.1}, misses=0.7, seconds=1200),
}


@cache
def tables_of(name: str, seed: int) -> list[RequestTable]:
    variation = VARIATIONS[name]
    earlier = [replace(variation.before, slower={**variation.before.slower, "": each}) for each in variation.earlier]
    systems = [variation.now, variation.before, *earlier]
    return [_Traffic(system, 10 * seed + place).table() for place, system in enumerate(systems)]


def result_of(name: str, seed: int = 0) -> Result:
    now, *before = tables_of(name, seed)
    return analyze(now, 200, baseline=Baseline(map(summarize, before)))


def answer_to(name: str, seed: int = 0) -> tuple[str, ...]:
    result = result_of(name, seed)
    kinds = {each.service: each.kind for each in reversed(result.changes)}
    at_fault = sorted(f"{each.service} {kinds[each.service]}" for each in suspects([result]))
    causes = [each.service for each in result.patterns if each.changed and each.service]
    split = ["one fault in several causes"] * (len(causes) > len(set(causes)))
    return result.comparison, *at_fault, *sorted({each.kind for each in result.notices}), *split
