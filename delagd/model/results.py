"""What an analysis finds. These types are the JSON of `analyze` and the API, and what history stores."""

from typing import Any, Literal

import msgspec

from delagd.model.predicates import Predicate
from delagd.model.table import Measure

Method = Literal["default", "paper"]
Verdict = Literal["patterns", "no_pattern", "no_requests", "no_violations", "only_violations"]
Location = Literal["callee", "network", "root", "calls", "unknown"]


class Histogram(msgspec.Struct, frozen=True):
    """Requests by bin; bin `i` is `[edges[i], edges[i + 1])`. Edges may be unevenly spaced."""

    edges: tuple[float, ...]
    requests: tuple[int, ...]
    highlighted: tuple[int, ...]
    """Of `requests`, those that the pattern matches; in a class's own histogram, those that any pattern matches."""


class Comparison(msgspec.Struct, frozen=True):
    """One measure of one RPC, in a pattern's requests and in healthy ones."""

    rpc: str
    measure: Measure
    matched_median: float
    healthy_median: float | None
    histogram: Histogram


class Example(msgspec.Struct, frozen=True):
    trace_id: str
    latency_ms: float


class CallNode(msgspec.Struct, frozen=True):
    """A line of the call tree. Lines come in depth-first order, and an RPC is under its most frequent caller."""

    rpc: str
    depth: int
    calls: float
    """Mean number of calls in a request."""
    time_ms: float
    """Median time in the requests that call it."""
    critical: bool
    """False for a call that is on no request's critical path: fire-and-forget, or always beside a slower one."""
    healthy_calls: float | None = None
    healthy_time_ms: float | None = None
    """The same in healthy requests, in a pattern's tree. The time is None if they never make the call."""


class Explanation(msgspec.Struct, frozen=True, kw_only=True):
    """Where a pattern's time went, and what fixing it would bring."""

    summary: str
    """One plain sentence."""
    location: Location
    """Inside the first culprit, between its caller and it, in the root itself, or in the number of its calls."""
    added_latency_ms: float
    """What the pattern adds to a typical request that it matches."""
    avoidable_violations: int
    """The violations that would go if it were fixed."""
    latency: Histogram
    comparisons: tuple[Comparison, ...] = ()
    """One for each range predicate, in their order; then the first culprit's, unless it is among those."""
    examples: tuple[Example, ...] = ()
    healthy_examples: tuple[Example, ...] = ()
    callee: str | None = None
    """The far end of a network delay, where it is known."""
    call_tree: tuple[CallNode, ...] = ()
    """Over the requests that it matches."""


class Pattern(msgspec.Struct, frozen=True, kw_only=True):
    """A conjunction of predicates, scored on one table. Counts estimate the whole traffic, also from a sample."""

    predicates: tuple[Predicate, ...]
    precision: float
    recall: float
    f1: float
    impact: float
    """The share of all requests that match and violate."""
    requests: int
    violations: int
    description: str
    """The predicates in words."""
    culprits: tuple[str, ...] = ()
    explanation: Explanation | None = None
    """None when no violation matches."""


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """The analysis of one request class. Precision, recall and F1 are those of all its patterns together."""

    name: str
    slo_ms: float
    requests: int
    violations: int
    precision: float
    recall: float
    f1: float
    patterns: tuple[Pattern, ...]
    """By falling impact."""
    verdict: Verdict
    overlap: float
    """The share of matched requests that more than one pattern matches."""
    unexplained: float
    """The share of violations that no pattern matches."""
    analyzed_requests: int
    """Fewer than `requests` when the table was a sample."""
    latency: Histogram | None = None
    call_tree: tuple[CallNode, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and dictionaries: one entry of `classes` in `analyze --format json`."""
        return msgspec.json.decode(msgspec.json.encode(self), type=dict[str, Any])
