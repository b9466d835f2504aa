"""Reads a table by site: who calls whom, and what each site and service did in each request."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

import numpy as np

from delagd.model.table import Floats, Mask, Measure, RequestTable, Site

_MOST_KEPT_CELLS = 4_000_000
"""A table builds a column each time that it is asked for. So many of their values are kept."""


class SiteTree:
    """Each site under the one that calls it most often."""

    def __init__(self, callers: Mapping[Site, Site | None]) -> None:
        self.callers = callers
        self._callees: dict[Site | None, list[Site]] = defaultdict(list)
        for site, caller in callers.items():
            if caller != site:
                self._callees[caller].append(site)
        self._entries: dict[str, list[Site]] = {site.callee: [] for site in callers if site.callee}
        for site in (each for each in callers if each.rpc in self._entries):
            self._entries[site.rpc].append(site)

    def is_entry(self, site: Site) -> bool:
        """Links lead to it, perhaps from several callers."""
        return site.rpc in self._entries

    def calls_from(self, site: Site) -> list[Site]:
        """Its callees, also one that another link calls more often."""
        return list(dict.fromkeys([*self.callees(site), *self._entries.get(site.callee, ())]))

    def reached_from(self, site: Site) -> list[Site]:
        """Itself first."""
        found = {site: None}
        waiting = [site]
        while waiting:
            new = [each for each in self.calls_from(waiting.pop()) if each not in found]
            found |= dict.fromkeys(new)
            waiting += new
        return list(found)

    def callees(self, site: Site | None) -> list[Site]:
        return self._callees.get(site, [])

    def beneath(self, site: Site) -> list[Site]:
        """Itself first. Calls may go round in circles."""
        found = [site]
        for each in found:
            found += [callee for callee in self.callees(each) if callee != site]
        return found

    def above(self, site: Site) -> Iterator[Site]:
        """Its caller first."""
        seen = {site}
        while (caller := self.callers.get(site)) is not None and caller not in seen:
            seen.add(site := caller)
            yield caller


def service_of(rpc: str, services: Mapping[str, str]) -> str:
    return services.get(rpc) or rpc.partition(":")[0]


class CallGraph:
    """A site that a request did not reach has NaN for its rates."""

    def __init__(self, table: RequestTable) -> None:
        self.table = table
        self.tree = SiteTree(table.sites)
        self.root = Site(table.root)
        self._at = lru_cache(_MOST_KEPT_CELLS // (len(table) + 1))(table.at)
        self._callers: dict[str, list[str]] = defaultdict(list)
        self._callees: dict[str, list[str]] = defaultdict(list)
        for caller, callee in sorted(table.edges, key=lambda edge: (-table.edges[edge], edge)):
            if caller != callee:
                self._callers[callee].append(caller)
                self._callees[caller].append(callee)

    def callees(self, rpc: str) -> list[str]:
        """The most frequent first."""
        return self._callees.get(rpc, [])

    def service(self, rpc: str) -> str:
        return service_of(rpc, self.table.services)

    def own_measure(self, rpc: str) -> Measure:
        """With nothing beneath it, an RPC's time is its self time, and is the plainer word."""
        return "self_time" if self.table.self_time and (rpc == self.table.root or self.callees(rpc)) else "time"

    @cached_property
    def critical(self) -> set[str]:
        """The RPCs that some request's latency waited for, themselves or through what they called."""
        if not self.table.critical_time:
            return set(self.table.time)
        found = {rpc for rpc, values in self.table.critical_time.items() if not (values <= 0).all()}
        waiting = list(found)
        while waiting:
            callers = set(self._callers[waiting.pop()][:1]) - found
            found |= callers
            waiting += callers
        return found

    @cached_property
    def awaited(self) -> list[Site]:
        """The sites that requests wait for."""
        table = self.table
        return [site for site in table.sites if site.rpc == table.root or site.rpc in (table.awaited or table.time)]

    @cached_property
    def by_service(self) -> dict[str, list[Site]]:
        """The awaited sites of each service. A link is its callee's."""
        found = defaultdict(list)
        for site in self.awaited:
            found[self.service(site.callee or site.rpc)].append(site)
        return dict(found)

    def calls(self, site: Site) -> Floats:
        calls = self._at(site, "calls")
        return np.maximum(calls, 1.0) if site == self.root else calls

    def own_time(self, site: Site) -> Floats:
        return self._less_backoff(site, self._at(site, "self_time"))

    def critical_time(self, site: Site) -> Floats:
        critical = self._less_backoff(site, self._at(site, "critical_time"))
        return critical + self._at(site, "backoff") if site in self._backoffs else critical

    def whole_time(self, site: Site) -> Floats:
        """With all that lies beneath it."""
        return self.table.latency if site == self.root else self._at(site, "time") + self._at(site, "backoff")

    @property
    def _backoffs(self) -> Mapping[Site, Floats]:
        return self.table.site_columns.get("backoff", {})

    def _less_backoff(self, site: Site, time: Floats) -> Floats:
        """A pause before a retry belongs to the call that failed, not to the code that waits."""
        for callee in self.tree.callees(site):
            if callee in self._backoffs:
                time = np.maximum(time - self._backoffs[callee], 0.0)
        return time

    def troubled(self, site: Site) -> Floats:
        """Its calls that failed or were given up on."""
        return np.maximum(self._at(site, "failed"), self._at(site, "cut_off"))

    def time_a_call(self, site: Site) -> Floats:
        return ratio(self.own_time(site), self.calls(site))

    def fan_out(self, site: Site) -> Floats:
        """Its calls for each of its caller's, so that what lies beneath a repeated call does not seem repeated."""
        calls = self.calls(site)
        return ratio(calls, np.maximum(self.calls(self.table.sites.get(site) or self.root), calls > 0))

    def time_a_visit(self, service: str) -> Floats:
        """The service's own time, for each call into it."""
        sites = self.by_service.get(service, [])
        entries = [site for site in sites if self.table.sites[site] not in sites] or sites[:1]
        return ratio(self.total(map(self.own_time, sites)), self.total(map(self.calls, entries)))

    def total(self, columns: Iterator[Floats]) -> Floats:
        return sum(columns, np.zeros(len(self.table)))

    @cached_property
    def failed(self) -> Mask:
        return self._at(self.root, "failed") > 0

    @cached_property
    def origins(self) -> dict[Site, Mask]:
        """Where each failed request's failure began: at the deepest failed site to which only failed links lead."""
        if not self.failed.any():
            return {}
        places = {site: place for place, site in enumerate(self.tree.reached_from(self.root))}
        origin, waiting = np.zeros(len(self.table), dtype=np.intp), deque([(self.root, self.failed)])
        passed: dict[Site, Mask] = {}
        while waiting:
            site, rows = waiting.popleft()
            rows = rows & ~passed[site] if site in passed else rows
            passed[site] = rows | passed.get(site, False)
            failed = rows & (self.troubled(site) > 0)
            origin[failed] = places[site]
            if (onward := failed if site.callee else rows).any():
                waiting += [(callee, onward) for callee in self.tree.calls_from(site)]
        began = set(origin[self.failed].tolist())
        return {site: self.failed & (origin == place) for site, place in places.items() if place in began}


def ratio(part: Floats, whole: Floats) -> Floats:
    quotient: Floats = part / np.where(whole > 0, whole, np.nan)
    return quotient
