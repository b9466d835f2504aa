"""Groups the roots that no listed class takes into endpoints."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from delagd.config.spans import RootSelector
from delagd.model.table import Floats
from delagd.sources.requests import Name, Request
from delagd.traces.naming import PLACEHOLDER

Operation = tuple[str, str]
"""A service, and what follows it in the name of an RPC."""

_HEALTH_CHECK = re.compile(
    r"""
    (?:.*[\s/:])? [_-]* (?: health(?:z|y|[_-]?checks?)? | live(?:z|ness) | read(?:yz?|iness) | (?:is[_-]?)?alive
        | startupz | ping | heartbeat | metrics ) _* /?
    | .*/(?:healthz?|actuator)/.* | .*grpc\.health\.v1\.Health\b.* | (?:GET|HEAD)\ /(?:up|status|live)
    """,
    re.IGNORECASE | re.VERBOSE,
)
_OF_A_RESOURCE = re.compile(r"^(?:POST|PUT|PATCH|DELETE) |[{<]|/:")
"""`POST /metrics` and `GET /patients/{id}/health` do work for a user."""
_STREAM = re.compile(
    r"""
    (?:.*[\s/])? (?: ws | websockets? | sse | socket\.io | sockjs | signalr | cable | event[_-]?stream ) (?:[\s/].*)?
    | .*(?: /stream | /watch | ServerReflectionInfo | flagd\..*EventStream )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_STREAM_MS = 60_000
"""Where most requests stay open this long, their duration is the client's choice."""
_SEGMENT = re.compile(r"(?<=/)[^/\s?]+")
_SIBLINGS = 20
"""So many values in one place of a path are ids, if most of them come only once."""
_MOSTLY = 2 / 3
_STANDS_OUT = 5
"""A value that comes so many times as often as its siblings is an endpoint beside them, as in `/users/me`."""


@dataclass(frozen=True)
class Endpoint:
    name: str
    root: RootSelector
    latency: Floats
    weights: Floats
    sampled: bool = False

    @classmethod
    def of(cls, name: str, root: RootSelector, requests: Sequence[Request]) -> "Endpoint":
        latency, stored, traced = np.array([(each.latency_ms, each.weight, each.tracer_weight) for each in requests]).T
        return cls(name, root, latency, stored * traced, bool((stored != 1).any()))

    @property
    def requests(self) -> int:
        return round(float(self.weights.sum()))

    @property
    def kind(self) -> Literal["health_checks", "streams"] | None:
        """As `auto_classes.skip` names it."""
        operation = self.root.operation or ""
        if _HEALTH_CHECK.fullmatch(operation) and not _OF_A_RESOURCE.search(operation):
            return "health_checks"
        if _STREAM.fullmatch(operation) or 2 * self.weights[self.latency >= _STREAM_MS].sum() > self.weights.sum():
            return "streams"
        return None

    def percentile(self, rank: float) -> float:
        return float(np.percentile(self.latency, rank, weights=self.weights, method="inverted_cdf"))


def commonest_first(endpoints: Iterable[Endpoint]) -> list[Endpoint]:
    return sorted(endpoints, key=lambda each: (-each.requests, each.name))


def by_endpoint(
    requests: Iterable[Request], known: Collection[Operation], fold: bool
) -> dict[Operation, list[Request]]:
    """The `known` endpoints keep their names, and show where ids stand when a window has too few to tell."""
    by_name: defaultdict[Name, list[Request]] = defaultdict(list)
    for request in requests:
        by_name[request.name].append(request)
    operations = {name: (name.service, name.rpc[len(name.service) + 1 :]) for name in by_name}
    seen, spellings = Counter[Operation](), Counter[Operation]()
    for name, operation in operations.items():
        seen[operation] += len(by_name[name])
        spellings[operation] += 1
    routed = {operation for name, operation in operations.items() if name.route and name.route in name.operation}
    folded = _fold_siblings(seen, spellings, known, {*known, *routed}) if fold else {}
    endpoints: defaultdict[Operation, list[Request]] = defaultdict(list)
    for name, operation in operations.items():
        endpoints[folded.get(operation, operation)] += by_name[name]
    return endpoints


def _fold_siblings(
    seen: Counter[Operation], spellings: Counter[Operation], known: Collection[Operation], fixed: Collection[Operation]
) -> dict[Operation, Operation]:
    """Finds the ids that spelling does not give away. `spellings` counts the stored names behind each operation."""
    folded = {operation: operation for operation in seen if operation not in fixed}
    with_ids = {start for each in (*known, *seen) for start, value in _segments(each) if value == PLACEHOLDER}
    for depth in range(max((each[1].count("/") for each in folded), default=0)):
        places: defaultdict[Operation, defaultdict[str, list[Operation]]] = defaultdict(lambda: defaultdict(list))
        for operation, current in folded.items():
            for start, value in list(_segments(current))[depth : depth + 1]:
                places[start][value].append(operation)
        for start, values in places.items():
            values.pop(PLACEHOLDER, None)
            counts = {value: sum(seen[each] for each in members) for value, members in values.items()}
            many = len(counts) >= _SIBLINGS and list(counts.values()).count(1) >= _MOSTLY * len(counts)
            for value, members in values.items():
                for operation in members:
                    service, text = folded[operation]
                    template = service, start[1] + PLACEHOLDER + text[len(start[1]) + len(value) :]
                    usual = seen[template] / spellings[template] if template in seen else 1
                    beside_ids = start in with_ids and (template in known or spellings[template] >= _SIBLINGS)
                    if (many or beside_ids) and counts[value] < _STANDS_OUT * usual:
                        folded[operation] = template
    return folded


def _segments(operation: Operation) -> Iterator[tuple[Operation, str]]:
    """Each segment of its path, with all that stands before it."""
    service, text = operation
    return (((service, text[: found.start()]), found[0]) for found in _SEGMENT.finditer(text))
