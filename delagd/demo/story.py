"""The demo's shop, and what goes wrong in it when.

Time is counted in minutes from the end of the latest window when the demo starts. An hour ago one of stock's pods was
slow for a while. A few minutes ago a release made catalog slow for two classes, and still does. Two slow paths have
always been there. After `_CYCLE` minutes it all happens again.
"""

from dataclasses import dataclass, replace

from delagd.config.classes import RequestClass
from delagd.config.spans import RootSelector
from delagd.model.duration import Duration
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Call, Fault

WINDOW = Duration(minutes=5)
FIRST_MINUTE = -90
REQUESTS_A_MINUTE = 40
_CYCLE = 180
_ALWAYS = range(FIRST_MINUTE, FIRST_MINUTE + _CYCLE)


@dataclass(frozen=True)
class Slowdown:
    fault: Fault
    minutes: range = _ALWAYS
    release: tuple[str, str] | None = None
    """The service and the version that all its pods run while the fault lasts."""

    def at(self, minute: int) -> Fault:
        lasts = (minute - FIRST_MINUTE) % _CYCLE + FIRST_MINUTE in self.minutes
        return self.fault if lasts else replace(self.fault, share=0)


@dataclass(frozen=True)
class ShopEndpoint:
    system: Call
    slo_ms: float
    team: str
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
_RELEASE = Slowdown(Fault({"catalog:list": 140}, 1, independent=True), range(-13, 45), release=("catalog", "2.4"))
_SLOW_POD = Slowdown(Fault({"stock:reserve": 320}, 1, pod=2), range(-58, -37))

ENDPOINTS = {
    "home": ShopEndpoint(SHOP, SHOP_SLO_MS, "storefront", (Slowdown(Fault({"pricing:quote": 180}, 0.05)), _RELEASE)),
    "checkout": ShopEndpoint(
        _CHECKOUT, 400, "payments", (Slowdown(Fault({"payment:charge": 450}, 0.05, "network")), _SLOW_POD)
    ),
    "search": ShopEndpoint(_SEARCH, 240, "discovery", (_RELEASE,)),
}
