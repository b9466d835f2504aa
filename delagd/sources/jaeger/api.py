"""The two questions that Jaeger is asked: which services it knows, and which traces match."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from urllib.parse import quote, urlencode

import msgspec
import numpy as np

from delagd.config.source import JaegerSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError, RunError
from delagd.formats import decode_jaeger_answer
from delagd.model.table import Floats
from delagd.model.window import Window
from delagd.sources.http.client import HttpClient, RefusedError, TransientError
from delagd.sources.http.replies import describe_body, reason
from delagd.traces.batch import SpanBatch

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_NO_MATCH = b"No traces found"
_CUT_TRACE = b" spans, showing first "
_DEFAULT_LIMIT = 100
"""What a server gives that passes over the limit."""
_NEARLY_ALL = 0.9
"""Jaeger lists ids and then fetches their traces, leaving out any that it no longer finds."""
_INDEX_ROWS_PER_TRACE = 3
"""Cassandra reads this many matching spans for each trace that is asked for, however few traces they belong to."""


class SearchedTime(NamedTuple):
    """In whole milliseconds since 1970, the finest that every storage searches by. It leaves out its end."""

    first: int
    end: int

    @classmethod
    def covering(cls, window: Window) -> "SearchedTime":
        return cls((window.start - _EPOCH) // _MILLISECOND, -((_EPOCH - window.end) // _MILLISECOND))

    @property
    def length(self) -> int:
        return self.end - self.first

    def part(self, number: int, parts: int) -> "SearchedTime":
        return SearchedTime(*(self.first + self.length * each // parts for each in (number, number + 1)))


class Query(NamedTuple):
    """Jaeger finds the traces that have one span, root or not, which meets every condition."""

    service: str | None = None
    operation: str | None = None
    at_least_ms: int = 0


class Hits(NamedTuple):
    spans: SpanBatch
    traces: int
    full: bool
    """Jaeger may have left traces out, and not at random."""
    starts_ms: Floats
    """For each trace that matches within the stretch, when it last does."""


class _Services(msgspec.Struct, forbid_unknown_fields=True):
    services: list[str] | None = None


class _NoMatchError(RefusedError):
    """The new form's HTTP 404 for an empty answer, which a wrong address must not pass for."""


class JaegerApi(HttpClient[JaegerSettings]):
    def __init__(self, settings: JaegerSettings, rules: SpanRules, decoding: RootSelector | None = None) -> None:
        super().__init__(settings)
        self._rules, self._decoding = rules, decoding
        self.traces_received = 0
        self.cuts_traces = False
        """Whether an answer said that a trace was cut short."""

    def services(self) -> list[str]:
        def attempt() -> list[str]:
            reply = self.send("GET", "/api/v3/services")
            try:
                return sorted(msgspec.json.decode(reply, type=_Services).services or ())
            except msgspec.DecodeError:
                raise RefusedError(
                    f"{self.last_url} answered with {describe_body(reply, 'Jaeger')}; source.urls must be the "
                    "address of Jaeger's UI, with its base path if it has one"
                ) from None

        return self.retrying(attempt)

    def find(self, query: Query, stretch: SearchedTime, limit: int, retries: int | None = None) -> Hits:
        parameters = {
            "service_name": query.service,
            "operation_name": query.operation,
            "duration_min": query.at_least_ms and f"{query.at_least_ms / 1000:.3f}s",
            "start_time_min": _timestamp(stretch.first - 1),  # some storages leave out the bounds
            "start_time_max": _timestamp(stretch.end),
            "num_traces": limit,
            "raw_traces": "true",  # or Jaeger would adjust ids and times
        }
        given = urlencode({f"query.{key}": value for key, value in parameters.items() if value}, quote_via=quote)
        spans = self.retrying(lambda: self._spans(f"/api/v3/traces?{given}"), retries)
        traces = len(np.unique(spans.trace.codes))
        self.traces_received += traces
        rows = _matching(spans, query, stretch)
        latest = np.zeros(len(spans.trace.texts))
        np.maximum.at(latest, spans.trace.codes[rows], spans.start[rows] / 1000)
        full = traces >= _NEARLY_ALL * limit or (traces == _DEFAULT_LIMIT and stretch.length > 1)
        # Only a search by service can be Cassandra's.
        full |= query.service is not None and len(rows) >= _INDEX_ROWS_PER_TRACE * limit
        return Hits(spans, traces, full, latest[latest > 0])

    def searches_all_services(self, stretch: SearchedTime) -> bool:
        """Some storages do if no service is named. The others find nothing then, or fail."""
        try:
            return self.find(Query(), stretch, limit=1, retries=0).traces > 0
        except RunError:
            return False

    def _spans(self, path: str) -> SpanBatch:
        self.cost["searches"] += 1
        try:
            reply = self.send("GET", path)
        except _NoMatchError:
            reply = b""
        try:
            spans = decode_jaeger_answer(reply, self._rules, self._decoding)
        except InputError:
            last = reply.rstrip().rpartition(b"\n")[2]
            words = reason(500, last) if last.startswith(b'{"error"') else describe_body(reply, "Jaeger")
            raise TransientError(f"{self.last_url} answered with: {self.quote(words)}") from None
        self.cuts_traces |= _CUT_TRACE in reply
        self.received(len(spans))
        return spans

    def _refusal(self, message: str, status: int, reply: bytes) -> RefusedError:
        if status == 404 and _NO_MATCH in reply:
            return _NoMatchError(message, status)
        advice = "; source.urls must be the address of Jaeger's UI, in a version that has /api/v3" * (status == 404)
        return super()._refusal(message + advice, status, reply)


def _matching(spans: SpanBatch, query: Query, stretch: SearchedTime) -> np.typing.NDArray[np.intp]:
    rows = (spans.start >= (stretch.first - 1) * 1000) & (spans.start < (stretch.end + 1) * 1000)
    for column, wanted in ((spans.service, query.service), (spans.operation, query.operation)):
        if wanted is not None:
            rows &= column.each(wanted.__eq__)
    return np.flatnonzero(rows & (np.nan_to_num(spans.duration) >= query.at_least_ms * 1000))


def _timestamp(ms: int) -> str:
    return (_EPOCH + ms * _MILLISECOND).isoformat(timespec="milliseconds").replace("+00:00", "Z")
