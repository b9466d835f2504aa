"""OTLP in protobuf. It is turned into OTLP's JSON, so that one decoder gives both their meaning."""

from collections.abc import Container, Iterable
from functools import cache
from typing import Any

import msgspec

_ID_BYTES = 8
UNREADABLE = b'"unreadable protobuf"'
"""Counts as a document that is no span."""


def as_json(item: bytes, wanted_tags: Container[str]) -> bytes:
    """A line of JSON for one resource's spans. Metrics and logs come in the same wrapping, unmarked."""
    from google.protobuf.message import DecodeError

    def parsed(signal: str) -> Any:
        try:
            return _message_types()[signal].FromString(item)
        except DecodeError:
            return None

    resource = parsed("trace")
    spans = [span for scope in resource.scope_spans for span in scope.spans] if resource else []
    if any(len(span.span_id) == _ID_BYTES and span.start_time_unix_nano for span in spans):
        scope = {"spans": [_span(span, wanted_tags) for span in spans]}
        origin = {"attributes": _tags(resource.resource.attributes, wanted_tags)}
        return msgspec.json.encode({"resource": origin, "scopeSpans": [scope]}) + b"\n"
    if resource and resource.scope_spans and not spans:
        return b"[]\n"
    logs, metrics = parsed("logs"), parsed("metrics")
    records = (record for scope in (logs.scope_logs if logs else ()) for record in scope.log_records)
    if any(record.time_unix_nano or record.observed_time_unix_nano for record in records):
        return b'{"resourceLogs":[]}\n'
    measured = (metric for scope in (metrics.scope_metrics if metrics else ()) for metric in scope.metrics)
    return b'{"resourceMetrics":[]}\n' if any(metric.WhichOneof("data") for metric in measured) else UNREADABLE + b"\n"


@cache
def _message_types() -> dict[str, Any]:
    """OpenTelemetry's own, but with bytes for text: else one character that a tracer cut in half costs a whole batch.

    Imported late, as most runs never need them.
    """
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
    from opentelemetry.proto.common.v1 import common_pb2
    from opentelemetry.proto.logs.v1 import logs_pb2
    from opentelemetry.proto.metrics.v1 import metrics_pb2
    from opentelemetry.proto.resource.v1 import resource_pb2
    from opentelemetry.proto.trace.v1 import trace_pb2

    pool = descriptor_pool.DescriptorPool()
    for module in (common_pb2, resource_pb2, trace_pb2):
        file = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        messages = [message for outer in file.message_type for message in (outer, *outer.nested_type)]
        for field in (field for message in messages for field in message.field):
            if field.type == field.TYPE_STRING:
                field.type = field.TYPE_BYTES
        pool.Add(file)
    spans = message_factory.GetMessageClass(pool.FindMessageTypeByName(trace_pb2.ResourceSpans.DESCRIPTOR.full_name))
    return {"trace": spans, "logs": logs_pb2.ResourceLogs, "metrics": metrics_pb2.ResourceMetrics}


def _span(span: Any, wanted_tags: Container[str]) -> dict[str, Any]:
    document = {
        "traceId": span.trace_id.hex(),
        "spanId": span.span_id.hex(),
        "parentSpanId": span.parent_span_id.hex(),
        "traceState": _text(span.trace_state),
        "name": _text(span.name),
        "kind": span.kind,
        "startTimeUnixNano": span.start_time_unix_nano,
        "endTimeUnixNano": span.end_time_unix_nano,
        "attributes": _tags(span.attributes, wanted_tags),
        "status": {"code": span.status.code},
    }
    if span.links:
        document["links"] = [
            {"traceId": link.trace_id.hex(), "spanId": link.span_id.hex(), "attributes": _tags(link.attributes)}
            for link in span.links
        ]
    return document


def _tags(attributes: Iterable[Any], wanted: Container[str] | None = None) -> list[dict[str, Any]]:
    return [
        {"key": key, "value": _value(tag.value)}
        for tag in attributes
        if (key := _text(tag.key)) and (wanted is None or key in wanted)
    ]


def _value(value: Any) -> Any:
    """As in OTLP's JSON, but that a single value goes without its type."""
    kind = value.WhichOneof("value")
    if kind == "string_value":
        return _text(value.string_value)
    if kind == "array_value":
        return {"arrayValue": {"values": [_typed(each) for each in value.array_value.values]}}
    if kind == "kvlist_value":
        pairs = [{"key": _text(each.key), "value": _typed(each.value)} for each in value.kvlist_value.values]
        return {"kvlistValue": {"values": pairs}}
    return kind and getattr(value, kind)


def _typed(value: Any) -> Any:
    kind, plain = value.WhichOneof("value"), _value(value)
    if kind is None or isinstance(plain, dict):
        return plain or {}
    return {kind.replace("_value", "Value"): str(plain) if kind == "int_value" else plain}


def _text(value: bytes) -> str:
    return value.decode(errors="replace")
