"""Chooses which requests to fetch when there are too many, and what each stands for."""

from collections.abc import Sequence
from math import isnan
from typing import Self

import msgspec
import numpy as np

from delagd.traces.roots import Root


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

    @classmethod
    def of(cls, root: Root, weight: float, *, orphan: bool = False) -> Self:
        latency_ms = 0.0 if isnan(root.latency_ms) else root.latency_ms
        return cls(root.trace_id, root.service, root.operation, root.route, root.start_us, latency_ms, weight, orphan)


def choose(requests: Sequence[Request], slo_ms: float, most: int) -> list[Request]:
    """At most `most` of the requests, the same ones whatever their order.

    Violations and healthy requests get half of the places each, and whatever the other kind leaves. So rare violations
    are all kept. The weights of each kind keep their sum.
    """
    slow = [request for request in requests if request.latency_ms > slo_ms]
    healthy = [request for request in requests if not request.latency_ms > slo_ms]
    places = min(len(slow), max(most // 2, most - len(healthy)))
    return _thin(slow, places) + _thin(healthy, most - places)


def _thin(requests: list[Request], places: int) -> list[Request]:
    """Takes even steps through the weights in order of latency, so that each band of latency keeps its share."""
    if len(requests) <= places:
        return requests
    requests = sorted(requests, key=lambda request: (request.latency_ms, request.trace_id))
    reached = np.cumsum([request.weight for request in requests])
    step = float(reached[-1]) / places
    taken, times = np.unique(np.searchsorted(reached, (np.arange(places) + 0.5) * step), return_counts=True)
    return [
        msgspec.structs.replace(requests[index], weight=step * count)
        for index, count in zip(taken.tolist(), times.tolist(), strict=True)
    ]
