"""Which root RPCs a source holds, how often, and how slow: what one needs to know to write classes."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
import yaml

from delagd.config.source import FilesSettings, SourceSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Floats, RequestTable
from delagd.model.window import Window
from delagd.sources.cluster.availability import searcher_for
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.roots import layout_in_use, list_requests
from delagd.sources.files import FilesSource
from delagd.sources.sampling import Request

_ROUTE_TAG = "http.route"
_MOST_LISTED = 20_000


@dataclass(frozen=True)
class RootRpc:
    selector: RootSelector
    latency: Floats
    weights: Floats

    @property
    def name(self) -> str:
        return " ".join((f"{self.selector.service}:{self.selector.operation}", *self.selector.tags.values()))

    @property
    def requests(self) -> int:
        return round(float(self.weights.sum()))

    def percentile(self, rank: float) -> float:
        return float(np.percentile(self.latency, rank, weights=self.weights, method="inverted_cdf"))

    def as_yaml(self) -> str:
        """The selector on one line, to stand after `root:`."""
        return flow_yaml({key: value for key, value in msgspec.structs.asdict(self.selector).items() if value})


@dataclass(frozen=True)
class Survey:
    roots: Sequence[RootRpc]
    """The commonest first."""
    orphans: Sequence[RootRpc] = ()
    """Spans whose parent was never stored, unless the rules take them as roots."""
    warnings: Sequence[str] = ()

    @property
    def sampled(self) -> bool:
        return any((root.weights != 1).any() for root in self.roots)


def survey(settings: SourceSettings, rules: SpanRules, window: Window | None) -> Survey:
    """Only files can be surveyed without a window."""
    if isinstance(settings, FilesSettings):
        readings = FilesSource(settings, rules).readings(None, window)
        roots = [_of_table(reading.table) for reading in readings if len(reading.table)]
        return Survey(roots, warnings=[warning for reading in readings for warning in reading.warnings])
    assert window is not None
    with Client(settings) as client:
        searcher = searcher_for(client, window, rules)
        layout = layout_in_use(searcher, window)
        listed = list_requests(searcher, layout, window, _MOST_LISTED, None) if layout else []
    return Survey(
        _grouped(request for request in listed if rules.orphan_roots or not request.orphan),
        _grouped(request for request in listed if request.orphan and not rules.orphan_roots),
    )


def flow_yaml(value: object) -> str:
    """One line of ASCII, whatever the names within hold."""
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=sys.maxsize).strip()[1:-1]


def _of_table(table: RequestTable) -> RootRpc:
    service = table.services.get(table.root) or table.root.partition(":")[0]
    selector = RootSelector(service=service, operation=table.root.removeprefix(f"{service}:"))
    return RootRpc(selector, table.latency, np.ones(len(table)))


def _grouped(requests: Iterable[Request]) -> list[RootRpc]:
    """A name such as `POST` that covers several routes is listed once for each."""
    by_name: defaultdict[tuple[str, str], defaultdict[str, list[Request]]] = defaultdict(lambda: defaultdict(list))
    for request in requests:
        by_name[request.service, request.operation][request.route].append(request)
    roots = []
    for (service, operation), by_route in by_name.items():
        routes = [route for route in by_route if route]
        groups = {route: by_route[route] for route in routes if len(routes) > 1}
        if not groups or "" in by_route:
            groups[""] = [request for group in by_route.values() for request in group]
        for route, group in groups.items():
            selector = RootSelector(service=service, operation=operation, tags={_ROUTE_TAG: route} if route else {})
            latency, weights = np.array([(request.latency_ms, request.weight) for request in group]).T
            roots.append(RootRpc(selector, latency, weights))
    return sorted(roots, key=lambda root: (-root.requests, root.name))
