"""Finds the documents in any JSON that holds spans, and tells their shape from their keys."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec
from msgspec import Raw

from delagd.errors import InputError
from delagd.formats.decoders.documents import Shape, decode_documents, decoder_of, whole_characters
from delagd.formats.decoders.tags import Wanted
from delagd.formats.streams.splitting import DEEPEST_ENVELOPE, TEXT_BYTES, Text, split_json
from delagd.traces.batch import SpanBatch

_ENVELOPES = ("data", "hits", "result", "resourceSpans", "batches", "trace", "traces", "responses", "docs")
_TELLING_KEYS = (
    *("_source", "spans", "processes", "traceID", "spanID", "traceId", "id", "localEndpoint", "annotations"),
    *("binaryAnnotations", "span_id", "name", "duration", "span", "transaction", "trace.id", "scopeSpans"),
    *("instrumentationLibrarySpans", "resourceMetrics", "resourceLogs", "index", "create", "errors"),
    *("timed_out", "_shards"),
)
_Keys = msgspec.defstruct(
    "_Keys",
    [(key.replace(".", "_").lstrip("_"), Raw, Raw()) for key in _ENVELOPES + _TELLING_KEYS],
    rename={"source": "_source", "shards": "_shards", "trace_id": "trace.id"},
    gc=False,
)
_VALUES = msgspec.json.Decoder(Raw)
_ARRAY, _OBJECT, _NULL = b"[{n"
_FAILED_SHARDS = re.compile(rb'"failed"\s*:\s*[1-9]')
_PLAIN_LIST = re.compile(rb"[\[\],\s]*+[^{]++")
"""Holds something, but no object. Taking millions of numbers apart would cost thirty times their size."""
_MOST_DOCUMENTS = 20_000


class Collector:
    """Gathers documents from any number of files into batches, as many files hold only one trace."""

    def __init__(self, wanted: Wanted) -> None:
        self.understood = 0
        """How many documents, and empty lists of them, there were."""
        self.strangers = 0
        """How many other values."""
        self.partial_answers = 0
        """How many saved answers of a server say themselves that they lack something."""
        self._wanted = wanted
        self._documents: defaultdict[Shape, list[Raw]] = defaultdict(list)
        self._bytes = 0

    def read(self, blocks: Iterable[bytes]) -> Iterator[SpanBatch]:
        for text in split_json(blocks, _ENVELOPES):
            try:
                self._gather(_VALUES.decode_lines(whole_characters(text.json)), 0)
            except RecursionError:
                raise InputError(f"the JSON from line {text.line} on is nested too deeply") from None
            except msgspec.DecodeError as error:
                raise InputError(_describe(str(error), text)) from None
            self._bytes += len(text.json)
            if self._bytes >= TEXT_BYTES // 2:
                yield from self.flush()

    def flush(self) -> Iterator[SpanBatch]:
        gathered, self._documents, self._bytes = self._documents, defaultdict(list), 0
        for shape, documents in gathered.items():
            for first in range(0, len(documents), _MOST_DOCUMENTS):
                yield decode_documents(shape, documents[first : first + _MOST_DOCUMENTS], self._wanted)

    def account(self) -> SpanBatch:
        """An empty batch that counts the strangers."""
        return replace(decode_documents("jaeger", [], self._wanted), malformed=self.strangers)

    def _gather(self, values: Sequence[Raw], depth: int) -> None:
        if depth > DEEPEST_ENVELOPE:
            self.strangers += len(values)
            return
        inner: list[Raw] = []
        keys_of, items_of = decoder_of(_Keys).decode, decoder_of(list[Raw]).decode
        for value in values:
            first = memoryview(value)[0]
            if first == _ARRAY and not _PLAIN_LIST.fullmatch(value):
                inner += (items := items_of(value))
                self.understood += not items
            elif first != _OBJECT:
                self.strangers += 1
            elif shape := _shape(keys := keys_of(value)):
                self._documents[shape].append(value)
                self.understood += 1
            else:
                inner += self._content(keys)
        if inner:
            self._gather(inner, depth + 1)

    def _content(self, keys: Any) -> list[Raw]:
        content = keys.source or keys.spans or next(filter(None, (getattr(keys, name) for name in _ENVELOPES)), None)
        if content and memoryview(content)[0] != _NULL:
            timed_out = bytes(keys.timed_out) == b"true"
            self.partial_answers += bool(timed_out or _FAILED_SHARDS.search(keys.shards) or _filled(keys.errors))
            return [content]
        heads_bulk_line = keys.index or keys.create
        if (content and not _filled(keys.errors)) or keys.resourceMetrics or keys.resourceLogs or heads_bulk_line:
            self.understood += 1
        else:
            self.strangers += 1
        return []


def _shape(keys: Any) -> Shape | None:
    if keys.spanID:
        return "jaeger"
    if keys.spans and (keys.traceID or keys.processes):
        return "jaeger_trace"
    if keys.traceId and keys.id:
        old = keys.binaryAnnotations or (not keys.localEndpoint and b'"endpoint"' in bytes(keys.annotations))
        return "zipkin_v1" if old else "zipkin"
    if keys.scopeSpans or keys.instrumentationLibrarySpans:
        return "otlp"
    if keys.span_id and (keys.name or keys.duration):  # logs and events name a span too
        return "otel"
    return "apm" if keys.trace_id or (keys.trace and (keys.span or keys.transaction)) else None


def _filled(value: Raw) -> bool:
    return bytes(value) not in (b"", b"null", b"[]")


def _describe(problem: str, text: Text) -> str:
    if place := re.search(r" \(byte (\d+)\)", problem):
        line = text.line + text.json.count(b"\n", 0, int(place[1]))
        return f"line {line} is not valid JSON: {problem[: place.start()].removeprefix('JSON is malformed: ')}"
    last = text.line + text.json.rstrip().count(b"\n")
    return f"the JSON is cut short: it ends on line {last} before all that it opened is closed"
