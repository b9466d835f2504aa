"""A summary of how one class behaved in one window, whatever its SLO. Its size does not grow with the traffic."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from delagd.causes.graph import CallGraph, SiteTree, ratio, service_of
from delagd.causes.spread import UNKNOWN, VALUES, Spreads, bucket_of
from delagd.config.spans import DEFAULT_ATTRIBUTES
from delagd.model.table import Floats, Mask, Measure, RequestTable, Site

_MOST_SITES = 400
"""And as many RPCs: those that take the most time."""
_MOST_VALUES = 32
"""Of one tag in one service: the commonest."""
_MOST_ROWS = 4096
_LONGEST_MOMENT_S, _FEWEST_MOMENTS = 1.0, 200
"""One stall delays every request in flight. So requests that end together are one witness, not many."""
_VERSION = DEFAULT_ATTRIBUTES["version"][0]
_NOT_TRAFFIC = {keys[0] for keys in DEFAULT_ATTRIBUTES.values()}
"""These say where a request ran or how it ended. The tags that users add say what kind of request it is."""
_Name = TypeVar("_Name")


class Column(NamedTuple):
    """A value that some requests have.

    - `a_call`, `whole`: a site's own time, and that with all beneath it, for each call.
    - `fan_out`: its calls for each of its caller's, wherever the caller is reached.
    - `service`: a service's own time for each call into it. `site.rpc` is the service.
    - `tag`: the latency of the requests with a tag. The site's fields are its service, key and value.
    - `time`, `self_time`, `calls`: those of an RPC, where it is called.
    """

    measure: Measure | Literal["latency", "a_call", "whole", "fan_out", "service", "tag"]
    site: Site


LATENCY = Column("latency", Site(""))


class AtSite(NamedTuple):
    """Times and calls are means over the requests that reach the site and do not fail."""

    share: float = 0.0
    """Of the requests that do not fail, those that reach it."""
    calls: float = 0.0
    troubled: float = 0.0
    own_ms: float = 0.0
    critical_ms: float = 0.0
    time_ms: float = 0.0
    log_latency: float = 0.0

    @property
    def latency_ms(self) -> float:
        """That of a typical request."""
        return float(np.expm1(self.log_latency))


_UNREACHED = AtSite()


@dataclass(frozen=True, eq=False)
class Profile:
    """Every figure is a sum, so that profiles merge."""

    root: str
    requests: float = 0.0
    """Of the whole traffic."""
    rows: int = 0
    """The requests that were read."""
    seconds: float = 0.0
    """From the first request to the last; 0 if that is unknown."""
    columns: Sequence[Column] = ()
    histograms: NDArray[np.float32] = field(default_factory=lambda: empty_histograms(0))
    """For each column, the counts and the witnesses of a `Spread`. Failed requests are left out."""
    callers: Mapping[Site, Site | None] = field(default_factory=dict)
    """The sites that requests wait for. Empty for a table without a call tree."""
    totals: Mapping[Site, Floats] = field(default_factory=dict)
    """The requests that reach each site, and then the sum over them of each further field of `AtSite`."""
    failures: Mapping[Site, Floats] = field(default_factory=dict)
    """The requests whose failure began at each site, and their witnesses."""
    services: Mapping[str, str] = field(default_factory=dict)
    """By RPC."""
    versions: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """The requests that each service and version took part in."""
    complete: bool = True
    """False if there were more sites than are kept."""

    @cached_property
    def spreads(self) -> Spreads[Column]:
        return Spreads(self.columns, self.histograms)

    @cached_property
    def failed(self) -> float:
        return sum(float(each[0]) for each in self.failures.values())

    def failed_in(self, service: str) -> float:
        """The requests whose failure began in the service, or on the link to it."""
        return sum(float(sums[0]) for site, sums in self.failures.items() if self.owner(site) == service)

    def owner(self, site: Site) -> str:
        """A link is its callee's."""
        return self.service(site.callee or site.rpc)

    @cached_property
    def sites(self) -> dict[Site, AtSite]:
        served = self.requests - self.failed
        return {
            site: AtSite(min(1.0, float(sums[0]) / served), *(sums[1:] / sums[0]).tolist())
            for site, sums in self.totals.items()
        }

    @cached_property
    def tree(self) -> SiteTree:
        return SiteTree(self.callers)

    def at(self, site: Site) -> AtSite:
        return self.sites.get(site, _UNREACHED)

    def share(self, column: Column) -> float:
        """Of the requests that do not fail, those that have a value."""
        return self.spreads[column].total / self.spreads[LATENCY].total if column in self.spreads else 0.0

    def service(self, rpc: str) -> str:
        return service_of(rpc, self.services)

    def renamed(self, names: Mapping[str, str]) -> "Profile":
        """With new names for some RPCs."""

        def moved(site: Site) -> Site:
            return site._replace(rpc=names.get(site.rpc, site.rpc), callee=names.get(site.callee, site.callee))

        return replace(
            self,
            root=names.get(self.root, self.root),
            columns=[Column(measure, moved(site)) for measure, site in self.columns],
            callers={moved(site): caller and moved(caller) for site, caller in self.callers.items()},
            totals={moved(site): sums for site, sums in self.totals.items()},
            failures={moved(site): sums for site, sums in self.failures.items()},
            services={names.get(rpc, rpc): service for rpc, service in self.services.items()},
        )


def empty_histograms(columns: int) -> NDArray[np.float32]:
    return np.zeros((columns, 2, len(VALUES)), dtype=np.float32)


def merge(profiles: Sequence[Profile]) -> Profile:
    """The profile of all their requests together. Where they disagree on the root or a caller, the last one counts."""
    if len(profiles) == 1:
        return profiles[0]
    places = {column: place for place, column in enumerate(dict.fromkeys(c for p in profiles for c in p.columns))}
    histograms = empty_histograms(len(places))
    for profile in profiles:
        histograms[[places[column] for column in profile.columns]] += profile.histograms
    busy, kept = [each for each in profiles if each.rows], _within_limits(places, histograms)
    callers = {site: caller for each in busy for site, caller in each.callers.items()}
    # A window in which no request made a call has no column for it, and so none of its zeros.
    for site, caller in callers.items():
        own, callers_own = places.get(Column("fan_out", site)), places.get(Column("a_call", caller or site))
        if own is not None and callers_own is not None and any(site not in each.totals for each in busy):
            histograms[own, :, 0] += np.maximum(histograms[callers_own].sum(axis=1) - histograms[own].sum(axis=1), 0)
    return Profile(
        root=(busy or profiles)[-1].root if profiles else "",
        requests=sum(each.requests for each in busy),
        rows=sum(each.rows for each in busy),
        seconds=sum(each.seconds for each in busy) * all(each.seconds for each in busy),
        columns=kept,
        histograms=histograms if len(kept) == len(places) else histograms[[places[each] for each in kept]],
        callers=callers,
        totals=_added([each.totals for each in busy]),
        failures=_added([each.failures for each in busy]),
        services={rpc: service for each in busy for rpc, service in each.services.items()},
        versions=_added([each.versions for each in busy]),
        complete=all(each.complete for each in busy),
    )


def _within_limits(places: Mapping[Column, int], histograms: NDArray[np.float32]) -> list[Column]:
    """A tag may hold ids, of which each window has others."""
    by_tag = defaultdict(list)
    for column in (each for each in places if each.measure == "tag"):
        by_tag[column.site[:2]].append(column)
    rare = {
        column
        for columns in by_tag.values()
        for column in sorted(columns, key=lambda each: histograms[places[each], 0].sum())[:-_MOST_VALUES]
    }
    return [each for each in places if each not in rare]


_Sum = TypeVar("_Sum", float, Floats)


def _added(parts: Sequence[Mapping[_Name, _Sum]]) -> dict[_Name, _Sum]:
    sums: dict[_Name, _Sum] = {}
    for part in parts:
        for name, value in part.items():
            sums[name] = sums[name] + value if name in sums else value
    return sums


def values_of(graph: CallGraph, column: Column) -> Floats:
    """For each request; NaN where it has none."""
    table, site = graph.table, column.site
    match column.measure:
        case "a_call":
            return graph.time_a_call(site)
        case "whole":
            return ratio(graph.whole_time(site), graph.calls(site))
        case "fan_out":
            return graph.fan_out(site)
        case "service":
            return graph.time_a_visit(site.rpc)
        case "latency" | "tag":
            return table.latency
        case _ if site == graph.root:
            return table.latency if column.measure == "time" else table.column(site.rpc, column.measure)
        case _:
            called = table.calls[site.rpc] if site.rpc in table.calls else table.time[site.rpc]
            return np.where(called > 0, table.column(site.rpc, column.measure), np.nan)


def summarize(table: RequestTable) -> Profile:
    return profile_of(CallGraph(table))


def profile_of(graph: CallGraph) -> Profile:
    if not len(table := graph.table):
        return Profile(table.root)
    weights = np.ones(len(table)) if table.weights is None else table.weights
    moments, seconds = moments_of(table)
    sample = _Sample(graph, weights, moments)
    totals = {site: sums for site in graph.awaited if (sums := sample.totals(site))[0]}
    sites = heapq.nlargest(_MOST_SITES, totals, key=lambda site: AtSite(*totals[site]).time_ms)
    columns, histograms = sample.histograms(_columns(graph, sites))
    return Profile(
        root=table.root,
        requests=table.count(),
        rows=len(table),
        seconds=seconds,
        columns=columns,
        histograms=histograms,
        callers={site: table.sites[site] for site in (*sites, *graph.origins) if site in table.sites},
        totals={site: totals[site] for site in sites},
        failures={
            site: np.array([table.count(rows), len(np.unique(moments[rows]))]) for site, rows in graph.origins.items()
        },
        services={rpc: graph.service(rpc) for rpc in table.services if ":" in graph.service(rpc)},
        versions={(tag.rpc, tag.target): table.count(rows) for tag, rows in _tagged(table, {_VERSION})},
        complete=len(totals) <= _MOST_SITES,
    )


def moments_of(table: RequestTable) -> tuple[Floats, float]:
    """A number for each request, which those that end together share; and the seconds that they cover."""
    if table.start is None or not (seconds := float(np.ptp(table.start))):
        return np.arange(len(table), dtype=np.float64), 0.0
    return (table.start + table.latency / 1000) // min(_LONGEST_MOMENT_S, seconds / _FEWEST_MOMENTS), seconds


def _columns(graph: CallGraph, sites: Sequence[Site]) -> Iterator[tuple[Column, Mask | None]]:
    """With the rows to count, where those are not all that have a value."""
    table = graph.table
    yield LATENCY, None
    for site in sites:
        yield from ((Column(measure, site), None) for measure in ("a_call", "whole", "fan_out"))
    yield from ((Column("service", Site(service)), None) for service in graph.by_service)
    rpcs = list(table.time)
    if len(rpcs) > _MOST_SITES:
        rpcs = heapq.nlargest(_MOST_SITES, rpcs, key=lambda rpc: float(np.nansum(table.time[rpc])))
    for rpc in (table.root, *rpcs):
        for measure in ("time", "self_time", "calls"):
            if measure == "time" or rpc in table.columns(measure):
                yield Column(measure, Site(rpc)), None
    keys = {each.key for each in table.attributes} - _NOT_TRAFFIC
    yield from ((Column("tag", tag), rows) for tag, rows in _tagged(table, keys) if tag[:2] not in table.numbers)
    for (service, key), values in table.numbers.items():
        ranges = np.rint(2 * np.log2(np.abs(values) + 1))
        for each in np.unique(ranges[~np.isnan(ranges)]).tolist() if key not in _NOT_TRAFFIC else ():
            yield Column("tag", Site(service, key, f"~{2 ** (each / 2) - 1:.0f}")), ranges == each


def _tagged(table: RequestTable, keys: set[str]) -> Iterator[tuple[Site, Mask]]:
    by_tag = defaultdict(list)
    for attribute in sorted(each for each in table.attributes if each.key in keys):
        by_tag[attribute.service, attribute.key].append(attribute)
    for attributes in by_tag.values():
        for attribute in heapq.nlargest(_MOST_VALUES, attributes, key=lambda each: len(table.attributes[each])):
            rows = np.zeros(len(table), dtype=bool)
            rows[table.attributes[attribute]] = True
            yield Site(attribute.service, attribute.key, attribute.value), rows


class _Sample:
    """Of the requests that did not fail: the slowest, where a rare cause shows, and evenly spaced ones for the rest."""

    def __init__(self, graph: CallGraph, weights: Floats, moments: Floats) -> None:
        self._graph = graph
        rows = np.flatnonzero(~graph.failed)
        if len(rows) > _MOST_ROWS:
            rows = rows[np.argpartition(graph.table.latency[rows], -_MOST_ROWS // 4)]
            others, slowest = np.sort(rows[: -_MOST_ROWS // 4]), rows[-_MOST_ROWS // 4 :]
            chosen = others[np.linspace(0, len(others) - 1, _MOST_ROWS - len(slowest)).astype(np.intp)]
            rows, weights = np.concatenate([slowest, chosen]), weights.copy()
            weights[chosen] *= weights[others].sum() / weights[chosen].sum()
        self._rows = rows[np.argsort(moments[rows], kind="stable")]
        self._weights = weights[self._rows]
        self._firsts = np.flatnonzero(np.diff(moments[self._rows], prepend=-np.inf))
        self._log_latency = np.log1p(graph.table.latency[self._rows])

    def totals(self, site: Site) -> Floats:
        graph = self._graph
        measures = (graph.calls, graph.troubled, graph.own_time, graph.critical_time, graph.whole_time)
        figures = np.array([*(measure(site)[self._rows] for measure in measures), self._log_latency])
        weights = self._weights * (figures[0] > 0)
        return np.append(weights.sum(), np.where(np.isnan(figures), 0.0, figures) @ weights)

    def histograms(self, columns: Iterator[tuple[Column, Mask | None]]) -> tuple[list[Column], NDArray[np.float32]]:
        """Of the columns that have a value."""
        if not len(self._rows):
            return [], empty_histograms(0)
        names, values = [], []
        for column, among in columns:
            sampled = values_of(self._graph, column)[self._rows]
            names.append(column)
            values.append(sampled if among is None else np.where(among[self._rows], sampled, np.nan))
        buckets = bucket_of(np.array(values))
        counts = _count(buckets, np.broadcast_to(self._weights, buckets.shape).ravel())
        witnesses = _count(np.maximum.reduceat(buckets, self._firsts, axis=1), None)
        kept = np.flatnonzero(counts.any(axis=1))
        return [names[each] for each in kept], np.stack([counts, witnesses], axis=1, dtype=np.float32)[kept]


def _count(buckets: NDArray[np.intp], weights: Floats | None) -> NDArray[np.intp] | Floats:
    """A histogram for each row."""
    width = len(VALUES) - UNKNOWN
    places = buckets - UNKNOWN + width * np.arange(len(buckets))[:, None]
    return np.bincount(places.ravel(), weights, width * len(buckets)).reshape(-1, width)[:, -UNKNOWN:]
