"""Writes simulated traffic as Jaeger stores it in Elasticsearch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from delagd.simulation.system import pod_name, version_of
from delagd.simulation.traffic import Traffic


def jaeger_documents(traffic: Traffic) -> Iterator[dict[str, Any]]:
    """One trace after another, the root first."""
    groups = traffic.groups
    rows = np.concatenate([group.rows for group in groups])
    order = np.argsort(rows, kind="stable")
    places = np.repeat(np.arange(len(groups)), [len(group.rows) for group in groups])[order]
    starts = np.concatenate([group.start for group in groups])[order]
    ends = np.concatenate([group.end for group in groups])[order]
    numbers = traffic.trace_numbers.tolist()
    for row, place, start, end in zip(
        *(map(int, column) for column in (rows[order], places, starts, ends)), strict=True
    ):
        group, (high, low) = groups[place], numbers[row]
        trace_id, pod = f"{high:016x}{low:016x}", int(traffic.pods[group.service][row])
        references = []
        if group.parent is not None:
            relation = "CHILD_OF" if group.awaited else "FOLLOWS_FROM"
            references.append({"refType": relation, "traceID": trace_id, "spanID": _span_id(low, group.parent)})
        yield {
            "traceID": trace_id,
            "spanID": _span_id(low, place),
            "operationName": group.operation,
            "references": references,
            "startTime": start,
            "startTimeMillis": start // 1000,
            "duration": end - start,
            "tags": [_tag("span.kind", group.kind)],
            "logs": [],
            "process": {
                "serviceName": group.service,
                "tags": [_tag("service.version", version_of(pod)), _tag("k8s.pod.name", pod_name(group.service, pod))],
            },
        }


def _span_id(trace_number: int, place: int) -> str:
    return f"{trace_number >> 16:012x}{place + 1:04x}"


def _tag(key: str, value: str) -> dict[str, str]:
    return {"key": key, "type": "string", "value": value}
