"""A summary of how one class behaved in one window, whatever its SLO. Its size does not grow with the traffic."""

import heapq
from collections import defaultdict
from functools import lru_cache, partial

import msgspec
import numpy as np
from numpy.typing import NDArray

from delagd.changes.sites import SiteColumns
from delagd.changes.spread import Spread, spread_of
from delagd.model.table import Floats, Mask, RequestTable, Site

MOST_SITES = 400
"""And as many RPCs: those that take the most time."""
VERSION_KEY = "service.version"
_MOST_VERSIONS = 20
_REMEMBERED = 128
_SLOWEST_ROWS, _OTHER_ROWS = 1024, 3072
_LONGEST_MOMENT_S, _FEWEST_MOMENTS = 1.0, 200
"""One stall delays every request in flight. So requests that end together are one witness, not many."""


class SiteProfile(msgspec.Struct, frozen=True):
    """Means and spreads are over the requests that reach the site."""

    site: Site
    caller: Site | None
    share: float
    """Of all requests, those that reach it."""
    latency_ms: float
    """Their median latency."""
    calls: float
    troubled: float
    """Calls that failed or were given up on."""
    own_ms: float
    critical_ms: float
    time_ms: float
    """With all that lies beneath it."""
    time_a_call: Spread
    """Its own time, for each call."""
    fan_out: Spread
    """Its calls, for each of its caller's."""


class RpcProfile(msgspec.Struct, frozen=True):
    """Spreads are over the requests that call the RPC."""

    share: float
    mean_calls: float
    """Over all requests."""
    time: Spread
    self_time: Spread | None = None
    calls: Spread | None = None


class Profile(msgspec.Struct, frozen=True):
    root: str
    requests: int
    """Of the whole traffic."""
    rows: int
    """The requests that were read."""
    latency: Spread | None = None
    sites: tuple[SiteProfile, ...] = ()
    """Those that requests wait for. Empty for a table without a call tree."""
    rpcs: dict[str, RpcProfile] = {}
    services: dict[str, str] = {}
    """By RPC."""
    versions: dict[str, dict[str, float]] = {}
    """By service, the share of requests that each of its versions took part in."""
    complete: bool = True
    """False if there were more sites than are kept."""


def summarize(table: RequestTable) -> Profile:
    if not len(table):
        return Profile(table.root, 0, 0)
    sample, columns = _Sample(table), SiteColumns(table)
    awaited = {table.root, *table.awaited} if table.awaited else {table.root, *table.time}
    sites = [each for site in table.sites if site.rpc in awaited and (each := sample.site(columns, site))]
    kept = heapq.nlargest(MOST_SITES, sites, key=lambda each: each.share * each.time_ms)
    rpcs = {rpc: figures for rpc in (table.root, *table.time) if (figures := sample.rpc(rpc))}
    heaviest = heapq.nlargest(MOST_SITES, rpcs, key=lambda rpc: rpcs[rpc].share * rpcs[rpc].time.median)
    named = {*heaviest, *(rpc for each in kept for rpc in (each.site.rpc, each.site.callee) if rpc)}
    return Profile(
        root=table.root,
        requests=round(table.count()),
        rows=len(table),
        latency=sample.spread(table.latency[sample.rows], witnessed=True),
        sites=tuple(sorted(kept, key=lambda each: each.site)),
        rpcs={rpc: rpcs[rpc] for rpc in sorted(heaviest)},
        services={rpc: columns.service(rpc) for rpc in sorted(named)},
        versions=_versions(table),
        complete=len(sites) <= MOST_SITES,
    )


class _Sample:
    """The slowest requests, where a rare cause shows, and evenly spaced ones for the rest."""

    def __init__(self, table: RequestTable) -> None:
        self._table = table
        weights = np.ones(len(table)) if table.weights is None else table.weights
        self.rows, self._weights = np.arange(len(table)), weights
        if len(table) > _SLOWEST_ROWS + _OTHER_ROWS:
            slowest = np.zeros(len(table), dtype=bool)
            slowest[np.argpartition(table.latency, -_SLOWEST_ROWS)[-_SLOWEST_ROWS:]] = True
            others = np.flatnonzero(~slowest)
            chosen = others[np.linspace(0, len(others) - 1, _OTHER_ROWS).astype(np.intp)]
            self.rows = np.concatenate([np.flatnonzero(slowest), chosen])
            scale = weights[others].sum() / weights[chosen].sum()
            self._weights = np.concatenate([weights[slowest], weights[chosen] * scale])
        self._moments = np.arange(len(self.rows))
        if table.start is not None and (length := float(np.ptp(table.start))) > 0:
            ends = table.start[self.rows] + table.latency[self.rows] / 1000
            self._moments = np.unique(ends // min(_LONGEST_MOMENT_S, length / _FEWEST_MOMENTS), return_inverse=True)[1]
        # Many columns repeat another: a leaf's time is its own time, and most calls are made once.
        self._spread_of = lru_cache(_REMEMBERED)(partial(_spread_of_bytes, self._weights, self._moments))

    def spread(self, values: Floats, among: Mask | None = None, *, witnessed: bool = False) -> Spread | None:
        values = values if among is None else np.where(among, values, np.nan)
        found = self._spread_of(values.astype(np.float64).tobytes())
        return found if found is None or witnessed else Spread(found.quantiles)

    def _mean(self, values: Floats, among: Mask | None = None) -> float:
        known = ~np.isnan(values) if among is None else among & ~np.isnan(values)
        total = self._weights @ known
        return float(f"{self._weights @ np.where(known, values, 0.0) / total:.4g}") if total else 0.0

    def site(self, columns: SiteColumns, site: Site) -> SiteProfile | None:
        table, rows = self._table, self.rows
        calls, own = columns.calls(site, rows), columns.own_time(site, rows)
        reached = calls > 0
        time_a_call = self.spread(own / np.maximum(calls, 1.0), reached, witnessed=True)
        fan_out = self.spread(columns.fan_out(site, rows), witnessed=True)
        latency = self.spread(table.latency[rows], reached)
        if time_a_call is None or fan_out is None or latency is None:
            return None
        troubled = np.maximum(table.at(site, "failed")[rows], table.at(site, "cut_off")[rows])
        whole = table.latency if site == columns.root else table.at(site, "time")
        return SiteProfile(
            site=site,
            caller=table.sites[site],
            share=self._mean(reached.astype(np.float64)),
            latency_ms=latency.median,
            calls=self._mean(calls, reached),
            troubled=self._mean(troubled, reached),
            own_ms=self._mean(own, reached),
            critical_ms=self._mean(table.at(site, "critical_time")[rows], reached),
            time_ms=self._mean(whole[rows], reached),
            time_a_call=time_a_call,
            fan_out=fan_out,
        )

    def rpc(self, rpc: str) -> RpcProfile | None:
        table, rows = self._table, self.rows
        time = (table.latency if rpc == table.root else table.time[rpc])[rows]
        calls = table.calls[rpc][rows] if rpc in table.calls else None
        called = time > 0 if calls is None else calls > 0
        if (spread := self.spread(time, called, witnessed=True)) is None:
            return None
        share = self._mean(np.where(np.isnan(time), np.nan, called))
        return RpcProfile(
            share=share,
            mean_calls=share if calls is None else self._mean(calls),
            time=spread,
            self_time=self.spread(table.self_time[rpc][rows], called) if rpc in table.self_time else None,
            calls=None if calls is None else self.spread(calls, called),
        )


def _spread_of_bytes(weights: Floats, moments: NDArray[np.intp], values: bytes) -> Spread | None:
    return spread_of(np.frombuffer(values), weights, moments)


def _versions(table: RequestTable) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for attribute in sorted(each for each in table.attributes if each.key == VERSION_KEY):
        if len(found[attribute.service]) < _MOST_VERSIONS:
            rows = table.attributes[attribute]
            carried = len(rows) if table.weights is None else table.weights[rows].sum()
            found[attribute.service][attribute.value] = float(f"{carried / table.count():.3g}")
    return dict(found)
