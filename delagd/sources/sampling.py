"""Chooses which requests to fetch first, which next, and what each stands for."""

from collections.abc import Sequence
from math import isnan
from typing import Self

import msgspec
import numpy as np

from delagd.config.spans import SpanRules
from delagd.traces.roots import Root, trace_key
from delagd.traces.triage import SpanKey

FIRST_SAMPLE = 2000
"""Half are violations, so a cause behind 2% of them shows in some twenty. The rest give each site's usual time."""


class Request(msgspec.Struct, gc=False):
    """As far as its root span tells."""

    trace_id: str
    service: str
    operation: str
    route: str
    start_us: float
    latency_ms: float
    """0 when the span does not say."""
    weight: float = 1.0
    """How many requests of the whole traffic it stands for."""
    orphan: bool = False
    """The span names a parent that was never stored."""
    span_id: int = 0
    """Only where a trace can hold several requests."""
    tracer_weight: float = 1.0
    """The factor of `weight` that comes from the tracer's own sampling."""

    def key(self, rules: SpanRules) -> SpanKey:
        return trace_key(self.trace_id, rules), self.span_id

    @classmethod
    def of(cls, root: Root, weight: float, *, orphan: bool = False, anywhere: bool = False) -> Self:
        """`weight` is how many stored spans the root stands for."""
        latency_ms = 0.0 if isnan(root.latency_ms) else root.latency_ms
        return cls(
            *(root.trace_id, root.service, root.operation, root.route, root.start_us, latency_ms),
            *(weight * root.weight, orphan, root.span_id if anywhere else 0, root.weight),
        )


def choose(requests: Sequence[Request], slo_ms: float, most: int) -> list[Request]:
    """At most `most` of the requests, the same ones whatever their order.

    Violations and healthy requests get half of the places each, and whatever the other kind leaves. So rare violations
    are all kept. The weights of each kind keep their sum.
    """
    kinds = by_kind(requests, slo_ms)
    shares = share_places(most, *map(len, kinds))
    return [request for kind, places in zip(kinds, shares, strict=True) for request in _thin(kind, places)]


def by_kind(requests: Sequence[Request], slo_ms: float) -> tuple[list[Request], list[Request]]:
    """The violations, and the healthy ones."""
    slow = [request for request in requests if request.latency_ms > slo_ms]
    return slow, [request for request in requests if not request.latency_ms > slo_ms]


def share_places(places: int, slow: int, healthy: int) -> tuple[int, int]:
    for_slow = min(slow, max(places // 2, places - healthy))
    return for_slow, min(healthy, places - for_slow)


def enlarge(
    sample: Sequence[Request], listed: Sequence[Request], slo_ms: float, most: int, rules: SpanRules
) -> list[Request]:
    """As `choose`, but all of an earlier sample stays in it, with new weights. The list may be another than then."""
    taken = {request.key(rules) for request in sample}
    known = {key: request.weight for request in listed if (key := request.key(rules)) in taken}
    earlier = by_kind(sample, slo_ms)
    fresh = by_kind([request for request in listed if request.key(rules) not in taken], slo_ms)
    shares = share_places(most - len(sample), *map(len, fresh))
    return [
        request
        for old, left, places in zip(earlier, fresh, shares, strict=True)
        for request in _blend(old, [known.get(each.key(rules), 0) for each in old], _thin(left, places), len(left))
    ]


def _blend(old: list[Request], own_weights: list[float], new: list[Request], left: int) -> list[Request]:
    """The mean of two estimates of one traffic, taken so that all requests weigh about the same.

    One is the old sample. In the other each old request has only its own weight in the list, which is 0 if it is not
    there, and the new ones stand for the `left` others.
    """
    if not old or (len(new) == left and all(own_weights)):
        return [*map(_weighing, old, own_weights), *new]
    if not new:
        return old
    rest, size = sum(request.weight for request in new), len(old) + len(new)
    total = rest + sum(own_weights)
    share = min(len(new) / size * total / rest, 1 - max(own_weights.count(0), 1) / size)
    scale = (1 - share) * total / sum(request.weight for request in old)
    return [
        *(_weighing(each, scale * each.weight + share * own) for each, own in zip(old, own_weights, strict=True)),
        *(_weighing(each, share * each.weight) for each in new),
    ]


def _weighing(request: Request, weight: float) -> Request:
    return msgspec.structs.replace(request, weight=weight)


def _thin(requests: list[Request], places: int) -> list[Request]:
    """Takes even steps through the weights in order of latency, so that each band of latency keeps its share."""
    if len(requests) <= places:
        return requests
    if not places:
        return []
    requests = sorted(requests, key=lambda request: (request.latency_ms, request.trace_id))
    reached = np.cumsum([request.weight for request in requests])
    step = float(reached[-1]) / places
    taken, times = np.unique(np.searchsorted(reached, (np.arange(places) + 0.5) * step), return_counts=True)
    return [
        _weighing(requests[place], step * count) for place, count in zip(taken.tolist(), times.tolist(), strict=True)
    ]
