"""A cause, and the sites at which the time of its requests went. `attribution` then names their service."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from delagd.causes import numbers
from delagd.causes.attribution import Gain, at_fault
from delagd.causes.effects import Effect, location_of
from delagd.causes.graph import CallGraph
from delagd.causes.samples import SampledRows, typical
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Location
from delagd.model.table import CLIENT_SUFFIX, Floats, Site

_MOST = 4
_LEAST_SHARE = 0.15
"""A site is named beside the first if it adds this share of what that adds."""
_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Blame:
    sites: tuple[Site, ...] = ()
    """Where the time went, most first. Without a call tree they are bare RPCs."""
    location: Location = "unknown"
    service: str | None = None
    culprits: tuple[str, ...] = ()
    is_whole: bool = False
    """The service is slow as a whole, and the sites are only where requests happened to be."""

    @property
    def slow_rpcs(self) -> tuple[str, ...]:
        """Those whose spans hold the time, or are repeated. For a slow link the first culprit may be their callee."""
        if self.location == "calls":
            return self.culprits
        return tuple(dict.fromkeys(site.rpc for site in self.sites))

    @property
    def callee(self) -> str | None:
        """The far end of a slow link."""
        return self.sites[0].callee or None if self.location == "network" else None

    @property
    def target(self) -> str | None:
        return self.sites[0].target if self.sites and self.sites[0].target not in self.sites[0].rpc else None

    @property
    def key(self) -> str | None:
        """What the cause is known by. All slow links of one service are one site."""
        if self.location == "unknown":
            return None
        if self.is_whole or self.callee:
            return f"{'whole' if self.is_whole else 'links'}|{self.service or ''}"
        return f"{'calls' if self.location == 'calls' else 'time'}|{self.sites[0].key}"


@dataclass(frozen=True)
class Cause:
    """One reason for slow requests: where their time goes, and which they are."""

    predicates: tuple[Predicate, ...]
    blame: Blame
    is_tail: bool = False
    """No break sets its requests apart from the others."""
    effects: tuple[Effect, ...] = ()
    """The changes that it consists of, the greatest first; none for a usual cause."""


def blame(graph: CallGraph, predicates: Sequence[Predicate], slow: SampledRows, healthy: SampledRows) -> Blame:
    """`slow` holds violations that the pattern matches."""
    if not len(slow) or not len(healthy):
        return Blame()
    contrast = _Contrast(graph, slow, healthy)
    return contrast.on_critical_path() if graph.table.sites else contrast.by_times_alone(predicates)


def blame_effects(graph: CallGraph, effects: Sequence[Effect]) -> Blame:
    """Only sites that changed can be named."""
    first = effects[0]
    named = [effects[place] for place in _largest(dict(enumerate(float(each.excess.sum()) for each in effects)))]
    found = _named(graph, [each.sign.site for each in (first, *named)], first.location, first.sign.service)
    return replace(found, is_whole=any(each.is_whole for each in (first, *named)))


def as_whole(found: Blame, *others: Blame) -> Blame:
    sites = tuple(dict.fromkeys(site for each in (found, *others) for site in each.sites))
    return replace(found, sites=sites[:_MOST], is_whole=True)


def _largest(added: Mapping[_Key, float]) -> list[_Key]:
    most = max(added.values(), default=0.0)
    return sorted((key for key in added if added[key] >= _LEAST_SHARE * most > 0), key=lambda key: -added[key])


def _named(graph: CallGraph, sites: Sequence[Site], location: Location, service: str | None) -> Blame:
    """A client span comes first if it says where the call went. `HTTP GET` does not, so its callee then does."""
    first, lead = sites[0], [sites[0].rpc]
    if first.callee:
        goes_to = {graph.service(each) for each in graph.callees(first.rpc)}
        is_telling = first.rpc.endswith(CLIENT_SUFFIX) and len(goes_to) == 1
        client_first = location != "calls" and (is_telling or service != graph.service(first.callee))
        lead = [first.rpc, first.callee] if client_first else [first.callee, first.rpc][: 1 + (location != "calls")]
    culprits = tuple(dict.fromkeys([*lead, *(site.rpc for site in sites if site != first)]))
    return Blame(tuple(dict.fromkeys(sites))[:_MOST], location, service, culprits[:_MOST])


class _Contrast:
    def __init__(self, graph: CallGraph, slow: SampledRows, healthy: SampledRows) -> None:
        self._graph = graph
        self._table = graph.table
        self._slow = slow
        self._healthy = healthy

    def _both(self, values: Floats) -> tuple[float, float]:
        return typical(values[self._slow]), typical(values[self._healthy])

    def _added(self, values: Floats) -> float:
        slow, usual = self._both(values)
        return slow - usual

    def _calls(self, site: Site) -> tuple[float, float]:
        return self._both(self._graph.calls(site))

    def by_times_alone(self, predicates: Sequence[Predicate]) -> Blame:
        """A parent gains what its child gains, but on a longer time: the deepest RPC is the one that grows most."""
        times = {rpc: self._both(values) for rpc, values in self._table.time.items()}
        least = _LEAST_SHARE * self._added(self._table.latency)
        named = {each.rpc for each in predicates if not isinstance(each, AttributePredicate) and each.min is not None}
        bounded = {each.rpc for each in predicates if not isinstance(each, AttributePredicate)} - named
        suspects = [
            rpc
            for rpc, (slow, usual) in times.items()
            if slow > usual
            and rpc not in bounded
            and (rpc in named or (slow - usual >= least and slow >= numbers.UNSTEADY * usual))
        ]
        suspects.sort(key=lambda rpc: (rpc not in named, times[rpc][1] / times[rpc][0], rpc))
        if not suspects:
            return Blame()
        return _named(self._graph, [Site(rpc) for rpc in suspects], "unknown", self._graph.service(suspects[0]))

    def on_critical_path(self) -> Blame:
        graph, table = self._graph, self._table
        added = {site: self._added(graph.critical_time(site)) for site in sorted(table.sites)}
        if not (ranked := _largest(added)):
            return Blame()
        first = ranked[0]
        if self._is_called_more(first):
            repeated = self._first_repeated(first)
            gain = Gain(repeated, 0.0, is_count=True, is_callees=self._added(graph.troubled(repeated)) >= 0.5)
            return _named(graph, [repeated, *ranked], "calls", at_fault([gain], (), graph.service)[0])
        calls = {site: self._calls(site)[0] for site in added if site.callee}
        links = [Gain(site, added[site] / each) for site, each in calls.items() if each >= 1 - numbers.MOST]
        ours = Gain(first, added[first] / max(calls.get(first, 1.0), 1 - numbers.MOST))
        alike = [each for each in links if each.delay_ms >= (1 - numbers.MOST) * ours.delay_ms]
        service = at_fault([ours, *alike], [each.site for each in links], graph.service)[0]
        return _named(graph, ranked, location_of(first, table.root), service)

    def _is_called_more(self, site: Site) -> bool:
        """More calls, each about as long as ever, make up most of what it adds."""
        calls, own = self._graph.calls(site), self._graph.own_time(site)
        (slow_calls, usual_calls), (slow_time, usual_time) = self._both(calls), self._both(own)
        called = self._healthy[calls[self._healthy] > 0]
        if slow_calls < usual_calls + 0.5 or not len(called):
            return slow_calls >= 2 * numbers.SEVERAL - 1 and not len(called)
        return (slow_calls - usual_calls) * typical(own[called] / calls[called]) >= (slow_time - usual_time) / 2

    def _first_repeated(self, site: Site) -> Site:
        """All that lies beneath a repeated call is repeated too."""

        def growth(each: Site) -> float:
            slow, usual = self._calls(each)
            return 1 - usual / slow if slow >= usual + 0.5 else 0.0

        top = site
        for caller in self._graph.tree.above(site):
            slow, usual = self._calls(caller)
            # A call or two that healthy requests seldom make only tell that these requests are of another kind.
            if growth(caller) < numbers.MOST * growth(site) or (slow < numbers.SEVERAL and usual < numbers.MOST):
                break
            top = caller
        return top
