"""Edits recorded traces: slows them, or changes only their spans. So any service of a real system can be tried."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

Span = dict[str, Any]
Trace = dict[str, Span]
Name = tuple[str, str]
"""A service and an operation."""
_DELAY_US = (250_000, 750_000)


def traces_of(documents: Iterable[Span]) -> list[Trace]:
    """Copies, the earliest first."""
    traces: defaultdict[str, Trace] = defaultdict(dict)
    for document in documents:
        traces[document["traceID"]][document["spanID"]] = dict(document)
    return sorted(traces.values(), key=lambda trace: min(span["startTime"] for span in trace.values()))


def spans_of(traces: Iterable[Trace]) -> list[Span]:
    return [span for trace in traces for span in trace.values()]


def name_of(span: Span) -> Name:
    return span["process"]["serviceName"], span["operationName"]


def _parent(span: Span) -> str | None:
    return span["references"][0]["spanID"] if span["references"] else None


def _end(span: Span) -> int:
    return span["startTime"] + span["duration"]


def _children(trace: Trace, span: Span) -> list[Span]:
    return sorted((each for each in trace.values() if _parent(each) == span["spanID"]), key=lambda e: e["startTime"])


def _inner(trace: Trace, names: Collection[Name]) -> list[Span]:
    return [span for span in trace.values() if span["references"] and name_of(span) in names]


def stretch(traces: Sequence[Trace], names: Collection[Name], growth: float) -> None:
    """Slows the clock whenever only these spans run, so much that the mean latency grows by the share `growth`."""
    clocks, latency = [], 0
    for trace in traces:
        root = next((span for span in trace.values() if not span["references"]), None)
        edges = np.unique([moment for span in trace.values() for moment in (span["startTime"], _end(span))])
        slowed = np.zeros(len(edges) - 1, dtype=bool)
        for span in (each for each in trace.values() if root and name_of(each) in names):
            own = (edges[:-1] >= max(span["startTime"], root["startTime"])) & (edges[1:] <= min(_end(span), _end(root)))
            for child in _children(trace, span):
                own &= (edges[1:] <= child["startTime"]) | (edges[:-1] >= _end(child))
            slowed |= own
        clocks.append((edges, np.append(0, np.cumsum(np.diff(edges) * slowed))))
        latency += root["duration"] if root else 0
    factor = growth * latency / max(1, sum(slowed[-1] for _, slowed in clocks))
    for trace, (edges, slowed) in zip(traces, clocks, strict=True):
        for span in trace.values():
            start, end = (
                t + round(factor * slowed[np.searchsorted(edges, t)]) for t in (span["startTime"], _end(span))
            )
            span["startTime"], span["duration"] = start, end - start


def rename(trace: Trace, names: Collection[Name]) -> None:
    for span in _inner(trace, names):
        span["operationName"] = f"new {span['operationName']}"


def lose(trace: Trace, names: Collection[Name]) -> None:
    """In a third of the traces. What they called is left without a parent."""
    for span in _inner(trace, names):
        if zlib.crc32(span["traceID"].encode()) % 3 == 0:
            del trace[span["spanID"]]


def switch_off(trace: Trace, names: Collection[Name]) -> None:
    """What they called is their parent's."""
    for span in _inner(trace, names):
        for child in _children(trace, span):
            child["references"] = span["references"]
        del trace[span["spanID"]]


def split(trace: Trace, names: Collection[Name]) -> None:
    """A span without children becomes two, and any other gets a new span around its children."""
    for span in _inner(trace, names):
        added, children = span | {"spanID": span["spanID"][::-1]}, _children(trace, span)
        if children:
            reference = {"refType": "CHILD_OF", "traceID": span["traceID"]}
            added |= {"operationName": "handler", "tags": [], "references": [reference | {"spanID": span["spanID"]}]}
            for child in children:
                child["references"] = [reference | {"spanID": added["spanID"]}]
        else:
            span["duration"] = added["duration"] = span["duration"] // 2
            added["startTime"] = _end(span)
        trace[added["spanID"]] = added


def join(trace: Trace, names: Collection[Name]) -> None:
    """Each takes in the span that follows it."""
    for span in _inner(trace, names):
        if span["spanID"] in trace and _parent(span) in trace:
            siblings = _children(trace, trace[_parent(span)])
            if after := next((each for each in siblings if each["startTime"] >= _end(span) and each is not span), None):
                for child in _children(trace, after):
                    child["references"] = [child["references"][0] | {"spanID": span["spanID"]}]
                span["duration"] = _end(trace.pop(after["spanID"])) - span["startTime"]


TELEMETRY_EDITS = (rename, lose, switch_off, split, join)


def with_slow_links(documents: Iterable[Span], service: str, share: float) -> tuple[list[Span], int]:
    """Delays each call to or from the service, in the last `share` of the traces. Also counts the traces struck."""
    ordered = traces_of(documents)
    random, struck = np.random.default_rng(0), 0
    for trace in ordered[round(len(ordered) * (1 - share)) :]:
        callers = list(_callers_across_its_links(trace, service))
        for caller in callers:
            _lengthen(trace, caller, int(random.integers(*_DELAY_US)))
        struck += bool(callers)
    return spans_of(ordered), struck


def _callers_across_its_links(trace: Trace, service: str) -> Iterator[Span]:
    for span in trace.values():
        pair = _lineage(trace, span)[:2]
        services = {each["process"]["serviceName"] for each in pair}
        if len(services) == 2 and service in services:
            yield pair[1]


def _lengthen(trace: Trace, slow: Span, delay_us: int) -> None:
    """Its ancestors end later too, and what began after its end begins later."""
    end, around = slow["startTime"] + slow["duration"], {each["spanID"] for each in _lineage(trace, slow)}
    for span_id, span in trace.items():
        if span_id in around:
            span["duration"] += delay_us
        elif span["startTime"] >= end and not any(each is slow for each in _lineage(trace, span)):
            span["startTime"] += delay_us


def _lineage(trace: Trace, span: Span) -> list[Span]:
    line = [span]
    while (references := line[-1]["references"]) and references[0]["spanID"] in trace:
        line.append(trace[references[0]["spanID"]])
    return line
