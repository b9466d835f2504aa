"""The demo's shop, and what goes wrong in it when.

Time is counted in windows from the latest one when the demo starts, which is 0. In that window a release slows every
request of two classes, one slowdown grows, one shrinks, one has always been there and one has been gone for a while.
After `CYCLE` windows it all happens again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from delagd.config.classes import RequestClass
from delagd.config.spans import RootSelector
from delagd.model.duration import Duration
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Call, Fault

WINDOW = Duration(hours=3)
FIRST = -15
CYCLE = 24


@dataclass(frozen=True)
class Slowdown:
    fault: Fault
    shares: Mapping[int, float]
    """The fault's share from each of these windows on."""
    release: tuple[str, str] | None = None
    """The service and the version that all its pods run while the fault lasts."""

    def at(self, window: int) -> Fault:
        in_cycle = (window - FIRST) % CYCLE + FIRST
        share = next((share for start, share in reversed(list(self.shares.items())) if start <= in_cycle), 0)
        return replace(self.fault, share=share)


@dataclass(frozen=True)
class Endpoint:
    system: Call
    slo_ms: float
    team: str
    requests: int
    """In one window."""
    slowdowns: tuple[Slowdown, ...]

    def request_class(self, name: str) -> RequestClass:
        root = RootSelector(service=self.system.service, operation=self.system.operation)
        return RequestClass(name=name, root=root, slo=Duration(milliseconds=self.slo_ms), labels={"team": self.team})


_CHECKOUT = Call(
    "web",
    "POST /checkout",
    30,
    (
        Call("stock", "reserve", 35, (Call("db", "update", 12),)),
        Call("payment", "charge", 120),
        Call("mail", "confirm", 60, awaited=False),
    ),
)
_SEARCH = Call(
    "web", "GET /search", 12, (Call("search", "query", 45), Call("catalog", "list", 20), Call("web", "render", 15))
)
_RELEASE = Slowdown(Fault({"catalog:list": 110}, 0, independent=True), {0: 1, 5: 0}, release=("catalog", "2.4"))

ENDPOINTS = {
    "home": Endpoint(
        SHOP,
        SHOP_SLO_MS,
        "storefront",
        requests=300,
        slowdowns=(
            Slowdown(Fault({"pricing:quote": 180}, 0), {FIRST: 0.05}),
            _RELEASE,
        ),
    ),
    "checkout": Endpoint(
        _CHECKOUT,
        400,
        "payments",
        requests=400,
        slowdowns=(
            Slowdown(Fault({"payment:charge": 450}, 0, "network"), {-12: 0.05, 0: 0.22, 2: 0.05, 4: 0}),
            Slowdown(Fault({"stock:reserve": 320}, 0, version="2.3"), {-6: 0.95, 0: 0.3, 1: 0}),
        ),
    ),
    "search": Endpoint(
        _SEARCH,
        300,
        "discovery",
        requests=400,
        slowdowns=(Slowdown(Fault({"search:query": 350}, 0, pod=2), {-11: 1, -6: 0}), _RELEASE),
    ),
}
