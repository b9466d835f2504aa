"""Says what a file seems to be that holds no spans, and how to get them."""

import re
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Raw

from delagd.formats.decoders.documents import UNFIT
from delagd.formats.decoders.protobuf import UNREADABLE
from delagd.formats.printed import GARBLED

_BY_KEYS = {
    ("resourceMetrics", "resource_metrics", "ScopeMetrics"): "OpenTelemetry's metrics",
    ("resourceLogs", "severityText", "severity_text", "SeverityText"): "OpenTelemetry's logs",
    ("resourceProfiles",): "OpenTelemetry's profiles",
    ("error", "errors"): "an answer that reports an error",
    ("rootServiceName", "rootTraceName"): "a list of traces from a search of Tempo; fetch each trace by its id",
    ("_index",): "search hits without `_source`; search again with it",
    ("index", "create"): "a bulk file without documents",
    ("resultType",): "an answer of Prometheus or Loki",
    ("traceEvents", "ph"): "Chrome's trace events, which delagd does not read",
    ("Segments", "Traces", "subsegments"): "traces of AWS X-Ray, which delagd does not read",
    ("frames", "panels", "series"): "a dashboard or a data frame of Grafana; download the trace, or its table as CSV",
    ("classes",): "a report of delagd",
    ("message", "msg", "body", "log"): "a log, or a browser's HAR file",
}
_BY_TEXT = {
    r"' : [0-9a-f]{32} [0-9a-f]{16} [A-Z]+ \[tracer": "the log of OpenTelemetry's Java SDK, which leaves out times and "
    "parents; set OTEL_TRACES_EXPORTER=logging-otlp",
    r"#<struct OpenTelemetry::SDK::Trace::SpanData": "the console output of OpenTelemetry's Ruby SDK; export OTLP",
    r"\n  name +: .*\n  trace_id +: ": "the console output of OpenTelemetry's C++ SDK; export OTLP",
    r"\n\s+TraceId +: [0-9a-f]{32}": "the console output of OpenTelemetry's Rust SDK; export OTLP",
    r"\n\{span,\d+,": "the console output of OpenTelemetry's Erlang SDK; export OTLP",
    r'"resource spans": \d': "the Collector's log, which only counts spans; set its exporter's `verbosity: detailed`",
    r"(?i)\A\s*<(?:!doctype html|html)": "a web page, such as a proxy's error or a login",
    r"\Aversion https://git-lfs": "a pointer of Git LFS; fetch the file itself",
}
_NAMED_KEYS = 6


def describe_json(value: bytes) -> str:
    """By the first value in the file that was no span."""
    if value == UNREADABLE:
        return "is protobuf, but not OTLP's; delagd does not read Jaeger's or Zipkin's"
    if value == GARBLED:
        return "seems to be the output of a console exporter, but every span in it is cut or broken"
    keys: dict[str, Any] = {}
    with suppress(msgspec.DecodeError, *UNFIT):
        keys = msgspec.json.decode(value, type=dict[str, Raw])
    for telling, kind in _BY_KEYS.items():
        if any(bytes(keys.get(key, b"null")) != b"null" for key in telling):
            return f"holds no spans: it seems to be {kind}"
    named = ", ".join(repr(key[:40]) for key in list(keys)[:_NAMED_KEYS])
    start = f"its first object has the keys {named}" if keys else f"it holds {value[:40].decode(errors='ignore')!r}"
    return f"holds JSON, but no spans of a format that delagd reads: {start}"


def describe_text(head: bytes) -> str | None:
    text = head.decode(errors="ignore").replace("\r\n", "\n")
    return next((f"seems to be {kind}" for mark, kind in _BY_TEXT.items() if re.search(mark, text)), None)
