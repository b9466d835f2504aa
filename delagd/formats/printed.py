"""Picks the spans out of what a program printed, among its other output, and gives them as JSON lines."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec

from delagd.errors import InputError
from delagd.formats.decoders.documents import whole_characters
from delagd.formats.streams import Warn, text_lines

_IN_JSON = re.compile(r'"context": ?\{\s*"(?:trace_id|span_id|trace_state)": ?"|"SpanContext": ?\{|"scopeSpans": ?\[')
_IN_TEXT = re.compile(r"  traceId: '[0-9a-f]{32}'|Activity\.(?:Trace)?Id: |ResourceSpans #\d")
_AT_A_LINE_START = (
    b'\n    "context": {',
    b'\n\t"SpanContext": {',
    b"\n  traceId: '",
    b"\nActivity.Kind: ",
    b"\nSpan #0",
)
"""What no string within JSON can hold."""
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_PREFIX = re.compile(r"([\w.-]+ +\| |\[pod/\S+\] )?(?:\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+) (?:std(?:out|err) F )?)?")
"""What Docker Compose and kubectl put before a line: whose it is, and when it was printed."""
GARBLED = b'"garbled span"'
"""Counts as a document that is no span."""
_MOST_LINES = 100_000
"""Of one span. A brace that the program printed for another reason may never be closed."""
_MOST_PRINTERS = 1000

_NODE_FIELD = re.compile(r"\n  (\w+): ")
_NODE_TEXT = r"""(?:'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+"|`(?:[^`\\\n]|\\.)*+`)"""
_NODE_SCALAR = re.compile(rf"{_NODE_TEXT}(?: \+\s+{_NODE_TEXT})*+|-?\d[\d.e+-]*+|true|false")
_NODE_PAIR = re.compile(rf"({_NODE_TEXT}|\b\w++)(?:: ({_NODE_SCALAR.pattern}))?")
_NODE_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_TIME_SPAN = re.compile(r"(?:(\d{1,8})\.)?(\d\d):(\d\d):(\d\d(?:\.\d+)?)")
_TYPED_TAG = re.compile(r"     -> (.+?): \w+\((.*?)\)?")
_COLLECTOR_FIELDS = {
    "Trace ID": "traceId",
    "Parent ID": "parentSpanId",
    "ID": "spanId",
    "Name": "name",
    "Kind": "kind",
    "TraceState": "traceState",
    "Start time": "startTime",
    "End time": "endTime",
    "Status code": "status.code",
}


def is_printed(head: bytes, starts_as_json: bool) -> bool:
    if starts_as_json:
        return head.lstrip().startswith(b"{") and any(mark in head for mark in _AT_A_LINE_START)
    text = _COLOUR.sub("", head.decode(errors="ignore"))
    return bool(_IN_JSON.search(text) or _IN_TEXT.search(text) or '    "context": {' in text)


def printed_spans(blocks: Iterable[bytes], warn: Warn) -> Iterator[bytes]:
    printers: defaultdict[str, _Printer] = defaultdict(_Printer)
    found = False
    for line in text_lines(blocks):
        line = _COLOUR.sub("", line) if "\x1b" in line else line
        prefix: Any = _PREFIX.match(line)
        name = prefix[1] if prefix[1] in printers or len(printers) < _MOST_PRINTERS else ""
        for document in printers[name or ""].take(line[prefix.end() :].rstrip()):
            found = True
            yield document + b"\n"
    cut = any(printer.braced for printer in printers.values())
    for printer in printers.values():
        for document in printer.finish():
            found = True
            yield document + b"\n"
    if cut and not found:
        raise InputError("is the output of a console exporter that is cut short within its first span")
    if cut:
        warn("ends in the middle of a span, as it does while it is being written; that span was left out")


class _Printer:
    """The lines of one program. Python, Go and Node print a span within braces; .NET and the Collector list it."""

    def __init__(self) -> None:
        self.braced: list[str] = []
        self._listings = (_Activities(), _CollectorSpans())

    def take(self, line: str) -> Iterator[bytes]:
        if line == "{" or (self.braced and (line == "}" or len(self.braced) > _MOST_LINES)):
            text, self.braced = "\n".join([*self.braced, "}" * (line == "}")]), ["{"] * (line == "{")
            if _IN_JSON.search(text):
                yield _json(text)
            elif "\n  traceId: '" in text and "\n  duration: " in text:
                yield _node_span(text) if line == "}" else GARBLED
        elif self.braced and line[:1].isspace():
            self.braced.append(line)
        elif (mark := _IN_JSON.search(line)) and 0 <= (start := line.find('{"')) < mark.start():
            yield _json(line[start:])
        else:
            for listing in self._listings:
                yield from listing.take(line)

    def finish(self) -> Iterator[bytes]:
        for listing in self._listings:
            yield from listing.finish()


def _json(text: str) -> bytes:
    # Python prints NaN and Infinity, which JSON does not have.
    json = whole_characters(re.sub(r"(?m)(?<= )(?:NaN|-?Infinity)(?=,?$)", "null", text).encode())
    try:
        return msgspec.json.format(json, indent=-1)
    except (msgspec.DecodeError, RecursionError):
        return GARBLED


def _node_span(text: str) -> bytes:
    """Node prints JavaScript, with each field of the span at the start of a line."""
    _, *parts = _NODE_FIELD.split(text)
    span: dict[str, Any] = {"attributes": {}}
    for key, value in zip(parts[::2], parts[1::2], strict=True):
        if scalar := _NODE_SCALAR.match(value):
            span[key] = _node_value(scalar[0])
        elif value.startswith("{"):
            pairs = {_node_value(name): _node_value(each) for name, each in _NODE_PAIR.findall(value) if each}
            span[key] = {"attributes": pairs} if key == "resource" else pairs
    return msgspec.json.encode(span)


def _node_value(text: str) -> Any:
    if text[0] in "'\"`":
        joined = "".join(part[1:-1] for part in re.findall(_NODE_TEXT, text))
        return re.sub(r"\\(.)", lambda escape: _NODE_ESCAPES.get(escape[1], escape[1]), joined)
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(text)
    return text


class _Listing:
    """Gathers a span from lines of a name and a value, as a document of SS4O."""

    def __init__(self) -> None:
        self._span: dict[str, Any] = {}
        self._tags: dict[str, str] | None = None
        """Where the tags that follow belong."""

    def finish(self) -> Iterator[bytes]:
        span, self._span, self._tags = self._span, {}, None
        if span:
            yield msgspec.json.encode(span) if "endTime" in span or "durationInNanos" in span else GARBLED


class _Activities(_Listing):
    """.NET's."""

    def take(self, line: str) -> Iterator[bytes]:
        name, _, value = (part.strip() for part in line.partition(":"))
        if name in ("Activity.TraceId", "Activity.Id"):
            yield from self.finish()
            self._span = {"attributes": {}, "resource": {}}
        if not self._span:
            return
        if not line[:1].isspace():
            sections = {"Activity.Tags": "attributes", "Activity.TagObjects": "attributes"}
            self._tags = self._span.get((sections | {"Resource associated with Activity": "resource"}).get(name, ""))
            self._span |= _activity_fields(name, value)
        elif self._tags is not None:
            self._tags.setdefault(name, value)


def _activity_fields(name: str, value: str) -> dict[str, Any]:
    if name in ("Activity.Id", "Activity.ParentId") and value.count("-") == 3:  # as a `traceparent` header
        _, trace, span, _ = value.split("-")
        return {"traceId": trace, "spanId": span} if name == "Activity.Id" else {"parentSpanId": span}
    if name == "Activity.Duration" and (parts := _TIME_SPAN.fullmatch(value)):
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups())
        return {"durationInNanos": round((((days * 24 + hours) * 60 + minutes) * 60 + seconds) * 1e9)}
    field = {
        "Activity.TraceId": "traceId",
        "Activity.SpanId": "spanId",
        "Activity.ParentSpanId": "parentSpanId",
        "Activity.TraceState": "traceState",
        "Activity.DisplayName": "name",
        "Activity.Kind": "kind",
        "Activity.StartTime": "startTime",
        "Activity.StatusCode": "status.code",
    }.get(name)
    if name == "StatusCode" and value in ("Ok", "Error"):  # ASP.NET logs an HTTP status under the same name
        field = "status.code"
    return {field: value} if field else {}


class _CollectorSpans(_Listing):
    """The Collector's `debug` exporter, with `verbosity: detailed`."""

    def __init__(self) -> None:
        super().__init__()
        self._resource: dict[str, str] = {}

    def take(self, line: str) -> Iterator[bytes]:
        name, _, value = (part.strip() for part in line.partition(":"))
        if line.startswith(("Span #", "Resource attributes:", "Resource labels:")):
            yield from self.finish()
            if line.startswith("Span #"):
                self._span = {"attributes": {}, "resource": self._resource}
            else:
                self._tags = self._resource = {}
        elif tag := _TYPED_TAG.fullmatch(line):
            if self._tags is not None:
                self._tags[tag[1]] = tag[2]
        elif self._span and line.startswith("    ") and name in _COLLECTOR_FIELDS:
            value = re.sub(r" ([+-]\d{4}) \w+$", r"\1", value) if name.endswith(" time") else value
            self._span.setdefault(_COLLECTOR_FIELDS[name], value)
        elif line == "Attributes:":
            self._tags = self._span.get("attributes")
        elif line.startswith(("Events:", "Links:", "Scope", "InstrumentationScope")):
            self._tags = None
