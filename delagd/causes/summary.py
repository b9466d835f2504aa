"""Summarises a table as a profile."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from delagd.causes.graph import CallGraph, ratio
from delagd.causes.profile import LATENCY, MOST_VALUES, AtSite, Column, Profile, empty_histograms
from delagd.causes.spread import UNKNOWN, VALUES, bucket_of
from delagd.config.spans import DEFAULT_ATTRIBUTES
from delagd.model.rows import rows_of
from delagd.model.table import Floats, Mask, RequestTable, Site

_MOST_SITES = 400
"""And as many RPCs: those that take the most time."""
_MOST_ROWS = 4096
_LONGEST_MOMENT_S, _FEWEST_MOMENTS = 1.0, 200
"""One stall delays every request in flight. So requests that end together are one witness, not many."""
VERSION_TAG = DEFAULT_ATTRIBUTES["version"][0]
ABOUT = "~"
"""Before a value of a tag that stands for a range of numbers."""
_NOT_TRAFFIC = {keys[0] for keys in DEFAULT_ATTRIBUTES.values()}
"""These say where a request ran or how it ended. The tags that users add say what kind of request it is."""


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
    sample = _Sample(graph)
    totals = {site: sums for site in graph.awaited if (sums := sample.totals(site))[0]}
    sites = heapq.nlargest(_MOST_SITES, totals, key=lambda site: AtSite(*totals[site]).time_ms)
    columns, histograms = sample.histograms(_columns(sample.graph, sites))
    return Profile(
        root=table.root,
        requests=table.count(),
        rows=len(table),
        seconds=_seconds(table),
        columns=columns,
        histograms=histograms,
        callers={site: table.sites[site] for site in (*sites, *graph.origins) if site in table.sites},
        totals={site: totals[site] for site in sites},
        failures={
            site: np.array([table.count(rows), len(np.unique(_moments(table)[rows]))])
            for site, rows in graph.origins.items()
        },
        services={rpc: graph.service(rpc) for rpc in table.services if ":" in graph.service(rpc)},
        versions={(tag.rpc, tag.target): table.count(rows) for tag, rows in _tagged(table, {VERSION_TAG})},
        complete=len(totals) <= _MOST_SITES,
        links=table.links,
    )


def _seconds(table: RequestTable) -> float:
    return 0.0 if table.start is None else float(np.ptp(table.start))


def _moments(table: RequestTable) -> Floats:
    """A number for each request, which those that end together share."""
    if table.start is None or not (seconds := _seconds(table)):
        return np.arange(len(table), dtype=np.float64)
    return (table.start + table.latency / 1000) // min(_LONGEST_MOMENT_S, seconds / _FEWEST_MOMENTS)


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
            yield Column("tag", Site(service, key, f"{ABOUT}{2 ** (each / 2) - 1:.0f}")), ranges == each


def _tagged(table: RequestTable, keys: set[str]) -> Iterator[tuple[Site, Mask]]:
    by_tag = defaultdict(list)
    for attribute in sorted(each for each in table.attributes if each.key in keys):
        by_tag[attribute.service, attribute.key].append(attribute)
    for attributes in by_tag.values():
        for attribute in heapq.nlargest(MOST_VALUES, attributes, key=lambda each: len(table.attributes[each])):
            rows = np.zeros(len(table), dtype=bool)
            rows[table.attributes[attribute]] = True
            yield Site(attribute.service, attribute.key, attribute.value), rows


def _thinned(graph: CallGraph) -> CallGraph:
    """Of the requests that did not fail: the slowest, where a rare cause shows, and evenly spaced ones for the rest."""
    table, served = graph.table, ~graph.failed
    if np.count_nonzero(served) <= _MOST_ROWS:
        return graph
    latency = np.where(served, table.latency, -1.0)
    slowest = np.flatnonzero(latency > np.partition(latency, -_MOST_ROWS // 4)[-_MOST_ROWS // 4])
    served[slowest] = False
    others = np.flatnonzero(served)
    sample = rows_of(table, np.append(slowest, others[:: len(others) // (_MOST_ROWS - len(slowest)) + 1]))
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights
    weights[len(slowest) :] *= table.count(served) / weights[len(slowest) :].sum()
    return CallGraph(replace(sample, weights=weights))


class _Sample:
    """The requests that did not fail, in the order of their moments."""

    def __init__(self, graph: CallGraph) -> None:
        self.graph = graph = _thinned(graph)
        rows, moments = np.flatnonzero(~graph.failed), _moments(graph.table)
        weights = np.ones(len(moments)) if graph.table.weights is None else graph.table.weights
        self._rows = rows[np.argsort(moments[rows], kind="stable")]
        self._weights = weights[self._rows]
        self._firsts = np.flatnonzero(np.diff(moments[self._rows], prepend=-np.inf))
        self._log_latency = np.log1p(graph.table.latency[self._rows])

    def totals(self, site: Site) -> Floats:
        graph = self.graph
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
            sampled = values_of(self.graph, column)[self._rows]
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
