"""Which requests a source holds, how often, and how slow: what one needs to know to write classes."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import msgspec
import numpy as np
import yaml

from delagd.config.source import FilesSettings, SourceSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Floats
from delagd.model.window import Window
from delagd.sources.cluster.client import Client
from delagd.sources.endpoints import Name, find_endpoints, names_an_endpoint
from delagd.sources.files import FilesSource
from delagd.sources.sampling import Request
from delagd.sources.specimens import ClusterSpecimens, FileSpecimens, Specimens
from delagd.sources.tag_keys import TagKey, suggest_keys
from delagd.traces.batch import SpanBatch
from delagd.traces.naming import Namer
from delagd.traces.rewrites import suggest_rewrite

_ROUTE_TAG = "http.route"
_STUDIED_ROOTS = 40
_TRACES_OF_AN_ENDPOINT, _TRACES_OF_OTHERS = 60, 200
"""A name that is no endpoint's may hide many."""
_MOST_TRACES = 1000


@dataclass(frozen=True)
class RootRpc:
    selector: RootSelector
    latency: Floats
    weights: Floats
    sampled: bool = False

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
    """The commonest first. Those that do not always begin their trace have `anywhere`."""
    orphans: Sequence[RootRpc] = ()
    """Spans whose parent was never stored, unless the rules take them as roots or `roots` takes them in."""
    warnings: Sequence[str] = ()
    fronts: Sequence[tuple[RootRpc, str]] = ()
    """Roots that only stand in front of the requests, each with how that shows."""
    rewrites: Sequence[str] = ()
    """Sentences, each with a rule for names that hold ids."""
    tag_keys: Sequence[TagKey] = ()

    @property
    def sampled(self) -> bool:
        return any(root.sampled for root in self.roots)


def survey(settings: SourceSettings, rules: SpanRules, window: Window | None, *, tags: bool = False) -> Survey:
    """Only files can be surveyed without a window. With `tags`, it looks for keys that are worth adding."""
    if isinstance(settings, FilesSettings):
        return _survey(FileSpecimens(FilesSource(settings, rules), window), rules, tags)
    assert window is not None
    with Client(settings) as client:
        return _survey(ClusterSpecimens(client, rules, window), rules, tags)


def flow_yaml(value: object) -> str:
    """One line of ASCII, whatever the names within hold."""
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=sys.maxsize).strip()[1:-1]


def _survey(source: Specimens, rules: SpanRules, tags: bool) -> Survey:
    listed, warnings = source.roots()
    traces_by = partial(source.traces, _some_of_each(listed))
    traces = traces_by(rules)
    selectors, fronts = find_endpoints(traces, rules)
    inner = source.requests(selectors) if selectors else []
    inner = list({request.key(rules): request for request in inner if _name(request) not in fronts}.values())
    rooted = [request for request in listed if rules.orphan_roots or not request.orphan]
    as_roots, in_all = _counts(rooted), _counts(inner)
    # An estimate from a sample cannot show that none is missed.
    estimated = {_name(request) for request in inner if request.weight != request.tracer_weight}
    anywhere = {name for name in in_all if in_all[name] > as_roots[name] or name in estimated}
    plain = _grouped(request for request in rooted if _name(request) not in anywhere and _name(request) not in fronts)
    roots = plain + _grouped((request for request in inner if _name(request) in anywhere), anywhere=True)
    left_out = (each for each in listed if each.orphan and not rules.orphan_roots and _name(each) not in anywhere)
    passed = _grouped(request for request in rooted if _name(request) in fronts)
    return Survey(
        sorted(roots, key=_commonest_first),
        _grouped(left_out),
        list(dict.fromkeys(warnings)),
        [(root, fronts[root.selector.service, root.selector.operation or ""]) for root in passed],
        list(dict.fromkeys(filter(None, map(suggest_rewrite, (as_roots | in_all, _operations(traces, rules)))))),
        suggest_keys(traces, rules, traces_by) if tags else (),
    )


def _name(request: Request) -> Name:
    return request.service, request.operation


def _counts(requests: Iterable[Request]) -> Counter[Name]:
    weights: defaultdict[Name, float] = defaultdict(float)
    for request in requests:
        weights[_name(request)] += request.weight
    return Counter({name: round(weight) for name, weight in weights.items()})


def _operations(batches: Iterable[SpanBatch], rules: SpanRules) -> Counter[Name]:
    namer, seen = Namer(rules), Counter[Name]()
    for batch in batches:
        pairs = Counter(zip(batch.service.codes.tolist(), batch.operation.codes.tolist(), strict=True))
        for (service, operation), spans in pairs.items():
            owner = batch.service.texts[service]
            seen[owner, namer.rewrite(batch.operation.texts[operation], owner)] += spans
    return seen


def _some_of_each(requests: Iterable[Request]) -> list[Request]:
    by_name: defaultdict[Name, list[Request]] = defaultdict(list)
    for request in sorted(requests, key=lambda request: request.trace_id):
        by_name[_name(request)].append(request)
    groups = sorted(by_name.values(), key=len, reverse=True)[:_STUDIED_ROOTS]
    wanted = [
        min(len(group), _TRACES_OF_AN_ENDPOINT if names_an_endpoint(group[0].operation) else _TRACES_OF_OTHERS)
        for group in groups
    ]
    share = min(1, _MOST_TRACES / max(1, sum(wanted)))
    return [
        group[place * len(group) // taken]
        for group, taken in zip(groups, (max(1, round(share * each)) for each in wanted), strict=True)
        for place in range(taken)
    ]


def _commonest_first(root: RootRpc) -> tuple[int, str]:
    return -root.requests, root.name


def _grouped(requests: Iterable[Request], *, anywhere: bool = False) -> list[RootRpc]:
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
            tags = {_ROUTE_TAG: route} if route else {}
            selector = RootSelector(service=service, operation=operation, tags=tags, anywhere=anywhere)
            latency, weights = np.array([(request.latency_ms, request.weight) for request in group]).T
            roots.append(RootRpc(selector, latency, weights, any(each.weight != each.tracer_weight for each in group)))
    return sorted(roots, key=_commonest_first)
