"""Refuses another product's spans that have a known format's keys, as their times may be in another unit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

from delagd.errors import InputError

_PER_SECOND = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
_PLAUSIBLE_SECONDS = (1_400_000_000, 2_500_000_000)
"""From 2014 to 2049. A start that lies there in some unit is taken to be in that unit."""
_END_KEYS = ("endTime", "end_time", "endTimestamp", "finishTime")
_ROUNDED_STARTS = ("startTimeMillis", "timestamp_millis")
"""The stores add these to their documents."""
_UNIT_STEP = 1000
_SAMPLED = 5
"""All of these must be at odds with the format: one span with a broken clock makes no look-alike."""


class _Format(NamedTuple):
    name: str
    start: str
    unit: str
    """Of the start, where that is a number, and of the duration."""
    hallmarks: tuple[str, ...] = ()
    """Every span of the format has one of these keys."""


_JAEGER = _Format("Jaeger", "startTime", "microseconds", ("process", "processID", "operationName"))
_ZIPKIN = _Format("Zipkin", "timestamp", "microseconds")
_FORMATS = {
    "jaeger": _JAEGER,
    "jaeger_trace": _JAEGER,
    "zipkin": _ZIPKIN,
    "zipkin_v1": _ZIPKIN,
    "otlp": _Format("OTLP", "startTimeUnixNano", "nanoseconds"),
    "otel": _Format("the OpenTelemetry exporter", "", "nanoseconds", ("resource", "scope", "data_stream")),
}
_LISTS = ("scopeSpans", "instrumentationLibrarySpans", "spans")


def refuse_lookalike(shape: str, documents: Sequence[Raw]) -> None:
    """Raises InputError if these documents of one file only resemble the shape. Looks at few of them."""
    format = _FORMATS.get(shape)
    if format is None:
        return
    sampled, mismatch = documents[:: len(documents) // _SAMPLED + 1], None
    for span in (span for document in sampled for span in islice(_spans(_decoded(document)), _SAMPLED)):
        if (mismatch := _mismatch(span, format)) is None:
            return
    if mismatch:
        raise InputError(
            f"looks like spans of {format.name}, but {mismatch}, so the unit of the durations is not known; "
            "export the traces as OTLP, Jaeger or Zipkin JSON"
        )


def _decoded(document: Raw) -> Any:
    with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return msgspec.json.decode(document)


def _spans(document: Any) -> Iterator[dict[str, Any]]:
    if isinstance(document, dict):
        inner = next((document[key] for key in _LISTS if key in document), None)
        if isinstance(inner, list):
            yield from (span for each in inner for span in _spans(each))
        elif inner is None and not document.keys() & _LISTS:
            yield document


def _mismatch(span: dict[str, Any], format: _Format) -> str | None:
    if format.hallmarks and span.keys().isdisjoint(format.hallmarks):
        return f"has no `{format.hallmarks[0]}`"
    start, duration = _number(span.get(format.start)), _number(span.get("duration"))
    if (unit := _unit_of(start)) not in (None, format.unit):
        return f"its `{format.start}` is in {unit}, not {format.unit}"
    if start and duration > 0:
        for key in _END_KEYS:
            length = _number(span.get(key)) - start
            if _unit_of(start + length) == unit and length > 0 and _units_apart(length, duration):
                return f"its `duration` is not the time from `{format.start}` to `{key}`"
    if not start and format.start and duration:
        dated = (key for key in span if "start" in key.lower() or "timestamp" in key.lower())
        other = next((key for key in dated if span[key] and key not in _ROUNDED_STARTS), format.start)
        return None if other == format.start else f"has `{other[:40]}` for `{format.start}`"
    return None


def _units_apart(one: float, other: float) -> bool:
    return max(one, other) > _UNIT_STEP / 2 * min(one, other)


def _unit_of(moment: float) -> str | None:
    first, last = _PLAUSIBLE_SECONDS
    return next((unit for unit, scale in _PER_SECOND.items() if first * scale <= moment < last * scale), None)


def _number(value: Any) -> float:
    """0 for anything else."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return 0.0
