"""Decodes documents of one known shape. One that does not fit is counted, and costs the others nothing but time."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import msgspec
from msgspec import Raw

from delagd.formats.decoders import apm, jaeger, opensearch, otel, otlp, zipkin
from delagd.formats.decoders.tags import Wanted
from delagd.traces.batch import SpanBatch

Shape = Literal["jaeger", "zipkin", "otel", "apm", "data_prepper", "ss4o", "jaeger_trace", "zipkin_v1", "otlp"]

UNFIT = (msgspec.ValidationError, UnicodeDecodeError, RecursionError)
"""What sound JSON raises when it holds something else than was expected."""

_BUNDLES = ("jaeger_trace", "otlp")
"""The shapes whose documents hold many spans."""
_SPAN_LISTS = ("scopeSpans", "instrumentationLibrarySpans", "spans")
_ESCAPE = re.compile(rb"(\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w)|\\u[dD][89a-fA-F]\w\w")


@dataclass(frozen=True)
class Codec:
    document: Any
    """The type of one document."""
    to_batch: Callable[[Sequence[Any], Wanted], SpanBatch]


def codec_of(shape: Shape, wanted: Wanted) -> Codec:
    if shape == "apm":
        return Codec(apm.document_type(wanted.plain_keys), apm.decode)
    if shape in ("data_prepper", "ss4o"):
        return Codec(opensearch.document_type(wanted), opensearch.decode)
    return {
        "jaeger": Codec(jaeger.Span, jaeger.decode),
        "jaeger_trace": Codec(jaeger.Trace, jaeger.decode_traces),
        "zipkin": Codec(zipkin.Span, zipkin.decode),
        "zipkin_v1": Codec(zipkin.SpanV1, zipkin.decode_v1),
        "otel": Codec(otel.Span, otel.decode),
        "otlp": Codec(otlp.ResourceSpans, otlp.decode),
    }[shape]


@lru_cache(maxsize=256)
def decoder_of(wanted_type: Any) -> msgspec.json.Decoder[Any]:
    """Lax, as some writers put numbers in quotes."""
    return msgspec.json.Decoder(wanted_type, strict=False)


def whole_characters(json: bytes) -> bytes:
    """Tracers that cut a long text may halve a character. The decoder would refuse all the JSON for that."""
    return _ESCAPE.sub(lambda match: match[1] or rb"\ufffd", json) if b"\\" in json else json


def decode_documents(shape: Shape, documents: Sequence[Raw], wanted: Wanted) -> SpanBatch:
    codec, unfit = codec_of(shape, wanted), 0

    def decode(some: Sequence[Raw]) -> SpanBatch:
        return codec.to_batch(decoder_of(list[codec.document]).decode(b"[%b]" % b",".join(some)), wanted)  # type: ignore[name-defined]

    def fitting(some: Sequence[Raw]) -> list[Raw]:
        nonlocal unfit
        try:
            decode(some)
        except UNFIT:
            if len(some) > 1:
                return fitting(some[: len(some) // 2]) + fitting(some[len(some) // 2 :])
            halves = _halves(some[0]) if shape in _BUNDLES else []
            unfit += not halves
            return [sound for half in halves for sound in fitting([half])]
        return list(some)

    with suppress(*UNFIT):
        batch = decode(documents)
        if shape != "apm" or not batch.malformed:
            return batch
    batch = decode(fitting([_nested(document) for document in documents] if shape == "apm" else documents))
    return replace(batch, malformed=batch.malformed + unfit)


def _halves(bundle: Raw) -> list[Raw]:
    """Two copies of a document that share out its spans; none if it has just one."""
    with suppress(*UNFIT):
        fields = decoder_of(dict[str, Raw]).decode(bundle)
        for key in _SPAN_LISTS:
            if items := decoder_of(list[Raw] | None).decode(fields.get(key, b"null")):
                middle = len(items) // 2
                shares = [items[:middle], items[middle:]] if middle else [[half] for half in _halves(items[0])]
                return [Raw(msgspec.json.encode(fields | {key: share})) for share in shares]
    return []


def _nested(document: Raw) -> Raw:
    try:
        return Raw(msgspec.json.encode(apm.nested(decoder_of(dict[str, Any]).decode(document))))
    except UNFIT:
        return document
