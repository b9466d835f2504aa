"""Learns an SLO as a percentile of a class's first baseline, and then holds it."""

import sqlite3
from collections import Counter
from itertools import accumulate

import numpy as np
from msgspec.structs import replace

from delagd.config.classes import RequestClass
from delagd.config.slo import LearnedSlo
from delagd.history.watching import Latencies, read_latencies, store_slo
from delagd.model.table import RequestTable

_BAND = 1.01
"""Latencies are kept in bands this wide, so that many windows' fit in a little room."""
_SHORTEST_MS = 0.001
_FEWEST_TO_HOLD = 30
"""An endpoint's first window may have a single request, which must not set its SLO for good."""


def latencies_in(table: RequestTable) -> Latencies:
    """Of the requests that did not fail."""
    good = np.ones(len(table), dtype=bool) if table.failed is None else ~table.failed
    band = np.ceil(np.log(np.maximum(table.latency[good], _SHORTEST_MS)) / np.log(_BAND)).astype(int)
    bands, places = np.unique(band, return_inverse=True)
    requests = np.bincount(places, None if table.weights is None else table.weights[good])
    return dict(zip(bands.tolist(), requests.tolist(), strict=True))


def with_slo(request_class: RequestClass, slo_ms: float) -> RequestClass:
    return replace(request_class, slo=LearnedSlo.of(request_class.slo_percentile or 0, slo_ms))


def percentile_of(request_class: RequestClass, latencies: Latencies) -> float:
    """The top of the band in which its percentile lies. Zero without a request."""
    bands = sorted(latencies)
    reached = list(accumulate(latencies[band] for band in bands))
    for band, requests in zip(bands, reached, strict=True):
        if 100 * requests >= (request_class.slo_percentile or 0) * reached[-1]:
            return max(_SHORTEST_MS, round(float(f"{_BAND**band:.4g}"), 3))
    return 0.0


def learn_from_earlier(connection: sqlite3.Connection, request_class: RequestClass, latencies: Latencies) -> None:
    if latencies and (before := read_latencies(connection, request_class)) is not None:
        together = _sum(before, latencies)
        store_slo(connection, request_class, percentile_of(request_class, together), together)


def learn_and_hold(
    connection: sqlite3.Connection, request_class: RequestClass, latencies: Latencies, *, is_calm: bool
) -> None:
    """For an analysed window. It counts only while the baseline is too small, and then not in troubled times."""
    known = read_latencies(connection, request_class)
    if known is None:
        return
    if not known or (is_calm and sum(known.values()) < _FEWEST_TO_HOLD):
        known = _sum(known, latencies)
    if known:
        is_enough = sum(known.values()) >= _FEWEST_TO_HOLD
        store_slo(connection, request_class, percentile_of(request_class, known), None if is_enough else known)


def _sum(first: Latencies, second: Latencies) -> Latencies:
    return dict(Counter(first) + Counter(second))
