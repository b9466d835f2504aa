"""Elastic APM's documents: a transaction is a service's entry, and a span is work inside it."""

from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw

from delagd.formats.batching import coded, make_batch, numbers
from delagd.formats.ids import NO_ID, span_ids, trace_ids
from delagd.formats.moments import moments
from delagd.formats.tags import NULL, TagColumns, Wanted, apm_fields
from delagd.traces.batch import SpanBatch

_CALLING_TYPES = dict.fromkeys(("external", "db", "cache", "storage"), "CLIENT") | {"messaging": "PRODUCER"}
_MOST_CALLS = 1 << 24


class _Identified(msgspec.Struct, frozen=True, gc=False):
    id: str | None = None


class _Time(msgspec.Struct, frozen=True, gc=False):
    us: float | None = None


class _Composite(msgspec.Struct, frozen=True, gc=False):
    count: float = 1
    sum: _Time = _Time()


class _Work(msgspec.Struct, frozen=True, gc=False):
    id: str | None = None
    name: str | None = None
    type: str | None = None
    kind: str | None = None
    duration: _Time = _Time()
    composite: _Composite | None = None


class _Event(msgspec.Struct, frozen=True, gc=False):
    event: str | None = None
    outcome: str | None = None


class Document(msgspec.Struct, gc=False):
    trace: _Identified | None = None
    parent: _Identified | None = None
    processor: _Event | None = None
    event: _Event | None = None
    transaction: _Work | None = None
    span: _Work | None = None
    timestamp: _Time | None = None
    date: str | float | None = msgspec.field(default=None, name="@timestamp")


_NOTHING = _Work()


def source_fields(wanted: Wanted) -> list[str]:
    return [
        *("trace.id", "parent.id", "processor.event", "event.outcome", "timestamp.us", "@timestamp"),
        *(f"{owner}.{field}" for owner in ("transaction", "span") for field in ("id", "name", "type", "duration.us")),
        *("span.composite.count", "span.composite.sum.us"),
        *(field for key in wanted.keys for field in apm_fields(key)),
    ]


@lru_cache(maxsize=64)
def document_type(keys: tuple[str, ...]) -> type[Document]:
    """A Document that also holds, undecoded, each top-level object in which one of these tags may be."""
    objects = {field.partition(".")[0] for key in keys for field in apm_fields(key)}
    names = {f"tags_{place}": name for place, name in enumerate(sorted(objects - {*Document.__struct_encode_fields__}))}
    fields = [(field, Raw, NULL) for field in names]
    return msgspec.defstruct("TaggedDocument", fields, bases=(Document,), rename=names, gc=False)  # type: ignore[return-value]


def nested(document: dict[str, Any]) -> dict[str, Any]:
    """Some pipelines write `{"trace.id": 1}` for `{"trace": {"id": 1}}`."""
    tree: dict[str, Any] = {}
    for path, value in document.items():
        *above, last = path.split(".")
        branch = tree
        for name in above:
            if not isinstance(branch.get(name), dict):
                branch[name] = {}
            branch = branch[name]
        both = isinstance(value, dict) and isinstance(branch.get(last), dict)
        value = nested(value) if isinstance(value, dict) else value
        branch[last] = branch[last] | value if both else value
    return tree


def decode(documents: Sequence[Document], wanted: Wanted) -> SpanBatch:
    works = [_work(document) for document in documents]
    tags = TagColumns(wanted, len(documents))
    for field in msgspec.structs.fields(document_type(wanted.keys))[len(Document.__struct_fields__) :]:
        objects = list(map(attrgetter(field.name), documents))
        if objects.count(NULL) < len(objects):
            tags.add_raw_objects(objects, f"{field.encode_name}.")
    tags["otel.status_code"] = coded([document.event and document.event.outcome for document in documents])
    start = numbers([document.timestamp.us if document.timestamp else None for document in documents])
    undated = np.flatnonzero(np.isnan(start))
    start[undated] = moments([documents[place].date for place in undated.tolist()])
    calls = numbers([work.composite.count if work.composite else 1 for work in works])
    return make_batch(
        trace=trace_ids([document.trace.id if document.trace else None for document in documents]),
        span_id=span_ids([work.id for work in works]),
        parent_id=span_ids([document.parent.id if document.parent else NO_ID for document in documents]),
        start=start,
        # A compressed span stands for several calls, and its own duration includes the gaps between them.
        duration=numbers([(work.composite.sum.us if work.composite else None) or work.duration.us for work in works]),
        calls=np.where((calls >= 1) & (calls < _MOST_CALLS), calls, 1).astype(np.int32),
        operation=coded([work.name for work in works]),
        kind=coded(list(map(_kind, documents, works))),
        tags=tags,
    )


def _work(document: Document) -> _Work:
    """A span also names its enclosing transaction, and a transaction from OpenTelemetry repeats its id as a span's."""
    event, span = document.processor and document.processor.event, document.span
    if event == "span" or (event is None and span and span.duration.us is not None):
        return span or _NOTHING
    return (document.transaction if event in (None, "transaction") else None) or _NOTHING


def _kind(document: Document, work: _Work) -> str:
    if document.span and document.span.kind:
        return document.span.kind
    if work is not document.span:
        return "CONSUMER" if work.type == "messaging" else "SERVER"
    return _CALLING_TYPES.get(work.type or "", "INTERNAL")
