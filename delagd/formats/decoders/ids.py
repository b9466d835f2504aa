"""Trace and span ids, which writers pad, cut and encode in different ways, and parents that are recorded as links."""

import base64
import re
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np
from msgspec import Raw

from delagd.formats.decoders.tags import NULL, Tag, flattened, text_of
from delagd.traces.batch import FOLLOWS, Bytes, Coded, Ids, number

NO_ID = "0" * 16

_HEX = re.compile(r"[0-9a-fA-F]+")
_BASE64 = re.compile(r"[\w+/-]{11}=|[\w+/-]{22}==", re.ASCII)
_LONGEST_TRACE_ID = 128
_RELATION_KEYS = ("opentracing.ref_type", "opentracing@ref_type", "ref_type", "refType")
_RELATIONS = {"child_of": 0, "follows_from": FOLLOWS}


def span_ids(texts: Sequence[str | None]) -> Ids:
    """0 for none."""
    for padded in (False, True):
        try:
            joined = " ".join([(text or "").zfill(16) for text in texts] if padded else texts)  # type: ignore[arg-type]
            packed = bytes.fromhex(joined)
        except (TypeError, ValueError):
            continue
        if len(packed) == 8 * len(texts) and joined[16::17] == " " * (len(texts) - 1):
            return np.frombuffer(packed, ">u8").astype(np.uint64)
    return np.array([_span_id(text or "") for text in texts], dtype=np.uint64)


def trace_ids(texts: Sequence[str | None]) -> Coded:
    codes, spellings = number(texts)
    places, normal = number([normal_trace_id(text or "") for text in spellings], "")
    return Coded(places[codes], normal)


def normal_trace_id(text: str) -> str:
    """Lower-case hex of 16 or 32 digits; empty for none. An id of any other form is taken as it is."""
    digits = _as_hex(text)
    if digits is None or len(digits) > 32:
        return text[:_LONGEST_TRACE_ID]
    return digits.zfill(16 if len(digits) <= 16 else 32) if digits.strip("0") else ""


def _span_id(text: str) -> int:
    digits = _as_hex(text or "0")
    if digits is not None and len(digits.lstrip("0")) <= 16:
        return int(digits, 16)
    return int.from_bytes(blake2b((digits or text).encode(), digest_size=8).digest())


def _as_hex(text: str) -> str | None:
    if _HEX.fullmatch(text):
        return text.lower()
    return base64.urlsafe_b64decode(text).hex() if _BASE64.fullmatch(text) else None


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
