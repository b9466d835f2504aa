"""Simulated histories of the shop, each with the states that an on-call engineer would expect of its causes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from delagd.simulation.shop import SHOP_SLO_MS
from delagd.simulation.system import Fault

PRICING = Fault({"pricing:quote": 200}, 0)
RENDER = Fault({"web:render": 300}, 0)


@dataclass(frozen=True)
class Course:
    """One cause, window by window."""

    faults: Sequence[Fault]
    expected: str
    """A regular expression over `LETTERS`, one a window."""


@dataclass(frozen=True)
class Story:
    courses: Sequence[Course]
    slo_ms: float = SHOP_SLO_MS


def shares(fault: Fault, values: Sequence[float], expected: str) -> Course:
    return Course([replace(fault, share=share) for share in values], expected)


def delays(rpc: str, values: Sequence[float], expected: str) -> Course:
    return Course([Fault({rpc: delay}, 0.1) for delay in values], expected)


_VISIT = (0, 0, 0.3, 0.3, 0, 0, 0)

STORIES = {
    "a sole cause grows": Story([shares(PRICING, (0.04, 0.04, 0.04, 0.25, 0.25), "NkkRk")]),
    "it shrinks": Story([shares(PRICING, (0.3, 0.3, 0.05, 0.05, 0.05, 0.05), "NkIkkk")]),
    "it resolves and returns": Story([shares(PRICING, (0.1, 0.1, 0, 0, 0, 0, 0.1, 0.1), r"NkIIx\.Rk")]),
    "it returns with another delay": Story(
        [Course([Fault({"pricing:quote": delay}, 0.1 * bool(delay)) for delay in (900, 0, 0, 0, 150, 150)], "NIIxRk")]
    ),
    "its delay drifts": Story([delays("pricing:quote", (900, 500, 250, 150, 400, 1200), "Nkkkkk")]),
    "it grows into an outage": Story([shares(PRICING, (0.1, 0.1, 1, 1, 0.1, 0.1), "NkRkIk")]),
    "another comes and goes": Story([shares(PRICING, (0.1,) * 7, "Nkkkkkk"), shares(RENDER, _VISIT, r"\.\.NkIIx")]),
    "another, in the same requests": Story(
        [shares(PRICING, (0.1,) * 7, "Nkkkkkk"), shares(replace(RENDER, independent=True), _VISIT, r"\.\.NkIIx")]
    ),
    "another, in its parent": Story(
        [shares(PRICING, (0.1,) * 7, "Nkkkkkk"), shares(Fault({"cart:get": 200}, 0), _VISIT, r"\.\.NkIIx")]
    ),
    "another, in its child": Story(
        [shares(Fault({"cart:get": 200}, 0), (0.1,) * 7, "Nkkkkkk"), shares(PRICING, _VISIT, r"\.\.NkIIx")]
    ),
    "its child takes its place": Story(
        [
            shares(Fault({"cart:get": 200}, 0), (0.1, 0.1, 0, 0, 0), "NkIIx"),
            shares(PRICING, (0, 0, 0.1, 0.1, 0.1), r"\.\.Nkk"),
        ]
    ),
    "another, under a tight SLO": Story(
        [shares(Fault({"pricing:quote": 40}, 0), (0.1,) * 7, "Nkkkkkk"), shares(RENDER, _VISIT, r"\.\.NkIIx")],
        slo_ms=150,
    ),
    "a bad pod is replaced": Story([shares(Fault({"cart:get": 200}, 0, pod=2), (1, 1, 1, 0, 0, 0), "NkkIIx")]),
    "it spreads from one version to all": Story(
        [Course([Fault({"cart:get": 200}, 0.6, version=each) for each in ("2.3", "2.3", None, None)], "NkRk")]
    ),
    "extra queries and a slow network": Story(
        [
            shares(Fault({"db:query": 30}, 0, "calls"), (0.05, 0.05, 0.2, 0.2, 0.2), "NkRkk"),
            shares(Fault({"auth:check": 250}, 0, "network"), (0.1, 0.1, 0.1, 0, 0), "NkkII"),
        ]
    ),
    "a heavy tail": Story([shares(Fault({"pricing:quote": 200}, 0, spread=1), (0.1,) * 6, "Nkkkkk")]),
    "a second cause in the same RPC outlasts the first": Story(
        [
            shares(PRICING, (0.1, 0.1, 0.1, 0.1, 0, 0, 0), "NkkkIIx"),
            shares(Fault({"pricing:quote": 900}, 0), (0, 0, 0.1, 0.1, 0.1, 0.1, 0.1), r"\.\.Nkkkk"),
        ]
    ),
    "a small, far slower cause joins it in the same RPC": Story(
        [
            shares(PRICING, (0.25,) * 4, "Nkkk"),
            shares(Fault({"pricing:quote": 2000}, 0), (0, 0, 0.04, 0.04), r"\.\.Nk"),
        ]
    ),
    "an outage elsewhere hides it": Story(
        [
            shares(PRICING, (0.1,) * 7, "Nkkkkkk"),
            shares(replace(RENDER, independent=True), (0, 0.2, 1, 1, 1, 1, 0), r"\.NRkkkI"),
        ]
    ),
    "its delay shrinks until it does no harm": Story([delays("pricing:quote", (300, 300, 30, 30, 30, 300), "NkIIxR")]),
    "it comes every other hour": Story([shares(PRICING, (0.1, 0, 0.1, 0, 0.1, 0, 0.1), "N[Ik]+")]),
    "a rare cause beside a common one": Story(
        [shares(PRICING, (0.02,) * 6, "Nkkkkk"), shares(RENDER, (0.3,) * 6, "Nkkkkk")]
    ),
    "the network takes over from the callee": Story(
        [
            shares(Fault({"cart:get": 200}, 0), (0.1, 0.1, 0, 0, 0), "NkIIx"),
            shares(Fault({"cart:get": 200}, 0, "network"), (0, 0, 0.1, 0.1, 0.1), r"\.\.Nkk"),
        ]
    ),
    "the number of extra queries drifts": Story(
        [Course([Fault({"db:query": extra}, 0.1, "calls") for extra in (90, 50, 35, 70)], "Nkkk")]
    ),
    "it retreats to one pod": Story(
        [Course([Fault({"cart:get": 200}, 0.5, pod=each) for each in (None, None, 2, 2)], "NkIk")]
    ),
    "it spreads from pod to version": Story(
        [Course([Fault({"cart:get": 200}, 1, pod=each, version="2.3") for each in (4, 4, None, None)], "NkRk")]
    ),
    "the root itself, which grows as another goes": Story(
        [
            shares(Fault({"web:GET /": 200}, 0), (0.05, 0.05, 0.2, 0.2, 0.2), "NkRkk"),
            shares(PRICING, (0.15, 0.15, 0, 0, 0), "NkIIx"),
        ]
    ),
    "two RPCs that violate only together": Story(
        [
            shares(Fault({"pricing:quote": 70, "web:render": 70}, 0), (0.1, 0.1, 0.1, 0.3, 0.3), "NkkRk"),
        ]
    ),
    "one of five goes": Story(
        [
            *(
                shares(Fault({rpc: 250}, 0), (0.06,) * 5, "Nkkkk")
                for rpc in ("sessions:get", "catalog:list", "cart:get", "web:render")
            ),
            shares(PRICING, (0.06, 0.06, 0, 0, 0), "NkIIx"),
        ]
    ),
}
