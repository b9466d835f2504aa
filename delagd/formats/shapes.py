"""Tells what a JSON object is from its keys."""

from typing import Any, Literal

import msgspec
from msgspec import Raw

from delagd.formats.decoders.documents import Shape

ENVELOPES = ("data", "hits", "result", "resourceSpans", "batches", "trace", "traces", "responses", "docs")
"""The keys under which documents may be listed."""

PlainShape = Literal["python", "go", "node", "row"]
"""Those that are read an object a span."""

_TELLING_KEYS = (
    *("_source", "spans", "processes", "process", "processID", "traceID", "spanID", "traceId", "spanId", "id"),
    *("localEndpoint", "annotations", "binaryAnnotations", "attributes", "span_id", "parentId", "name", "duration"),
    *("span", "transaction", "trace.id", "scopeSpans", "instrumentationLibrarySpans", "context", "SpanContext"),
    *("serviceName", "spanName", "@timestamp", "startTime", "endTime"),
    *("durationInNanos", "resourceMetrics", "resourceLogs", "index", "create", "errors", "timed_out", "_shards"),
    *("total", "terminated_early", "status"),
)
_FIELDS = {"source": "_source", "shards": "_shards", "trace_id": "trace.id", "at_timestamp": "@timestamp"}
Keys = msgspec.defstruct(
    "Keys",
    [({key: field for field, key in _FIELDS.items()}.get(key, key), Raw, Raw()) for key in ENVELOPES + _TELLING_KEYS],
    rename=_FIELDS,
    gc=False,
)
"""Each of these keys' values, undecoded; empty where the object lacks it."""


def shape_of(keys: Any) -> Shape | PlainShape | None:
    """An object that has a format's ids but another's times or service is a row, whose unit is still to be found."""
    if keys.spanID:
        return "row" if (keys.serviceName or keys.spanName) and not (keys.process or keys.processID) else "jaeger"
    if keys.spans and (keys.traceID or keys.processes):
        return "jaeger_trace"
    if keys.traceId and (shape := _with_camel_case_ids(keys)):
        return shape
    if keys.scopeSpans or keys.instrumentationLibrarySpans:
        return "otlp"
    if keys.span_id and (keys.name or keys.duration):  # logs and events name a span too
        return "otel" if keys.at_timestamp else "row"
    if keys.trace_id or (keys.trace and (keys.span or keys.transaction)):
        return "apm"
    if keys.name and b'"span_id"' in bytes(keys.context):
        return "python"
    return "go" if keys.SpanContext else None


def _with_camel_case_ids(keys: Any) -> Shape | PlainShape | None:
    if keys.spanId and keys.name and b"-" in bytes(keys.startTime) and (keys.durationInNanos or keys.endTime):
        return "row" if keys.parentId else "data_prepper"
    if not keys.id:
        return None
    if keys.binaryAnnotations or (not keys.localEndpoint and b'"endpoint"' in bytes(keys.annotations)):
        return "zipkin_v1"
    if keys.localEndpoint:
        return "zipkin"
    if keys.startTime or keys.spanId or keys.serviceName:
        return "row"
    return "node" if keys.attributes else "zipkin"
