"""Where each writer keeps the fields that a reader searches by."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from delagd.config.spans import SpanRules
from delagd.formats import StoreFormat, apm_fields
from delagd.model.window import Window
from delagd.sources.cluster.queries import Query, all_of, any_of, exactly, exists, nested, none_of, terms
from delagd.traces.roots import trace_key

TimeRange = tuple[int, int]
"""From a millisecond of the epoch up to, but without, another."""

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)

_SERVER_ERRORS = ("500", "501", "502", "503", "504")


@dataclass(frozen=True, kw_only=True)
class Layout:
    trace_id: str
    span_ids: tuple[str, ...]
    parent_id: str
    references: str | None = None
    """A nested field that can name the parent as well."""
    service: str
    other_services: tuple[str, ...] = ()
    """Where other writers of the format put it."""
    names: tuple[str, ...]
    time: str
    time_in_microseconds: bool = False
    time_is_optional: bool = False
    durations: tuple[str, ...]
    """Empty if the writer stores only a start and an end, which no query can subtract."""
    end: str | None = None
    duration_units_per_ms: int = 1000
    lower_case: bool = False
    sampled: str | None = None
    """A flag that is false on a root stored without the rest of its trace."""
    tagged: Callable[[str, Sequence[str]], Query]
    """Approximate: writers differ in which tags they index, and how."""
    in_error: Query
    """The status of a span that failed."""

    def starting(self, first_ms: int, end_ms: int) -> Query:
        # Only `gte` and `lt`: with the other two, the server rounds a date up.
        if self.time_in_microseconds:
            return {"range": {self.time: {"gte": first_ms * 1000, "lt": end_ms * 1000}}}
        return {"range": {self.time: {"gte": first_ms, "lt": end_ms, "format": "epoch_millis"}}}

    def of_traces(self, trace_ids: Iterable[str], reach: TimeRange, rules: SpanRules) -> Query:
        """All their spans within reach. Where a span may lack its time, this asks every shard."""
        timely = self.starting(*reach)
        if self.time_is_optional:
            timely = any_of(timely, none_of(exists(self.time)))
        return all_of(self._traced(trace_ids, rules), timely)

    def of_traces_during(self, trace_ids: Iterable[str], stretch: TimeRange, rules: SpanRules) -> Query:
        """Their spans that start in the stretch. The cluster skips the shards of other times."""
        return all_of(self._traced(trace_ids, rules), self.starting(*stretch))

    def _traced(self, trace_ids: Iterable[str], rules: SpanRules) -> Query:
        forms = (form for each in trace_ids for form in (each, trace_key(each, rules)))
        return terms(self.trace_id, id_spellings(forms))

    def spanlike(self) -> Query:
        """Logs carry trace ids as well, but neither a duration nor an end."""
        return all_of(exists(self.trace_id), any_of(*map(exists, filter(None, (*self.durations, self.end)))))

    def slower_than(self, ms: float) -> Query:
        limit = int(ms * self.duration_units_per_ms)
        return any_of(*({"range": {field: {"gt": limit}}} for field in self.durations))

    def failed(self) -> Query:
        """True of most spans that failed. Only the decoded span can tell for sure."""
        codes = (self.tagged(key, _SERVER_ERRORS) for key in ("http.response.status_code", "http.status_code"))
        return any_of(self.in_error, *codes)

    def parentless(self, *, plain: bool) -> Query:
        """True of nearly all roots and few other spans. Only the decoded span can tell for sure."""
        signs = [all_of(exists(self.parent_id), none_of(exactly([self.parent_id], ["", *id_spellings(["0"])])))]
        if self.references:
            child = exactly([f"{self.references}.refType"], ["CHILD_OF"])
            signs += [child] if plain else [child, nested(self.references, child)]
        return none_of(*signs)

    def recorded(self) -> list[Query]:
        """APM Server 7 keeps a transaction for each unsampled request too, which would seem to have called nothing."""
        return [none_of({"term": {self.sampled: False}})] if self.sampled else []

    def spellings(self, name: str) -> set[str]:
        return {name, name.lower()} if self.lower_case else {name}


def stretch_of(window: Window, margin: timedelta = timedelta(0)) -> TimeRange:
    """The whole milliseconds that cover it. Servers refuse an `epoch_millis` below zero."""
    first, end = window.start - EPOCH - margin, window.end - EPOCH + margin
    return max(0, first // MILLISECOND), -(-end // MILLISECOND)


def id_spellings(ids: Iterable[str]) -> set[str]:
    """Every form in which these ids may be stored: writers and their versions differ in padding, and a few in case."""
    padded = {form for each in ids for form in (each, *map((each.lstrip("0") or "0").zfill, (0, 16, 32)))}
    return padded | set(map(str.upper, padded))


def _jaeger_tagged(key: str, values: Sequence[str]) -> Query:
    lists = (
        nested(path, all_of(terms(f"{path}.key", [key]), terms(f"{path}.value", values)))
        for path in ("tags", "process.tags")
    )
    return any_of(*lists, *(terms(f"{path}.{key.replace('.', '@')}", values) for path in ("tag", "process.tag")))


def _zipkin_tagged(key: str, values: Sequence[str]) -> Query:
    return terms("_q", (f"{key}={value}" for value in values))


def _otel_tagged(key: str, values: Sequence[str]) -> Query:
    return any_of(terms(f"attributes.{key}", values), terms(f"resource.attributes.{key}", values))


def _apm_tagged(key: str, values: Sequence[str]) -> Query:
    return any_of(*(terms(field, values) for field in apm_fields(key) if not field.startswith("numeric_")))


def _opensearch_tagged(key: str, values: Sequence[str]) -> Query:
    flat = key.replace(".", "@")
    owners = ("attributes", "resource", "resource.attributes")
    fields = (f"span.attributes.{flat}", f"resource.attributes.{flat}", *(f"{owner}.{key}" for owner in owners))
    return exactly(dict.fromkeys(fields), values)


_JAEGER = Layout(
    trace_id="traceID",
    span_ids=("spanID",),
    parent_id="parentSpanID",
    references="references",
    service="process.serviceName",
    names=("operationName",),
    time="startTimeMillis",
    durations=("duration",),
    tagged=_jaeger_tagged,
    in_error=any_of(_jaeger_tagged("error", ["true"]), _jaeger_tagged("otel.status_code", ["ERROR"])),
)
_ZIPKIN = Layout(
    trace_id="traceId",
    span_ids=("id",),
    parent_id="parentId",
    service="localEndpoint.serviceName",
    names=("name",),
    time="timestamp_millis",
    time_is_optional=True,
    durations=("duration",),
    lower_case=True,
    tagged=_zipkin_tagged,
    in_error=terms("_q", ["error"]),
)
_OTEL = Layout(
    trace_id="trace_id",
    span_ids=("span_id",),
    parent_id="parent_span_id",
    service="resource.attributes.service.name",
    names=("name",),
    time="@timestamp",
    durations=("duration",),
    duration_units_per_ms=1_000_000,
    tagged=_otel_tagged,
    in_error=exactly(["status.code"], ["Error"]),
)
_APM = Layout(
    trace_id="trace.id",
    span_ids=("span.id", "transaction.id"),
    parent_id="parent.id",
    service="service.name",
    names=("transaction.name", "span.name"),
    time="@timestamp",
    durations=("transaction.duration.us", "span.duration.us"),
    sampled="transaction.sampled",
    tagged=_apm_tagged,
    in_error=exactly(["event.outcome"], ["failure"]),
)
_DATA_PREPPER = Layout(
    trace_id="traceId",
    span_ids=("spanId",),
    parent_id="parentSpanId",
    service="serviceName",
    other_services=("resource.service.name", "resource.attributes.service.name"),
    names=("name",),
    time="startTime",
    durations=("durationInNanos",),
    duration_units_per_ms=1_000_000,
    tagged=_opensearch_tagged,
    in_error=terms("status.code", ["2"]),
)

LAYOUTS: dict[StoreFormat, tuple[Layout, ...]] = {
    "jaeger": (_JAEGER, replace(_JAEGER, time="startTime", time_in_microseconds=True)),
    # With its search disabled, Zipkin does not write `timestamp_millis`.
    "zipkin": (_ZIPKIN, replace(_ZIPKIN, time="timestamp", time_in_microseconds=True)),
    "otel": (_OTEL,),
    "apm": (_APM,),
    "data_prepper": (_DATA_PREPPER,),
    "ss4o": (replace(_DATA_PREPPER, durations=(), end="endTime", in_error=exactly(["status.code"], ["Error"])),),
}
"""For each format the usual layout, then any to try when that finds nothing."""
