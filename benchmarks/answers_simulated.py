"""Simulated faults, each with what its answer must tell: the target, the kind, the tag or the periods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import msgspec
import numpy as np

from benchmarks.recorder import EPOCH_US, Recorder, Span
from delagd.causes import Baseline, analyze, summarize
from delagd.config.spans import SpanRules
from delagd.formats.pages import decode_page
from delagd.model.predicates import AttributePredicate
from delagd.model.results import Pattern
from delagd.model.table import RequestTable
from delagd.traces.build import build_readings

WINDOW_MS = 120_000
_REQUESTS = 1200
_HOSTS = ("tax.example", "geo.example", "fraud.example")
_TABLES = ("orders", "coupons", "users")
_TENANTS = ("acme", "globex", "initech", "umbrella", "hooli", "stark")
_RULES = SpanRules(attributes=("tenant.id", "cart.size", "service.instance.id"))
_PAUSE_EVERY_MS = 10_000


@dataclass
class Shop:
    """A gateway that calls `stock`, which runs statements, and three third parties. All calls have default names."""

    seed: int
    fault: str = ""
    times: list[tuple[float, float]] = field(default_factory=lambda: [(0, WINDOW_MS)])
    """When the fault is at work."""

    def __post_init__(self) -> None:
        random = np.random.default_rng(self.seed)
        self.delay_ms, self.share = random.uniform(250, 900), random.uniform(0.06, 0.3)
        self.spread, self.work_ms = random.uniform(0.1, 0.35), random.uniform(4, 20, 8)
        self.place, self.skew_ms = int(random.integers(3)), random.choice([0, random.uniform(-15, 15)])
        self.least_size = int(random.integers(7, 12))
        self.url, self.statement = [("http.url", "db.statement"), ("url.full", "db.query.text")][random.integers(2)]
        self.random, self.recorder = np.random.default_rng([self.seed, bool(self.fault)]), Recorder()
        self.struck: set[str] = set()

    def table(self) -> RequestTable:
        for start in np.sort(self.random.uniform(0, WINDOW_MS, _REQUESTS)).tolist():
            self._request(start)
        body = msgspec.json.encode({"hits": {"hits": [{"_source": each} for each in self.recorder.documents()]}})
        (reading,) = build_readings([decode_page("jaeger", body, _RULES).spans], _RULES).values()
        return reading.table

    def _takes(self, median_ms: float) -> float:
        return float(median_ms * self.random.lognormal(0, self.spread))

    def _added(self, fault: str, place: int | None = None) -> float:
        is_here = fault in self.struck and place in (None, self.place)
        return float(self.delay_ms * self.random.lognormal(0, 0.1)) if is_here else 0.0

    def _resumed(self, moment: float) -> float:
        """When `stock` can next do anything."""
        into = moment % _PAUSE_EVERY_MS
        return moment + max(0.0, self.delay_ms - into) if self.fault == "pause" else moment

    def _request(self, start: float) -> None:
        tenant, size, replica = (
            self.random.integers(len(_TENANTS)),
            self.random.integers(1, 13),
            self.random.integers(4),
        )
        confined = {"tenant": tenant == self.place, "size": size >= self.least_size, "replica": replica == self.place}
        is_hit = confined.get(self.fault, self.random.random() < self.share)
        is_on = any(first <= start < last for first, last in self.times)
        self.struck = {"inside" if self.fault in confined else self.fault} if is_hit and is_on else set()
        root = self.recorder.open(None, "gateway:POST /checkout", start, "server")
        root.tags = {"tenant.id": _TENANTS[tenant], "cart.size": str(size)}
        now = self._ask_stock(root, start + self._takes(2), f"stock-{replica}")
        for place, host in enumerate(_HOSTS):
            call = self.recorder.open(root, "gateway:GET", now + self._takes(0.3), "client")
            call.tags = {self.url: f"https://user:secret@{host}/v1/{self.random.integers(10**6)}?key=hidden"}
            now = call.close(call.start + self._takes(self.work_ms[place]) + self._added("host", place))
        root.close(now + self._takes(2))

    def _ask_stock(self, root: Span, now: float, replica: str) -> float:
        failures = 2 if "retries" in self.struck else int("timeout" in self.struck)
        for attempt in range(failures + 1):
            client = self.recorder.open(root, "gateway:POST", now, "client")
            client.failed = attempt < failures
            arrival = self._resumed(now + self._takes(0.5) + self._added("queueing"))
            server = self.recorder.open(client, "stock:POST /reserve", arrival + self.skew_ms, "server")
            server.tags = {"service.instance.id": replica}
            hangs_ms = self.delay_ms * self.random.uniform(1.5, 4) if "timeout" in self.struck else 0.0
            done = self._serve(server, arrival + hangs_ms)
            if hangs_ms:
                return client.close(now + self.delay_ms + self._takes(1))
            now = client.close(done + self._takes(0.5) + self._added("way_back"))
            now += self._takes(self.delay_ms / 3) * 2**attempt * client.failed
        return now

    def _serve(self, server: Span, now: float) -> float:
        now = self._resumed(now + self._takes(self.work_ms[3]) + self._added("inside"))
        queries = [(each, self.work_ms[4 + at], self._added("statement", at)) for at, each in enumerate(_TABLES)]
        queries += [(_TABLES[0], self.work_ms[4], 0.0)] * round(self._added("more_calls") / self.work_ms[4])
        queries += [("catalog", 1, self._added("rare_call"))] * ("rare_call" in self.struck)
        for table, median_ms, added_ms in queries:
            query = self.recorder.open(server, "stock:SELECT shop", now + self.skew_ms, "client")
            text = f"SELECT * FROM {table} WHERE id = {self.random.integers(10**6)} AND code = 'hidden'"
            query.tags = {"db.system": "postgresql", self.statement: text}
            now = self._resumed(now + self._takes(median_ms) + added_ms)
            query.close(now + self.skew_ms)
            now += self._takes(0.2)
        return server.close(self._resumed(now + self._takes(1)) + self.skew_ms) - self.skew_ms


@lru_cache(32)
def _table(seed: int, fault: str = "", share: float = 0.0, times: tuple[tuple[float, float], ...] = ()) -> RequestTable:
    shop = Shop(seed, fault, list(times))
    shop.share = share
    return shop.table()


def causes(shop: Shop) -> list[Pattern]:
    """The SLO is the healthy p99. Every other seed has a baseline. Natural tails and usual causes are left out."""
    healthy = _table(shop.seed)
    table = _table(shop.seed, shop.fault, shop.share, tuple(map(tuple, shop.times)))
    baseline = Baseline([summarize(healthy)]) if shop.seed % 2 else None
    patterns = analyze(table, float(np.percentile(healthy.latency, 99)), baseline=baseline).patterns
    return [each for each in patterns if each.changed is not False and not each.explanation.natural]


def _names_target(shop: Shop, cause: Pattern) -> bool:
    target, wanted = cause.target or "", (_HOSTS if shop.fault == "host" else _TABLES)[shop.place]
    return wanted in target and "hidden" not in target and "secret" not in target


def _names_kind(shop: Shop, cause: Pattern) -> bool:
    return set(cause.explanation.mechanisms) == {shop.fault} - {"inside"} and cause.service == "stock"


def _names_tag(shop: Shop, cause: Pattern) -> bool:
    wanted = {
        "tenant": [("tenant.id", _TENANTS[shop.place])],
        "replica": [("service.instance.id", f"stock-{shop.place}")],
        "size": [("cart.size", f">={shop.least_size}")],
        "inside": [],
    }
    tags = [(each.key, each.value) for each in cause.predicates if isinstance(each, AttributePredicate)]
    return tags == wanted[shop.fault]


CHECKS: dict[str, tuple[Callable[[Shop, Pattern], bool], tuple[str, ...]]] = {
    "target": (_names_target, ("host", "statement")),
    "kind": (_names_kind, ("inside", "timeout", "retries", "more_calls", "rare_call", "queueing", "way_back", "pause")),
    "tag": (_names_tag, ("tenant", "replica", "size", "inside")),
}


def is_right(question: str, fault: str, seed: int) -> bool:
    """There is one cause, and it tells just the right thing."""
    found = causes(shop := Shop(seed, fault))
    return len(found) == 1 and CHECKS[question][0](shop, found[0])


def _bursts(random: np.random.Generator) -> list[tuple[float, float]]:
    first, length = random.uniform(0.05, 0.15), random.uniform(0.05, 0.1)
    return [(first + place / 4, first + place / 4 + length) for place in range(4)]


TIMES: dict[str, Callable[[np.random.Generator], list[tuple[float, float]]]] = {
    "an onset": lambda random: [(random.uniform(0.2, 0.85), 1)],
    "an end": lambda random: [(0, random.uniform(0.15, 0.8))],
    "a stretch": lambda random: [(first := random.uniform(0.1, 0.6), first + random.uniform(0.1, 0.3))],
    "four bursts": _bursts,
}


def period_error(times: str, seed: int) -> float:
    """Of the edge that is furthest off, as a share of the window. While it lasts the fault strikes half or more."""
    random = np.random.default_rng(seed)
    truth = np.array(TIMES[times](random))
    shop = Shop(seed, "inside", (truth * WINDOW_MS).tolist())
    shop.share = random.uniform(0.5, 1)
    found = causes(shop)
    if len(found) != 1 or len(found[0].periods or ()) != len(truth):
        return 1.0
    edges = np.array([(each.start.timestamp(), each.end.timestamp()) for each in found[0].periods])
    return float(np.abs((edges * 1000 - EPOCH_US / 1000) / WINDOW_MS - truth).max())


def claims_periods(seed: int) -> bool:
    """Of a cause that is at work throughout."""
    return any(each.periods for each in causes(Shop(seed, ("inside", "host", "tenant", "rare_call")[seed // 2 % 4])))
