"""Suggests tag keys for `spans.attributes`. Their values are only counted: none is shown, or kept."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from math import isfinite
from typing import NamedTuple

import msgspec
import numpy as np

from delagd.config.spans import DEFAULT_ATTRIBUTES, SpanRules
from delagd.traces.batch import KEY_END, SpanBatch

_OF_THE_PROTOCOL = re.compile(
    r"(?:http|url|net|network|db|rpc|grpc|otel|thread|code|exception|error|event|telemetry|sampler|process|internal|span"
    r"|peer|server|client|user_agent|messaging|w3c|data_stream|asgi|guid|response_flags|node_id)\b"
)
"""What instrumentation says of every call. It tells which call that was, and not whose."""
_PERSONAL = re.compile(r"passw|secret|token|auth|cookie|session|e-?mail|phone|api.?key", re.IGNORECASE)
_AT_ONCE = 32
"""The most that `spans.attributes` holds."""
_MOST_KEYS = 2 * _AT_ONCE
_MOST_SUGGESTED = 8
_TRACES_A_VALUE = 3
"""With fewer, a value is an id of the request, which can form no group."""
_LONGEST_NUMBER = 7
"""Characters. A longer one is an id or a time."""


class TagKey(NamedTuple):
    key: str
    service: str
    values: int
    numeric: bool


def suggest_keys(
    batches: Sequence[SpanBatch], rules: SpanRules, decode_again: Callable[[SpanRules], Iterable[SpanBatch]]
) -> list[TagKey]:
    """Those that sort the requests to one operation into groups, or hold a size. The most widespread come first."""
    known = {*chain(*DEFAULT_ATTRIBUTES.values()), *rules.attributes, "service.name"}
    seen = set().union(*(batch.tag_keys for batch in batches))
    keys = sorted(
        key
        for key in seen - known
        if key.strip() and key.isprintable() and not (_OF_THE_PROTOCOL.match(key) or _PERSONAL.search(key))
    )[:_MOST_KEYS]
    found: list[tuple[int, TagKey]] = []
    for first in range(0, len(keys), _AT_ONCE):
        some = tuple(keys[first : first + _AT_ONCE])
        found += _telling(some, decode_again(msgspec.structs.replace(rules, attributes=some)))
    best = {each.key: each for _, each in sorted(found)}
    traces = {each.key: count for count, each in sorted(found)}
    return sorted(best.values(), key=lambda each: (-traces[each.key], each.key))[:_MOST_SUGGESTED]


def _telling(keys: Sequence[str], batches: Iterable[SpanBatch]) -> Iterator[tuple[int, TagKey]]:
    """For each key and operation, with the number of traces that have it there."""
    held: defaultdict[tuple[str, str, str], set[tuple[str, str]]] = defaultdict(set)
    for batch in batches:
        for key, column in zip(keys, batch.attributes[-len(keys) :], strict=False):
            places = np.flatnonzero(column.codes)
            columns = (batch.service, batch.operation, batch.trace, column)
            texts = (np.array(each.texts, object)[each.codes[places]] for each in columns)
            for service, operation, trace, value in zip(*texts, strict=True):
                if value.startswith(key + KEY_END):  # not so in a store that cannot decode its spans again
                    held[key, service, operation].add((trace, value.partition(KEY_END)[2]))
    for (key, service, _), pairs in held.items():
        values, traces = Counter(value for _, value in pairs), len({trace for trace, _ in pairs})
        numeric = not key.lower().endswith("id") and all(map(_is_size, values))
        # A value that nearly every request has, beside others, is a place in the request and no kind of request.
        if len(values) > 1 and len(pairs) < 2 * traces and (numeric or len(values) * _TRACES_A_VALUE <= traces):
            yield traces, TagKey(key, service, len(values), numeric)


def _is_size(text: str) -> bool:
    try:
        return len(text.partition(".")[0]) <= _LONGEST_NUMBER and isfinite(float(text))
    except ValueError:
        return False
