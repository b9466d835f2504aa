"""The bodies of OTLP export requests: a quick check when one arrives, and its spans when they are needed."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
from msgspec import Raw

from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError
from delagd.formats.decoders import otlp, protobuf
from delagd.formats.decoders.documents import UNFIT, decode_documents, decoder_of, whole_characters
from delagd.formats.decoders.tags import Wanted
from delagd.traces.batch import SpanBatch

Resource = TypeVar("Resource")

_BATCH_BYTES = 2 << 20
_BYTES_A_BRACKET = 6
"""OTLP's JSON has twice as many. Millions of empty objects would take forty times their size in memory."""
_LATEST_NS = 2**62


class Export(NamedTuple):
    body: bytes
    is_json: bool


class Contents(NamedTuple):
    spans: int
    rejected: int
    """How many more there are, which lack an id."""
    first_start: float
    last_start: float
    """In Unix seconds, or 0 if no span has one."""


class _Request(msgspec.Struct, Generic[Resource]):
    resources: list[Resource] | None = msgspec.field(default=None, name="resourceSpans")
    resource_spans: Raw = Raw()
    """A misspelling that would otherwise lose every span in silence."""


def check_export(export: Export) -> Contents:
    """Raises InputError, with the reason, for what is not OTLP."""
    if export.is_json:
        spans = [span for resource in _json_resources(export.body) for span in resource.spans]
        starts = [each.start_time_unix_nano or 0 for each in spans if _is_id(each.trace_id) and _is_id(each.span_id)]
        rejected = len(spans) - len(starts)
    else:
        starts, rejected = [], 0
        for resource in protobuf.resources_in(export.body):
            for span in protobuf.spans_in(resource):
                if any(span.trace_id) and any(span.span_id):
                    starts.append(span.start_time_unix_nano)
                else:
                    rejected += 1
    if rejected and not starts:
        raise InputError("none of its spans has a trace id and a span id")
    known = [start for start in starts if 0 < start < _LATEST_NS] or [0]
    return Contents(len(starts), rejected, min(known) / 1e9, max(known) / 1e9)


def decode_exports(exports: Iterable[Export], rules: SpanRules, root: RootSelector | None) -> Iterator[SpanBatch]:
    """Of exports that passed `check_export`. Small ones share a batch."""
    wanted = Wanted(rules, root)
    transcoder = protobuf.Transcoder(wanted.places)
    for some in _in_batches(exports):
        if bodies := [whole_characters(each.body) for each in some if each.is_json]:
            yield _decode_json(bodies, wanted)
        if bodies := [each.body for each in some if not each.is_json]:
            resources = (resource for body in bodies for resource in protobuf.resources_in(body))
            yield otlp.decode([transcoder.document(resource) for resource in resources], wanted)


def _in_batches(exports: Iterable[Export]) -> Iterator[list[Export]]:
    some, size = [], 0
    for export in exports:
        some.append(export)
        if (size := size + len(export.body)) >= _BATCH_BYTES:
            yield some
            some, size = [], 0
    yield some


def _decode_json(bodies: list[bytes], wanted: Wanted) -> SpanBatch:
    with suppress(*UNFIT):
        requests = map(decoder_of(_Request[otlp.ResourceSpans]).decode, bodies)
        return otlp.decode([resource for request in requests for resource in request.resources or ()], wanted)
    # The check does not look into tags. This slower way loses only the spans at fault.
    requests = map(decoder_of(_Request[Raw]).decode, bodies)
    return decode_documents("otlp", [resource for request in requests for resource in request.resources or ()], wanted)


def _json_resources(body: bytes) -> list[otlp.ResourceSpans]:
    brackets = np.count_nonzero(np.frombuffer(body, np.uint8) | 0x20 == ord("{"))  # square ones too
    if brackets * _BYTES_A_BRACKET > len(body) + (1 << 16):
        raise InputError("it holds little but brackets")
    try:
        request: _Request[otlp.ResourceSpans] = decoder_of(_Request[otlp.ResourceSpans]).decode(whole_characters(body))
    except (msgspec.DecodeError, *UNFIT) as error:
        raise InputError(f"it is not OTLP in JSON: {str(error)[:200]}") from None
    if request.resource_spans and request.resources is None:
        raise InputError("OTLP's JSON has its keys in lowerCamelCase, such as resourceSpans")
    return request.resources or []


def _is_id(text: str | None) -> bool:
    return bool(text and text.strip("0"))
