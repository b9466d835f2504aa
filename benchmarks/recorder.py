"""Records spans one at a time, as a tracer does, and writes them as Jaeger stores them."""

from dataclasses import dataclass, field
from typing import Any

EPOCH_US = 1_772_874_000 * 10**6


@dataclass
class Span:
    """Times are in milliseconds."""

    trace: int
    number: int
    parent: int
    rpc: str
    kind: str
    start: float
    end: float = 0.0
    failed: bool = False
    tags: dict[str, str] = field(default_factory=dict)

    def close(self, end: float) -> float:
        self.end = end
        return end


class Recorder:
    def __init__(self) -> None:
        self.spans: list[Span] = []
        self.last_root: Span | None = None
        self.coarse = False
        """Starts are stored to the millisecond."""

    def open(self, parent: Span | None, rpc: str, start: float, kind: str = "internal") -> Span:
        number = len(self.spans) + 1
        span = Span(parent.trace if parent else number, number, parent.number if parent else 0, rpc, kind, start)
        self.spans.append(span)
        if parent is None:
            self.last_root = span
        return span

    def documents(self) -> list[dict[str, Any]]:
        return [self._document(span) for span in self.spans]

    def _document(self, span: Span) -> dict[str, Any]:
        service, _, operation = span.rpc.partition(":")
        start = EPOCH_US + round(span.start * 1000)
        tags = {"span.kind": span.kind} | span.tags | ({"error": "true"} if span.failed else {})
        return {
            "traceID": f"{span.trace:032x}",
            "spanID": f"{span.number:016x}",
            "parentSpanID": f"{span.parent:016x}",
            "operationName": operation,
            "startTime": start - start % 1000 if self.coarse else start,
            "duration": round((span.end - span.start) * 1000),
            "tags": [{"key": key, "type": "string", "value": value} for key, value in tags.items()],
            "process": {"serviceName": service},
        }
