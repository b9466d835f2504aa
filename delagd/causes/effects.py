"""What a change does to each request of a window: whether it strikes it, and how long it would take without."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from delagd.causes import numbers
from delagd.causes.graph import CallGraph
from delagd.causes.profile import LATENCY, Profile
from delagd.causes.samples import median, sample
from delagd.causes.signs import Sign
from delagd.causes.spread import bucket_of
from delagd.causes.summary import values_of
from delagd.config.spans import DEFAULT_ATTRIBUTES
from delagd.model.results import Location
from delagd.model.table import CLIENT_SUFFIX, Attribute, Floats, Mask, Site

_PLACEMENT = (DEFAULT_ATTRIBUTES["node"][0], DEFAULT_ATTRIBUTES["zone"][0])


@dataclass(frozen=True, eq=False)
class Effect:
    sign: Sign
    location: Location
    beyond: Mask
    """The requests beyond the sign's cut."""
    struck: Mask
    """Those, or all that reach its site if the level moved."""
    excess: Floats
    """The latency that it adds to each request."""
    now_ms: float
    usual_ms: float
    """At its site in a typical request that it strikes, with the change and without."""
    zone: tuple[str, str] | None = None
    """The key and value of the zone or node that is at fault, and no service."""

    @property
    def is_whole(self) -> bool:
        return self.sign.column.measure == "service"

    @property
    def is_partial(self) -> bool:
        """It spares some requests that reach its site, so the window itself has a contrast."""
        return self.sign.kind in ("tail", "share", "failures")

    @property
    def new_share(self) -> float:
        """Of the struck requests, those that are so because of the change. Some took the slow path anyway."""
        return 1 - self.sign.usual_share / self.sign.share if self.sign.kind == "share" else 1.0


def location_of(site: Site, root: str) -> Location:
    """Of time at a site."""
    if site.callee or site.target or site.rpc.endswith(CLIENT_SUFFIX):
        return "network"
    return "root" if site.rpc == root else "callee"


def effect_of(sign: Sign, graph: CallGraph, before: Profile) -> Effect:
    table, site = graph.table, sign.site
    if sign.kind == "failures":
        return _of_failures(sign, graph, before)
    values = values_of(graph, sign.column)
    beyond = bucket_of(values) >= bucket_of(np.array(sign.cut))
    struck = ~np.isnan(values) if sign.kind in ("level", "unhidden") else beyond
    time, most, location = _times(sign, graph)
    typical = sample(table, struck)
    usual = time * sign.usual_ms / (sign.usual_ms + sign.added_ms)
    if sign.retried:
        usual = np.full(len(table), before.at(site).time_ms)
    elif sign.kind not in ("new_call", "unhidden") and len(typical):
        # Each request gets the baseline's value at the same rank, so that a site keeps its natural spread.
        spread, rows = before.spreads[sign.column], np.flatnonzero(struck & (values > 0))
        distinct, counts = np.unique(values[typical], return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / counts.sum()
        spared = 1 if sign.kind == "level" else 1 - spread.share_from(sign.cut)
        usual[rows] = time[rows] * np.interp(values[rows], distinct, spread.quantile(spared * ranks)) / values[rows]
    excess = np.where(struck, np.nan_to_num(np.clip(time - usual, 0, most)), 0.0)
    now_ms, usual_ms = (middle(sign, each[typical]) for each in (time, usual))
    return Effect(sign, location, beyond, struck, excess, now_ms, usual_ms)


def middle(sign: Sign, times: Floats) -> float:
    """Added calls are told by their mean number, so their time is a mean too. Any other time is a median."""
    if sign.kind in ("calls", "new_call") and not np.isnan(times).all():
        return round(float(np.nanmean(times)), 3)
    return median(times) or 0.0


def _times(sign: Sign, graph: CallGraph) -> tuple[Floats, Floats, Location]:
    """The time at its place in each request, and the part of that which the request waited for."""
    if sign.is_count:
        waited = graph.total(map(graph.critical_time, graph.tree.reached_from(sign.site)))
        waited = np.fmin(waited, graph.whole_time(sign.site))
        return waited, waited, "calls"
    if sign.column.measure not in ("a_call", "service"):
        return values_of(graph, sign.column), graph.table.latency, "unknown"
    sites = graph.by_service[sign.column.site.rpc] if sign.column.measure == "service" else [sign.site]
    own, critical = (graph.total(map(each, sites)) for each in (graph.own_time, graph.critical_time))
    return own, critical, location_of(sign.site, graph.table.root)


def failed_in(graph: CallGraph, service: str | None, before: Profile) -> Mask:
    """The requests whose failure began in the service, or on the link to it."""
    origins = [rows for site, rows in graph.origins.items() if before.answerer(site, graph.table.services) == service]
    rows: Mask = np.logical_or.reduce([np.zeros(len(graph.table), dtype=bool), *origins])
    return rows


def _of_failures(sign: Sign, graph: CallGraph, before: Profile) -> Effect:
    """A request that fails slowly is slow because it fails."""
    table, struck = graph.table, failed_in(graph, sign.service, before)
    usual_ms = before.spreads[LATENCY].median if LATENCY in before.spreads else 0.0
    excess = np.where(struck, np.maximum(table.latency - usual_ms, 0), 0.0)
    now_ms = median(graph.whole_time(sign.site)[sample(table, graph.origins.get(sign.site, struck))]) or 0.0
    return Effect(
        sign, location_of(sign.site, table.root), struck, struck, excess, now_ms, before.at(sign.site).time_ms
    )


def laid_to_zones(graph: CallGraph, effects: Sequence[Effect]) -> list[Effect]:
    """Where several services are slow in one zone or on one node, and only there, none of them is at fault."""
    table, laid = graph.table, list(effects)

    def host(effect: Effect) -> str:
        return graph.service(effect.sign.site.callee or effect.sign.site.rpc)

    def is_confined(effect: Effect, zone: tuple[str, str]) -> bool:
        inside = table.attributes.get(Attribute(host(effect), *zone), np.zeros(0, dtype=np.int32))
        reached, hits = graph.calls(effect.sign.site) > 0, np.count_nonzero(effect.struck[inside])
        there = np.count_nonzero(reached[inside])
        return bool(hits >= numbers.MOST * max(effect.struck.sum(), there) and there < numbers.MOST * reached.sum())

    for zone in sorted({each[1:] for each in table.attributes if each.key in _PLACEMENT}) if laid else ():
        confined = [each for each in laid if each.sign.service and not each.sign.is_count and is_confined(each, zone)]
        if len(set(map(host, confined))) > 1:
            laid = [replace(e, sign=replace(e.sign, service=None), zone=zone) if e in confined else e for e in laid]
    return laid
