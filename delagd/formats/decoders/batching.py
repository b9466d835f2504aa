"""The last step of every decoder: the rules that hold in all formats."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.config.spans import DEFAULT_ATTRIBUTES
from delagd.formats.decoders.conventions import ERROR_TYPE, TRACE_STATE
from delagd.formats.decoders.tags import LONGEST_VALUE, TagColumns
from delagd.formats.decoders.targets import targets
from delagd.formats.decoders.weights import weights
from delagd.model.table import Floats, Mask
from delagd.traces.batch import (
    BAD_DURATION,
    FAILED,
    KEY_END,
    LONGEST_DURATION_US,
    Bytes,
    Coded,
    Codes,
    Ids,
    Kind,
    SpanBatch,
    number,
)
from delagd.traces.naming import tidy

_KINDS = {spelling: kind for kind in Kind for spelling in (kind.name, f"SPAN_KIND_{kind.name}", str(kind.value))}
_LATEST_START_US = 2**53
_LONGEST_SERVICE = 256
_FAILED = ("ERROR", "STATUS_CODE_ERROR", "2", "FAILURE")
_SUCCEEDED = ("OK", "STATUS_CODE_OK", "1", "SUCCESS")


def coded(values: Sequence[Any]) -> Coded:
    """For texts or numbers, with None for none."""
    codes, found = number(values)
    places, texts = number(["" if value is None else str(value) for value in found], "")
    return Coded(places[codes], texts)


def spread(column: Coded, owners: Codes) -> Coded:
    return Coded(column.codes[owners], column.texts)


def numbers(values: Sequence[float | None]) -> Floats:
    """NaN for None."""
    try:
        return np.frombuffer(bytearray(struct.pack(f"{len(values)}d", *values)))  # thrice as fast as np.array
    except struct.error:
        return np.array(values, dtype=np.float64)


def make_batch(
    *,
    trace: Coded,
    span_id: Ids,
    parent_id: Ids,
    start: Floats,
    duration: Floats,
    operation: Coded,
    tags: TagColumns,
    service: Coded | None = None,
    kind: Coded | None = None,
    flags: Bytes | int = 0,
    calls: Codes | int = 1,
    weight: Floats | None = None,
) -> SpanBatch:
    """Times are in microseconds. The service, the kind and the weight come from the tags unless they are given."""
    kinds = _each(kind or tags["span.kind"], lambda text: _KINDS.get(text.upper(), Kind.UNKNOWN)).astype(np.uint8)
    failed = _failed(tags, kinds)
    tags["error"] = Coded(failed.astype(np.int32), ["", "true"])
    failed |= _names_an_error(tags, kinds)
    weight = weights(tags[TRACE_STATE]) if weight is None else weight
    impossible = (duration < 0) | (duration > LONGEST_DURATION_US)
    service = service or tags["service.name"]
    valid = (trace.codes > 0) & (span_id > 0)
    rows = slice(None) if valid.all() else valid

    def column(whole: Coded) -> Coded:
        return Coded(whole.codes[rows], whole.texts)

    return SpanBatch(
        trace=column(trace),
        span_id=span_id[rows],
        parent_id=parent_id[rows],
        start=np.where((start >= 0) & (start < _LATEST_START_US), np.floor(start), np.nan)[rows],
        duration=np.where(impossible | np.isnan(duration), np.nan, np.floor(duration) + 0.0)[rows],
        calls=np.full(len(valid), calls, dtype=np.int32)[rows],
        kind=kinds[rows],
        flags=(flags | impossible * BAD_DURATION | failed * FAILED).astype(np.uint8)[rows],
        service=Coded(service.codes[rows], [tidy(text[:_LONGEST_SERVICE]) for text in service.texts]),
        operation=column(operation),
        route=column(tags["http.route"]),
        address=column(tags["ip"]),
        attributes=[column(_attribute(tags, keys, len(valid))) for keys in tags.wanted.attributes],
        root_tags={key: column(tags[key]) for key in tags.wanted.root_keys},
        target=column(targets(tags, kinds)),
        weight=None if weight is None else weight[rows],
        tag_keys=tags.seen_keys(),
        malformed=int(np.count_nonzero(~valid)),
    )


def _each(column: Coded, judge: Callable[[str], int]) -> NDArray[Any]:
    judged: NDArray[Any] = np.array([judge(text) for text in column.texts])[column.codes]
    return judged


def _failed(tags: TagColumns, kinds: Bytes) -> Mask:
    """As Jaeger judges it: by the tag or the status or, lacking both, by the HTTP response."""
    status = tags["otel.status_code"]
    failed: Mask = _each(tags["error"], lambda text: text.lower() not in ("", "false", "0"))
    failed |= _each(status, lambda text: text.upper() in _FAILED)
    for key in DEFAULT_ATTRIBUTES["status"]:
        if key in tags and key.startswith("http."):
            silent = (tags["error"].codes == 0) & ~_each(status, lambda text: text.upper() in _SUCCEEDED)
            hundreds = _each(tags[key], lambda text: int(text[0]) if len(text) == 3 and text[0] in "45" else 0)
            failed |= silent & ((hundreds == 5) | ((hundreds == 4) & (kinds != Kind.SERVER)))
    return failed


def _names_an_error(tags: TagColumns, kinds: Bytes) -> Mask:
    """Tracers that leave the status unset may still give an error's type, or the status that a gRPC call got."""
    grpc = tags.first(("rpc.grpc.status_code", "grpc.status_code"))
    refused = _each(grpc, lambda text: text.upper() not in ("", "0", "OK")) & (kinds != Kind.SERVER)
    named: Mask = refused | (tags[ERROR_TYPE].codes > 0)
    return named


def _attribute(tags: TagColumns, keys: Sequence[str], spans: int) -> Coded:
    codes, texts = np.zeros(spans, dtype=np.int32), [""]
    for key in keys:
        if key in tags:
            column = tags[key]
            codes = np.where((codes == 0) & (column.codes > 0), column.codes + (len(texts) - 1), codes)
            texts += [key + KEY_END + text[:LONGEST_VALUE] for text in column.texts[1:]]
    return Coded(codes, texts)
