"""Adds a network delay to recorded traces, so that every service of a real system can be the faulty one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

Span = dict[str, Any]
_DELAY_US = (250_000, 750_000)


def with_slow_links(documents: Iterable[Span], service: str, share: float) -> tuple[list[Span], int]:
    """Delays each call to or from the service, in the last `share` of the traces. Also counts the traces struck."""
    traces: defaultdict[str, dict[str, Span]] = defaultdict(dict)
    for document in documents:
        traces[document["traceID"]][document["spanID"]] = dict(document)
    ordered = sorted(traces.values(), key=lambda trace: min(span["startTime"] for span in trace.values()))
    random, struck = np.random.default_rng(0), 0
    for trace in ordered[round(len(ordered) * (1 - share)) :]:
        callers = list(_callers_across_its_links(trace, service))
        for caller in callers:
            _lengthen(trace, caller, int(random.integers(*_DELAY_US)))
        struck += bool(callers)
    return [span for trace in ordered for span in trace.values()], struck


def _callers_across_its_links(trace: dict[str, Span], service: str) -> Iterator[Span]:
    for span in trace.values():
        pair = _lineage(trace, span)[:2]
        services = {each["process"]["serviceName"] for each in pair}
        if len(services) == 2 and service in services:
            yield pair[1]


def _lengthen(trace: dict[str, Span], slow: Span, delay_us: int) -> None:
    """Its ancestors end later too, and what began after its end begins later."""
    end, around = slow["startTime"] + slow["duration"], {each["spanID"] for each in _lineage(trace, slow)}
    for span_id, span in trace.items():
        if span_id in around:
            span["duration"] += delay_us
        elif span["startTime"] >= end and not any(each is slow for each in _lineage(trace, span)):
            span["startTime"] += delay_us


def _lineage(trace: dict[str, Span], span: Span) -> list[Span]:
    line = [span]
    while (references := line[-1]["references"]) and references[0]["spanID"] in trace:
        line.append(trace[references[0]["spanID"]])
    return line
