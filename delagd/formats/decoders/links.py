"""Parents that are recorded as links, as bridges from OpenTracing and Jaeger do."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw

from delagd.formats.decoders.ids import normal_trace_id, span_ids
from delagd.formats.decoders.tags import NULL, Tag, flattened, text_of
from delagd.traces.batch import FOLLOWS, Bytes, Coded, Ids

_RELATION_KEYS = ("opentracing.ref_type", "opentracing@ref_type", "ref_type", "refType")
_RELATIONS = {"child_of": 0, "follows_from": FOLLOWS}


class _Link(msgspec.Struct, gc=False):
    trace_id: str | None = None
    span_id: str | None = None
    camel_trace_id: str | None = msgspec.field(default=None, name="traceId")
    camel_span_id: str | None = msgspec.field(default=None, name="spanId")
    attributes: list[Tag] | dict[str, Any] | None = None


_LINKS = msgspec.json.Decoder(list[_Link] | None)


def linked_parents(trace: Coded, parent_id: Ids, links: Sequence[Raw]) -> tuple[Ids, Bytes]:
    """Each span's parent and its flags, given its links as JSON. A link must name its relation, within the trace."""
    flags = np.zeros(len(links), dtype=np.uint8)
    if links.count(NULL) == len(links):
        return parent_id, flags
    parent_id = parent_id.copy()
    for place, own in enumerate(links):
        if b"_of" in (text := bytes(own).lower()) or b"_from" in text:
            related = _related(own, trace.texts[trace.codes[place]])
            if parent_id[place]:
                related = [(flag, span) for flag, span in related if span == parent_id[place]]
            if related:
                flags[place], parent_id[place] = min(related, key=lambda each: each[0])
    return parent_id, flags


def _related(links: Raw, trace_id: str) -> list[tuple[int, int]]:
    """The flags and the span of each link that names a relation."""
    try:
        decoded = _LINKS.decode(links) or ()
    except msgspec.ValidationError:  # the span is sound without them
        return []
    found = []
    for link in decoded:
        notes = link.attributes or {}
        pairs = flattened(notes) if isinstance(notes, dict) else ((tag.key, tag.value) for tag in notes)
        relation = next((text_of(value).lower() for key, value in pairs if key in _RELATION_KEYS), "")
        other = normal_trace_id(link.trace_id or link.camel_trace_id or trace_id)
        span = int(span_ids([link.span_id or link.camel_span_id])[0])
        if span and relation in _RELATIONS and other.lstrip("0") == trace_id.lstrip("0"):
            found.append((_RELATIONS[relation], span))
    return found
